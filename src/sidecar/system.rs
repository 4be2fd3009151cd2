//! The operating system's clock and randomness.

use crate::time::Millis;

/// On the wall clock.
pub(super) fn now() -> Millis {
    std::time::UNIX_EPOCH
        .elapsed()
        .map_or(0, |elapsed| elapsed.as_millis() as Millis)
}

pub fn random() -> u64 {
    getrandom::u64().expect("the system has a source of randomness")
}
