//! Replays access logs through the filter's own store, policies and protocols.

mod advice;
mod log;
pub mod mesh;
pub mod replay;
pub mod report;
mod sweep;
pub mod trace;

pub use advice::Goal;
pub use sweep::{Candidate, Sweep, default_capacities};
