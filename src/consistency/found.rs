//! A stored response, as far as the choice of leases needs to know it.

use super::holder::Lease;
use crate::time::Millis;

/// What a read found in the store.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub lease: Option<Lease>,
    /// Whether it could be reused without a lease.
    pub fresh: bool,
    /// For how long a validation would make it fresh.
    pub lifetime: Millis,
    /// GDSP's cost of a miss, divided by the size.
    pub cost_per_byte: f32,
}
