//! Replays access logs through the filter's own store and policies.

mod log;
pub mod trace;
