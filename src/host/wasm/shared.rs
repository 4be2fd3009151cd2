//! Envoy's shared data, as the store's memory.

use std::io::Write;

use sha2::{Digest, Sha256};

use super::abi;
use crate::store::{FORMAT, Place, SharedData, Version};

const MAX_KEY_LEN: usize = 48;

#[derive(Clone, Copy)]
pub struct Shared {
    /// Starts every key of shared data, since all plugins of an Istio proxy share one namespace. It
    /// is short so that Envoy need not allocate for the key.
    prefix: [u8; 10],
}

impl Shared {
    pub fn new(store_name: &[u8]) -> Self {
        let mut prefix = [b'T', FORMAT, 0, 0, 0, 0, 0, 0, 0, 0];
        prefix
            .iter_mut()
            .skip(2)
            .zip(Sha256::digest(store_name))
            .for_each(|(byte, hash)| *byte = hash);
        Self { prefix }
    }

    fn with_key<T>(&self, place: Place, use_key: impl FnOnce(&[u8]) -> T) -> T {
        let (kind, page, position, name) = match place {
            Place::Page(page) => (b'p', page, 0, ""),
            Place::Slot(page, position) => (b's', page, position, ""),
            Place::Group(group) => (b'g', 0, group, ""),
            Place::Root => (b'r', 0, 0, ""),
            Place::Stamp(stamp) => (b't', 0, stamp, ""),
            Place::Record(name) => (b'n', 0, 0, name),
        };
        let [low, high] = page.to_le_bytes();
        let mut key = [0; MAX_KEY_LEN];
        let mut rest = key.as_mut_slice();
        let parts = [
            &self.prefix[..],
            &[kind, low, high, position],
            name.as_bytes(),
        ];
        let length = parts.iter().map(|part| rest.write(part).unwrap_or(0)).sum();
        use_key(key.get(..length).unwrap_or_default())
    }
}

impl SharedData for Shared {
    fn read(&self, place: Place) -> (Vec<u8>, Version) {
        let found = self.with_key(place, abi::shared);
        found.map_or((Vec::new(), Version::ABSENT), |(value, cas)| {
            (value, Version(cas))
        })
    }

    fn write(&self, place: Place, value: &[u8], expected: Option<Version>) -> bool {
        self.with_key(place, |key| {
            abi::set_shared(key, value, expected.map_or(0, |version| version.0))
        })
    }
}
