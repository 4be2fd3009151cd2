//! Leases: both ends of the protocol in `docs/lease-protocol.md`, with no I/O.
//!
//! A cache (the [`Holder`]) asks for a lease in a request field. The origin side registers it with
//! the [`Authority`] before it reads, and after a write revokes what the write changed. Notices
//! reach the holder over a long poll, which also renews the volume lease that every object lease
//! depends on. So a holder either hears of a change or soon stops trusting its leases.

mod authority;
mod command;
mod fields;
mod holder;
mod lengths;
mod messages;
mod reader;
mod seal;
mod split;
mod writer;

pub use authority::{Authority, Barrier, Census, Limits, Progress, Promise, Refusal, resource};
pub use command::{Command, Effect};
pub use fields::{Answer, Ask, FIELD, Id, Terms};
pub use holder::{Claim, Holder, Lease, Tally, Volume};
pub use messages::{
    BROADCAST_PATH, CacheCensus, Counters, Delivery, Notice, POLL_PATH, PURGE_PATH, Poll,
    PurgeOrder, REGISTER_PATH, REVOKE_PATH, Registered, Registration, Report, Revocation, Version,
};
pub use reader::{Found, Reader, Verdict};
pub use seal::FieldKey;
pub use writer::{Backlog, OUTCOME_FIELD, Outcome};
