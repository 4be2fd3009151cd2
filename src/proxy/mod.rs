//! What both roles need of the proxy that they run in, whichever kind of filter it loads them as.

pub mod edits;
mod host;
mod inbox;
pub mod link;
pub mod metadata;
pub mod metrics;
mod response;

pub use self::host::{
    CallId, Evidence, Filter, Flow, Host, Reply, Route, Shortcut, Side, StreamId,
};
pub use self::inbox::Inbox;
pub use self::response::{Body, Response};
