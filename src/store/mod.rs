//! The cache's contents, in memory that all workers share. `docs/architecture.md` has the layout.

mod bans;
mod claims;
mod control;
mod copies;
mod found;
mod index;
mod lookup;
#[cfg(not(target_arch = "wasm32"))]
mod memory;
mod object;
mod overflow;
mod page;
mod shared;
mod summary;
mod sweep;
#[cfg(test)]
mod tests;
mod ticket;
mod write;

use std::hash::{Hash, Hasher};

use siphasher::sip::SipHasher13;

use self::bans::Bans;
pub use self::claims::{Claim, Queue, Turn};
use self::control::Control;
use self::copies::Copies;
pub use self::found::{Found, Proof};
use self::index::Snapshot;
pub use self::index::{ENTRY_OVERHEAD, Index, NoRoom, Overhead, pages_for};
#[cfg(not(target_arch = "wasm32"))]
pub use self::memory::Memory;
pub use self::object::{Head, Key, Notes, Object, SUFFIX_ROOM, Sha256};
pub(crate) use self::overflow::Doubt;
pub use self::page::{Address, Entry, kind};
pub(crate) use self::shared::if_present;
pub use self::shared::{Contention, Place, SharedData, Version};
pub use self::ticket::Ticket;
pub use self::write::{Fetched, SHARED_BODY_MIN, Stored, charge_for};
use crate::http::Url;
use crate::http::vary::Selector;
use crate::policy::Tuning;
use crate::time::Millis;

/// In the name of every key and queue. A filter with another layout starts a store of its own.
pub const FORMAT: u8 = 1;

/// One worker's handle on the store.
pub struct Store<D, N> {
    index: Index<D>,
    /// Secret, so that no client can aim its URLs at one page.
    hash_key: [u8; 16],
    bans: Bans,
    copies: Copies<N>,
    /// The page of the last lookup, for [`Store::take_turn`].
    looked_at: Option<Snapshot>,
    next_idle_sweep: Millis,
}

/// How full the store is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub objects: u64,
    /// Bodies, headers and index.
    pub bytes: u64,
    pub capacity: u64,
}

impl<D: SharedData, N: Notes> Store<D, N> {
    /// Joins the store, or founds it with `random` as its secret. Its tuning becomes this one.
    pub fn open(data: D, tuning: Tuning, random: [u8; 16]) -> Result<Self, Contention> {
        let mut store = Self::join(data, tuning, random)?;
        store.retune(tuning)?;
        Ok(store)
    }

    /// Like [`Store::open`], but a store that exists keeps its tuning.
    pub(crate) fn join(data: D, tuning: Tuning, random: [u8; 16]) -> Result<Self, Contention> {
        let control = Control::join(&data, tuning, random)?;
        Ok(Self {
            index: Index::new(data, control.pages, control.tuning, Overhead::Counted),
            hash_key: control.hash_key,
            bans: Bans::new(control.hash_key),
            copies: Copies::new(),
            looked_at: None,
            next_idle_sweep: 0,
        })
    }

    pub fn data(&self) -> &D {
        &self.index.data
    }

    /// Known to every worker of this store, and to no client.
    pub(crate) fn secret(&self) -> [u8; 16] {
        self.hash_key
    }

    pub fn usage(&self) -> Usage {
        let totals = self.index.totals();
        Usage {
            objects: totals.objects.into(),
            bytes: u64::saturating_add(totals.bytes, self.index.fixed_charge()),
            capacity: self.index.tuning().capacity,
        }
    }

    /// Gives the key hash of each object in some pages, and says whether more pages follow.
    pub fn visit_keys(&self, pages: std::ops::Range<u32>, mut visit: impl FnMut(u64)) -> bool {
        for number in pages.start..pages.end.min(self.index.pages) {
            self.index
                .page(number as u16)
                .objects()
                .for_each(|entry| visit(entry.address.key));
        }
        pages.end < self.index.pages
    }

    /// The size beyond which no body fits.
    pub fn largest_body(&self) -> u64 {
        self.index
            .budget()
            .saturating_sub(2 * u64::from(ENTRY_OVERHEAD))
    }

    /// How many objects this worker has evicted since the last call.
    pub fn take_evictions(&mut self) -> u64 {
        std::mem::take(&mut self.index.evictions)
    }

    /// Counts a hit, without writing to shared data.
    pub fn note_hit(&mut self, found: &Found<N>, now: Millis) {
        self.index.note_hit(&found.entry, now);
    }

    fn hash(&self, value: impl Hash) -> u64 {
        let mut hasher = SipHasher13::new_with_key(&self.hash_key);
        value.hash(&mut hasher);
        hasher.finish()
    }

    fn address(&self, key: &Key) -> Address {
        Address {
            key: self.hash((&key.url, key.extras.as_slice())),
            partition: self.hash(&key.partition) as u32,
            ..Address::default()
        }
    }

    fn plain_key_hash(&self, url: &Url) -> u64 {
        self.hash((url, &[0u8; 0][..]))
    }

    fn variant_address(&self, resource: Address, selector: &Selector) -> Address {
        let names: Vec<_> = selector.names().collect();
        if names.is_empty() {
            return Address {
                varies_on: 0,
                variant: 0,
                ..resource
            };
        }
        Address {
            varies_on: self.hash(names) as u16 | 1,
            variant: self.hash(selector) as u32,
            ..resource
        }
    }

    fn body_key(&self, digest: &Sha256) -> u64 {
        self.hash(digest).max(1)
    }
}
