//! The requests of one or more logs, in time order and ready to be replayed any number of times.
//!
//! Objects are held in memory and requests in a temporary file.

mod builder;
mod load;
mod spool;

use std::io;

use serde::Serialize;

pub use self::load::STANDARD_INPUT;
use self::spool::Spool;
pub use super::log::{Format, Summary, Unreadable};
use crate::time::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// On the log's own clock.
    pub time: Millis,
    /// An index into [`Trace::objects`].
    pub object: usize,
    pub operation: Operation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    /// An unsafe request that succeeded, and so invalidates the object (RFC 9111 §4.4).
    Write,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    /// The host and target, as far as the log gives them, or a table's id.
    pub url: Box<str>,
    /// The largest body logged for it: shorter ones are parts, or downloads that were cut off.
    pub size: u64,
    /// The mean over the requests that were timed.
    pub fetch_time: Option<Millis>,
    pub reads: u64,
}

/// Readable lines that take no part in a replay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct LeftOut {
    /// Neither a GET nor a write to an object that is read.
    pub other_method: u64,
    /// A GET answered with a status other than 200, 203, 206 or 304.
    pub other_status: u64,
    /// A GET for an object whose size no line tells, because every answer was 304.
    pub unknown_size: u64,
}

pub struct Trace {
    pub logs: Vec<Summary>,
    pub objects: Vec<Object>,
    pub reads: u64,
    pub writes: u64,
    pub left_out: LeftOut,
    /// From the first request to the last.
    pub duration: Millis,
    spool: Spool,
}

impl Trace {
    /// Every request, in time order. Several threads may each go through them at once.
    pub fn requests(&self) -> impl Iterator<Item = io::Result<Request>> {
        self.spool.rows().map(|row| {
            row.map(|row| Request {
                time: row.time,
                object: row.object as usize,
                operation: if row.is_write == 0 {
                    Operation::Read
                } else {
                    Operation::Write
                },
            })
        })
    }

    /// Whether the logs tell how long the origin took.
    pub fn is_timed(&self) -> bool {
        self.objects
            .iter()
            .any(|object| object.fetch_time.is_some_and(|time| time > 0))
    }

    /// The size of all the objects together.
    pub fn unique_bytes(&self) -> u64 {
        self.objects
            .iter()
            .fold(0, |sum, object| sum.saturating_add(object.size))
    }
}

#[cfg(test)]
mod tests;
