//! Leases: both ends of the protocol in `docs/lease-protocol.md`, with no I/O.
//!
//! A cache (the [`Holder`]) asks for a lease in a request field. The origin side registers it with
//! the [`Authority`] before it reads, and after a write revokes what the write changed. Notices
//! reach the holder over a long poll, which also renews the volume lease that every object lease
//! depends on. So a holder either hears of a change or soon stops trusting its leases.

mod authority;
mod backlog;
mod command;
mod contact;
mod fields;
mod found;
mod holder;
mod lengths;
mod messages;
mod reader;
mod revocations;
mod seal;
mod split;
mod writer;

#[cfg(not(target_arch = "wasm32"))]
pub(crate) use authority::service_id;
pub use authority::{Authority, Barrier, Census, Limits, Progress, Promise, Refusal, resource};
pub use backlog::Backlog;
pub use command::{Command, Effect};
pub(crate) use contact::{CHECK_INTERVAL, Contact};
pub(crate) use fields::MAX_URL;
pub use fields::{Answer, Ask, FIELD, Id, Terms};
pub use found::Found;
pub use holder::{Claim, Holder, Lease, Tally, Volume};
pub use messages::{
    BROADCAST_PATH, CacheCensus, Concern, Counters, Delivery, Notice, POLL_PATH, PURGE_PATH, Poll,
    PurgeOrder, REGISTER_PATH, REVOKE_PATH, Registered, Registration, Report, Revocation,
    STATUS_PATH, Status, Version,
};
pub use reader::{Reader, Verdict};
pub(crate) use revocations::{Asking, Revocations};
pub use seal::FieldKey;
pub use writer::{OUTCOME_FIELD, Outcome};
