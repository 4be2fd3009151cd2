//! Holding a write's response until no cache can serve what it changed, and repeating revocations that failed.

use std::collections::VecDeque;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::write::Write;
use crate::config::Settings;
use crate::consistency::{
    Backlog, CHECK_INTERVAL, Contact, OUTCOME_FIELD, Outcome, REVOKE_PATH, Report, Revocation,
    STATUS_PATH, Status,
};
use crate::proxy::metrics::{Metric, Metrics};
use crate::proxy::{CallId, Flow, Host, Inbox, Reply, Side, StreamId, link};
use crate::store::{Contention, Queue};
use crate::time::Millis;

const BACKLOG: &str = "backlog";
const CONTACT: &str = "contact";

/// A write whose response is being held.
struct Held {
    stream: StreamId,
    revocation: Revocation,
    /// False if the write may yet take effect, so that no revocation can confirm it.
    is_final: bool,
    deadline: Millis,
}

enum Call {
    /// With when it was sent.
    Revoke(Held, Millis),
    /// An attempt at the backlog.
    Repeat(u64),
    /// With when it was sent.
    Status(Millis),
}

pub struct Revoker<H: Host> {
    host: H,
    settings: Rc<Settings>,
    inbox: Inbox<H>,
    calls: FxHashMap<CallId, Call>,
    /// Writes whose revocation has failed, oldest first.
    unconfirmed: VecDeque<Held>,
    pub metrics: Metrics,
}

impl<H: Host> Revoker<H> {
    pub fn new(host: H, settings: Rc<Settings>, queue: Queue) -> Self {
        Self {
            inbox: Inbox::new(host.clone(), queue),
            calls: FxHashMap::default(),
            unconfirmed: VecDeque::new(),
            metrics: Metrics::new(&host, settings.cache_name()),
            settings,
            host,
        }
    }

    pub fn on_reply(&mut self, call: CallId, reply: Option<Reply>) {
        match self.calls.remove(&call) {
            Some(Call::Revoke(held, sent)) => self.on_revoked(held, sent, reply),
            Some(Call::Repeat(attempt)) => self.on_repeated(attempt, reply),
            Some(Call::Status(sent)) => self.on_status(sent, reply),
            None => {}
        }
    }

    pub fn on_tick(&mut self) {
        self.metrics.report(&self.host);
        self.check_status();
        self.release_unconfirmed();
        self.retry_unconfirmed();
        self.repeat_backlog();
    }

    pub fn on_written(&mut self, stream: StreamId, write: &Write) -> Flow {
        let response = self.host.headers(Side::Response);
        let (revocation, is_final) = match write.outcome(Some(&response), &self.settings) {
            Outcome::Refused => return Flow::Continue,
            Outcome::Done(revocation) => (revocation, true),
            Outcome::Unknown(revocation) => {
                self.update_backlog(|backlog, now| backlog.echo(&revocation, now));
                (revocation, false)
            }
        };
        let now = self.host.monotonic();
        let timeout = self.settings.leases.write_timeout.0;
        if self.contact().is_call_in_vain(timeout, now) {
            self.update_backlog(|backlog, now| backlog.retry(&revocation, now));
            self.say_outcome(false);
            return Flow::Continue;
        }
        let held = Held {
            stream,
            revocation,
            is_final,
            deadline: now + timeout,
        };
        if self.revoke(held) {
            return Flow::Stop;
        }
        self.say_outcome(false);
        Flow::Continue
    }

    pub fn on_write_lost(&mut self, write: &Write) {
        if let Outcome::Unknown(revocation) = write.outcome(None, &self.settings) {
            self.update_backlog(|backlog, now| {
                backlog.owe(&revocation, now);
                backlog.echo(&revocation, now);
            });
        }
    }

    pub fn revoke_everything(&self) -> Result<(), Contention> {
        let everything = Revocation {
            everything: true,
            ..Revocation::default()
        };
        self.update_backlog(|backlog, now| backlog.owe(&everything, now))
            .ok_or(Contention)
    }

    /// Sends a write's revocation, and says whether its response is still held.
    fn revoke(&mut self, held: Held) -> bool {
        let now = self.host.monotonic();
        let timeout = held.deadline.saturating_sub(now).max(1);
        let Some(call) = link::post(
            &self.host,
            &self.settings,
            REVOKE_PATH,
            &held.revocation,
            timeout,
        ) else {
            return self.hold_unconfirmed(held, now);
        };
        self.calls.insert(call, Call::Revoke(held, now));
        true
    }

    fn on_revoked(&mut self, held: Held, sent: Millis, reply: Option<Reply>) {
        let stream = held.stream;
        if link::read::<Report>(reply).is_some() {
            if self.contact().is_lost() {
                self.note_contact(|contact, _| contact.succeed(None));
            }
            self.release(stream, held.is_final);
        } else if !self.hold_unconfirmed(held, sent) {
            self.release(stream, false);
        }
    }

    /// Queues a revocation that has failed, and says whether its write waits for the caches' leases to run out.
    fn hold_unconfirmed(&mut self, mut held: Held, sent: Millis) -> bool {
        self.metrics.count(Metric::SidecarFailures);
        self.update_backlog(|backlog, now| backlog.retry(&held.revocation, now));
        self.note_contact(|contact, now| contact.fail(sent, now));
        if self.is_due(&held, &self.contact(), self.host.monotonic()) {
            return false;
        }
        held.revocation.repeat = true;
        self.unconfirmed.push_back(held);
        true
    }

    fn is_due(&self, held: &Held, contact: &Contact, now: Millis) -> bool {
        now >= held.deadline
            || contact.leases_have_run_out(self.settings.leases.write_timeout.0, now)
    }

    pub fn release_unconfirmed(&mut self) {
        if self.unconfirmed.is_empty() {
            return;
        }
        let contact = self.contact();
        let now = self.host.monotonic();
        for _ in 0..H::MAX_RESUMED {
            let due = self
                .unconfirmed
                .iter()
                .position(|held| self.is_due(held, &contact, now));
            let Some(held) = due.and_then(|at| self.unconfirmed.remove(at)) else {
                return;
            };
            self.release(held.stream, false);
        }
        self.inbox.wake_self();
    }

    /// If the authority is back, or another replica of it answers, the writes can still be confirmed.
    fn retry_unconfirmed(&mut self) {
        while !self.unconfirmed.is_empty()
            && !self.contact().is_lost()
            && let Some(held) = self.unconfirmed.pop_front()
        {
            let stream = held.stream;
            if !self.revoke(held) {
                self.release(stream, false);
            }
        }
    }

    fn release(&mut self, stream: StreamId, is_confirmed: bool) {
        if self.host.focus(stream) {
            self.say_outcome(is_confirmed);
            self.host.resume(Side::Response);
        }
    }

    fn say_outcome(&mut self, is_confirmed: bool) {
        let (word, metric) = match is_confirmed {
            true => ("confirmed", Metric::WritesConfirmed),
            false => ("unconfirmed", Metric::WritesUnconfirmed),
        };
        self.metrics.count(metric);
        self.host
            .set_header(Side::Response, OUTCOME_FIELD, word.as_bytes());
    }

    fn contact(&self) -> Contact {
        self.host.record(CONTACT).unwrap_or_default()
    }

    fn note_contact<T>(&self, mut change: impl FnMut(&mut Contact, Millis) -> T) -> Option<T> {
        let now = self.host.monotonic();
        let updated = self
            .host
            .update_record(CONTACT, Contact::default, |contact| change(contact, now));
        updated.ok().map(|(_, outcome)| outcome)
    }

    /// Asking all the time shows when an outage began, so that writes are held only at its start.
    fn check_status(&mut self) {
        if self.note_contact(Contact::claim_check) != Some(true) {
            return;
        }
        let now = self.host.monotonic();
        let empty = serde_json::Map::new();
        match link::post(
            &self.host,
            &self.settings,
            STATUS_PATH,
            &empty,
            CHECK_INTERVAL,
        ) {
            Some(call) => {
                self.calls.insert(call, Call::Status(now));
            }
            None => self.on_status(now, None),
        }
    }

    fn on_status(&mut self, sent: Millis, reply: Option<Reply>) {
        // A sidecar of the first release has no such route.
        let is_older = reply
            .as_ref()
            .is_some_and(|reply| reply.headers.status() == Some(404));
        let status = link::read::<Status>(reply);
        if status.is_some() || is_older {
            self.note_contact(|contact, _| contact.succeed(status.map(|status| status.volume_ms)));
        } else {
            self.metrics.count(Metric::SidecarFailures);
            self.note_contact(|contact, now| contact.fail(sent, now));
        }
    }

    fn update_backlog<T>(&self, mut change: impl FnMut(&mut Backlog, Millis) -> T) -> Option<T> {
        let now = self.host.monotonic();
        let updated = self
            .host
            .update_record(BACKLOG, Backlog::default, |backlog| change(backlog, now));
        updated
            .inspect_err(|error| log::warn!("a revocation was not queued: {error}"))
            .ok()
            .map(|(_, outcome)| outcome)
    }

    fn repeat_backlog(&mut self) {
        let timeout = self.settings.leases.write_timeout.0;
        let due = self
            .update_backlog(|backlog, now| backlog.claim(self.settings.cache_name(), timeout, now));
        let Some((attempt, revocation)) = due.flatten() else {
            return;
        };
        match link::post(
            &self.host,
            &self.settings,
            REVOKE_PATH,
            &revocation,
            timeout,
        ) {
            Some(call) => {
                self.calls.insert(call, Call::Repeat(attempt));
            }
            None => self.on_repeated(attempt, None),
        }
    }

    fn on_repeated(&mut self, attempt: u64, reply: Option<Reply>) {
        let is_revoked = link::read::<Report>(reply).is_some();
        self.update_backlog(|backlog, now| backlog.settle(attempt, is_revoked, now));
    }
}
