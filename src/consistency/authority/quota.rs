//! The unit in which leases and notices count against the quotas.

/// What text of this length counts for against the quotas, so that they bound memory too.
pub(super) fn weight(bytes: usize) -> u64 {
    1 + bytes as u64 / 128
}
