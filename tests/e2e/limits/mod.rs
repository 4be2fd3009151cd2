//! Each limit of `docs/limits.md` that a client, an origin or a caller can reach, from both sides.

mod files;
mod load;
mod messages;
mod mirrors;
mod remembered;
pub mod sidecar;
mod waits;
