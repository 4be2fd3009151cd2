//! Who sent a request, and so waits for its response.

use crate::cache::{CallId, StreamId};
use crate::time::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exchange {
    Stream(StreamId),
    Call(CallId),
}

/// One worker of a node, until it is restarted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct WorkerId {
    pub node: usize,
    pub worker: usize,
    pub life: u32,
}

/// Where a response goes.
#[derive(Clone, Copy, Debug)]
pub(super) enum Caller {
    /// With the latest version that a write had been answered for when the read began.
    Reader {
        floor: Written,
    },
    Writer {
        object: usize,
    },
    Worker(WorkerId, Exchange),
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Written {
    pub version: u64,
    pub time: Millis,
}
