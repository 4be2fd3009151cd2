//! Requests that wait for another's fetch, and how they go on.

use std::collections::VecDeque;
use std::convert::identity;

use rustc_hash::FxHashMap;

use super::inbox::MAX_AT_ONCE;
use super::{Host, Stream, StreamId, Worker};
use crate::store::{Queue, Ticket};
use crate::time::Millis;

#[derive(Default)]
pub struct Waiters {
    by_key_hash: FxHashMap<u64, Vec<StreamId>>,
    /// Those whose wait is over, oldest first.
    due: VecDeque<StreamId>,
}

impl Waiters {
    pub fn add(&mut self, ticket: &Ticket, id: StreamId) {
        self.by_key_hash
            .entry(ticket.key_hash())
            .or_default()
            .push(id);
    }
}

impl<H: Host> Worker<H> {
    pub(super) fn wake(&self, queues: &[Queue], ticket: &Ticket) {
        queues
            .iter()
            .for_each(|&queue| self.host.wake(queue, ticket.key_hash()));
    }

    pub(super) fn wake_waiters(&mut self, key: u64) {
        let Waiters { by_key_hash, due } = &mut self.waiters;
        due.extend(by_key_hash.remove(&key).unwrap_or_default());
        self.serve_due_waiters();
    }

    pub(super) fn release_overdue_waiters(&mut self, now: Millis) {
        let Waiters { by_key_hash, due } = &mut self.waiters;
        let is_patient = |id: &StreamId| matches!(self.streams.get(id), Some(Stream::Waiting(read)) if read.is_patient(now));
        by_key_hash.retain(|_, ids| {
            due.extend(ids.extract_if(.., |id| !is_patient(id)));
            !ids.is_empty()
        });
        self.serve_due_waiters();
    }

    fn serve_due_waiters(&mut self) {
        for _ in 0..MAX_AT_ONCE {
            let Some(id) = self.waiters.due.pop_front() else {
                return;
            };
            self.look_again(id, identity);
        }
        self.inbox.wake_self();
    }
}
