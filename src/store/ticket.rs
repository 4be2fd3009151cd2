//! What a fetch must show to store its response.

use super::page::Address;

/// The state of the store before a fetch began. Whatever is purged later, that fetch cannot store.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub(super) address: Address,
    pub(super) page_version: u64,
    pub(super) ban: u32,
    pub(super) signature: u32,
}

impl Ticket {
    /// A hash of the URL and of what rules add to it, which is the same on every worker.
    pub fn key_hash(&self) -> u64 {
        self.address.key
    }

    /// Whether the lookup met other variants of the resource.
    pub fn has_variants(&self) -> bool {
        self.signature != 0
    }
}
