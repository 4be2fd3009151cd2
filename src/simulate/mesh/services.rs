//! The two servers of a simulated mesh: the application, and the sidecar around a real authority.

use serde::Serialize;

use super::caller::Caller;
use super::host::{EPOCH, Message};
use crate::consistency::{
    Answer, Ask, Authority, Barrier, FieldKey, Id, Limits, POLL_PATH, Poll, Progress,
    REGISTER_PATH, Registered, Registration, Report, STATUS_PATH, Status, service_id,
};
use crate::http::{Headers, date};
use crate::time::Millis;

/// One object of the application.
#[derive(Clone, Copy)]
pub struct Item {
    pub version: u64,
    /// On the wall clock.
    pub modified: Millis,
    pub size: u64,
    pub cache_control: Option<&'static str>,
}

pub fn path_of(object: usize) -> String {
    format!("/{object}")
}

pub fn object_of(request: &Headers) -> Option<usize> {
    request.text(":path")?.strip_prefix('/')?.parse().ok()
}

/// The version that a response from the application, or a copy of one, is of.
pub fn version_of(response: &Message) -> Option<u64> {
    str::from_utf8(&response.body).ok()?.parse().ok()
}

impl Item {
    /// A body is only its version's number. `x-size` says what it stands for.
    pub fn serve(&mut self, request: &Headers, now: Millis) -> Message {
        let is_write = request.get(":method") == Some(b"PUT");
        if is_write {
            (self.version, self.modified) = (self.version + 1, EPOCH + now);
        }
        let etag = format!("\"{}\"", self.version);
        let is_current = request.text("if-none-match") == Some(&etag);
        let mut response = Message::with_status(if is_current { 304 } else { 200 });
        response.headers.extend([
            ("etag", etag),
            ("date", date::format(EPOCH + now)),
            ("last-modified", date::format(self.modified)),
        ]);
        response.headers.extend(
            self.cache_control
                .map(|directives| ("cache-control", directives)),
        );
        if !is_current {
            response.body = self.version.to_string().into_bytes();
            response.headers.push("x-size", self.size.to_string());
        }
        response
    }
}

struct Parked {
    caller: Caller,
    cache: Id,
    received: Millis,
    until: Millis,
}

pub struct Sidecar {
    pub authority: Authority,
    key: FieldKey,
    status: Status,
    /// False only to show that the checker can fail.
    waits_for_acknowledgements: bool,
    polls: Vec<Parked>,
    writes: Vec<(Caller, Barrier)>,
    /// The latest registrations, which an update can be sent for.
    pub recent: Vec<(Ask, Registration)>,
}

fn json(value: &impl Serialize) -> Message {
    Message {
        body: serde_json::to_vec(value).unwrap_or_default(),
        ..Message::with_status(200)
    }
}

impl Sidecar {
    pub fn new(limits: Limits, seed: u64, now: Millis, waits_for_acknowledgements: bool) -> Self {
        Self {
            authority: Authority::new(limits, seed, now),
            key: FieldKey::new(None),
            status: Status {
                volume_ms: limits.volume,
            },
            waits_for_acknowledgements,
            polls: Vec::new(),
            writes: Vec::new(),
            recent: Vec::new(),
        }
    }

    /// The answer, unless it is to come from [`Sidecar::advance`].
    pub fn on_request(
        &mut self,
        caller: Caller,
        request: &Message,
        now: Millis,
    ) -> Option<Message> {
        match request.headers.text(":path")? {
            REGISTER_PATH => {
                let registration: Registration = serde_json::from_slice(&request.body).ok()?;
                let ask = Ask::parse(registration.field.as_bytes(), &self.key)?;
                let promise =
                    self.authority
                        .register(&ask, &registration.service, &registration.target, now);
                let answer = promise.map_or(Answer::Declined, |promise| Answer::Granted {
                    epoch: promise.epoch,
                    length: promise.length,
                });
                let field = answer.to_field_of(Some(service_id(&registration.service)), ask.id);
                self.recent.truncate(7);
                self.recent.insert(0, (ask, registration));
                return Some(json(&Registered { field }));
            }
            STATUS_PATH => return Some(json(&self.status)),
            POLL_PATH => {
                let poll: Poll = serde_json::from_slice(&request.body).ok()?;
                let until = self.authority.receive(&poll, now).ok()?;
                self.polls.push(Parked {
                    caller,
                    cache: poll.cache,
                    received: now,
                    until,
                });
            }
            _ => {
                let barrier = self
                    .authority
                    .revoke(&serde_json::from_slice(&request.body).ok()?, now);
                if !self.waits_for_acknowledgements {
                    return Some(json(&Report::default()));
                }
                self.writes.push((caller, barrier));
            }
        }
        None
    }

    /// The answers that are due.
    pub fn advance(&mut self, now: Millis) -> Vec<(Caller, Message)> {
        let (authority, mut answers) = (&mut self.authority, Vec::new());
        authority.take_notified();
        self.polls.retain(|poll| {
            let waits = now < poll.until && !authority.has_news(poll.cache);
            if !waits && let Ok(delivery) = authority.answer(poll.cache, poll.received, now) {
                answers.push((poll.caller, json(&delivery)));
            }
            waits
        });
        self.writes
            .retain_mut(|(caller, barrier)| match authority.progress(barrier, now) {
                Progress::Settled(report) => {
                    answers.push((*caller, json(&report)));
                    false
                }
                Progress::Waiting { .. } => true,
            });
        answers
    }
}
