//! The memory that all workers share: keys, values and compare-and-swap, and nothing else.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

/// How often a compare-and-swap is tried. Each failure means that another worker made progress.
pub(super) const ATTEMPTS: usize = 200;

/// Envoy never frees a key, so the set of keys is bounded: there is none for a URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    /// A part of the index.
    Page(u16),
    /// The contents of the entry at a position in a page.
    Slot(u16, u8),
    /// The summaries of a run of pages.
    Group(u8),
    /// The summaries of the groups.
    Root,
    /// An empty value whose version tells that something else has changed.
    Stamp(u8),
    /// One serialised value.
    Record(&'static str),
}

/// Changes with every write to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(pub u32);

impl Version {
    /// The version of a key that has never been written.
    pub const ABSENT: Self = Self(u32::MAX);
}

/// Other workers won every attempt to change a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("other workers kept changing the same part of the store")]
pub struct Contention;

/// Reads the last field of a value that an earlier release may have written without it. That release
/// ignores the field in turn, so both can use one store.
pub fn if_present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    Ok(Option::deserialize(deserializer).unwrap_or(None))
}

pub trait SharedData {
    /// A key that has never been written reads as empty.
    fn read(&self, place: Place) -> (Vec<u8>, Version);

    /// Writes, unless a version is expected and the key has another.
    fn write(&self, place: Place, value: &[u8], expected: Option<Version>) -> bool;

    fn record<T: DeserializeOwned>(&self, name: &'static str) -> Option<T> {
        postcard::from_bytes(&self.read(Place::Record(name)).0).ok()
    }

    /// Changes a record atomically, starting from `initial` if there is none. `change` may run
    /// several times. Gives the record as it was written, and what the last run returned.
    fn update_record<T: Serialize + DeserializeOwned, R>(
        &self,
        name: &'static str,
        initial: impl Fn() -> T,
        mut change: impl FnMut(&mut T) -> R,
    ) -> Result<(T, R), Contention> {
        for _ in 0..ATTEMPTS {
            let (before, version) = self.read(Place::Record(name));
            let mut record = postcard::from_bytes(&before).unwrap_or_else(|_| initial());
            let outcome = change(&mut record);
            let after = postcard::to_allocvec(&record).map_err(|_| Contention)?;
            if after == before || self.write(Place::Record(name), &after, Some(version)) {
                return Ok((record, outcome));
            }
        }
        Err(Contention)
    }
}
