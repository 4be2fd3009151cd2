//! Requests that wait for another's fetch: how long, and in what order they go on.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::http::status::Forward;
use crate::proxy::{Host, StreamId};
use crate::store::{Queue, Ticket};
use crate::time::{MINUTE, Millis};

/// A first fetch may reveal that the URL has variants, and a second may fail.
const MAX_FETCHES: u8 = 3;
const MAX_HANDOVERS: u8 = 8;
const MAX_WAIT: Millis = 2 * MINUTE;

/// Why a waiter looks its request up again.
#[derive(Clone, Copy, PartialEq)]
pub enum Wakeup {
    /// The fetch has ended, whether or not it stored anything.
    Ended,
    /// The origin has failed, and the stale response has been sent instead.
    OriginError,
    /// The fetch has given up its claim before it was over.
    Handover,
    /// Nothing has been heard for a while, and the fetch's worker may have died.
    Timer,
}

impl Wakeup {
    const SENT: [Self; 3] = [Self::Ended, Self::OriginError, Self::Handover];

    /// Turns a key's hash into the message for this wake-up, and back.
    fn encode(self, value: u64) -> u64 {
        value ^ self as u64
    }

    pub fn send(self, host: &impl Host, queues: &[Queue], ticket: &Ticket) {
        let message = self.encode(ticket.key_hash());
        queues.iter().for_each(|&queue| host.wake(queue, message));
    }
}

/// One request's waiting so far.
#[derive(Clone, Copy)]
pub struct Wait {
    pub why: Forward,
    pub handovers: u8,
    /// The fetch that it last waited for met an origin's error.
    pub saw_error: bool,
    /// When it looks again even if it has not been woken.
    pub timer: Millis,
    fetches: u8,
    began: Millis,
}

impl Wait {
    pub fn new(why: Forward, now: Millis) -> Self {
        Self {
            why,
            handovers: 0,
            saw_error: false,
            timer: now,
            fetches: 0,
            began: now,
        }
    }

    pub fn count(&mut self, wakeup: Wakeup) {
        self.saw_error = wakeup == Wakeup::OriginError;
        match wakeup {
            Wakeup::Ended | Wakeup::OriginError => self.fetches += 1,
            Wakeup::Handover => self.handovers += 1,
            Wakeup::Timer => {}
        }
    }

    /// If a whole fetch has left the object stale, the next would too, and requests would go in single file.
    pub fn is_in_vain(&self, is_stale: bool, now: Millis) -> bool {
        let most_fetches = if is_stale { 1 } else { MAX_FETCHES };
        self.fetches >= most_fetches
            || self.handovers >= MAX_HANDOVERS
            || now >= self.began + MAX_WAIT
    }
}

#[derive(Default)]
pub struct Waiters {
    by_key_hash: FxHashMap<u64, Vec<StreamId>>,
    /// Those that are to look again, oldest first.
    due: VecDeque<(StreamId, Wakeup)>,
}

impl Waiters {
    pub fn add(&mut self, key_hash: u64, id: StreamId) {
        self.by_key_hash.entry(key_hash).or_default().push(id);
    }

    /// Takes a message of [`Wakeup::send`].
    pub fn wake(&mut self, message: u64) {
        for wakeup in Wakeup::SENT {
            let key_hash = wakeup.encode(message);
            let ids = self.by_key_hash.remove(&key_hash).unwrap_or_default();
            self.due.extend(ids.into_iter().map(|id| (id, wakeup)));
        }
    }

    pub fn wake_overdue(&mut self, is_overdue: impl Fn(StreamId) -> bool) {
        self.by_key_hash.retain(|_, ids| {
            let overdue = ids.extract_if(.., |id| is_overdue(*id));
            self.due.extend(overdue.map(|id| (id, Wakeup::Timer)));
            !ids.is_empty()
        });
    }

    pub fn next_due(&mut self) -> Option<(StreamId, Wakeup)> {
        self.due.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_ends_after_3_fetches_8_handovers_or_2_minutes() {
        for (wakeup, most) in [(Wakeup::Ended, 3), (Wakeup::Handover, 8)] {
            let mut wait = Wait::new(Forward::UriMiss, 0);
            for _ in 0..most {
                assert!(!wait.is_in_vain(false, 0));
                wait.count(wakeup);
                wait.count(Wakeup::Timer);
            }
            assert!(wait.is_in_vain(false, 0));
        }
        let wait = Wait::new(Forward::UriMiss, 0);
        assert_eq!(
            [2 * MINUTE - 1, 2 * MINUTE].map(|now| wait.is_in_vain(false, now)),
            [false, true]
        );
    }
}
