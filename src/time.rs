//! Time as plain numbers, so that the same code runs on Envoy's clock and on a virtual one.

/// Milliseconds: a length of time, or an instant on a clock that the context names.
pub type Millis = u64;

pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;
pub const HOUR: Millis = 60 * MINUTE;
pub const DAY: Millis = 24 * HOUR;
