//! Keeping a copy of a body while it streams to the client.

use std::rc::Rc;

use md5::Md5;
use sha2::{Digest, Sha256};

use super::allowance::Hold;
use super::fetch::{Fetch, whole_of};
use super::fill::Sequel;
use super::{Host, Notes, Stream, StreamId, Worker};
use crate::dedup::fields;
use crate::http::status::CacheStatus;
use crate::http::{Headers, Reason};
use crate::store::{Head, SHARED_BODY_MIN, SUFFIX_ROOM};
use crate::time::Millis;

pub struct Capture {
    fetch: Fetch,
    head: Head<Notes>,
    body: Body,
}

/// A body that is hashed as it grows, once it is large enough to be shared.
#[derive(Default)]
pub struct Body {
    bytes: Vec<u8>,
    hasher: Sha256,
    /// Only a mirror's file needs one, and is shared however small it is.
    md5: Option<Md5>,
    hashed: usize,
    /// Only a body that streams in is held for long.
    hold: Option<Hold>,
}

impl Body {
    /// Makes room for `more` bytes, if the allowance has it.
    fn reserve(&mut self, more: usize, largest: u64) -> bool {
        let (length, needed) = (self.bytes.len(), self.bytes.len() + more);
        if needed <= self.bytes.capacity() {
            return true;
        }
        let room = needed.max(2 * length).min(largest as usize) + SUFFIX_ROOM;
        let is_allowed = self
            .hold
            .as_mut()
            .is_some_and(|hold| hold.grow_to(room as u64));
        is_allowed && self.bytes.try_reserve_exact(room - length).is_ok()
    }

    pub fn append(&mut self, chunk: Vec<u8>) {
        if self.bytes.capacity() == 0 {
            self.bytes = chunk;
        } else {
            self.bytes.extend_from_slice(&chunk);
        }
        if self.bytes.len() >= SHARED_BODY_MIN || self.md5.is_some() {
            let unhashed = self.bytes.get(self.hashed..).unwrap_or_default();
            self.hasher.update(unhashed);
            self.md5.iter_mut().for_each(|md5| md5.update(unhashed));
            self.hashed = self.bytes.len();
        }
    }
}

impl<H: Host> Worker<H> {
    pub(super) fn largest_body(&self) -> u64 {
        self.settings
            .max_object_size
            .0
            .min(self.store.largest_body())
    }

    /// Starts to store a response whose headers have arrived, or ends the fetch.
    pub(super) fn begin_capture(
        &mut self,
        id: StreamId,
        mut fetch: Fetch,
        received: &Headers,
        has_body: bool,
        now: Millis,
    ) -> CacheStatus {
        let whole = whole_of(received);
        let response = whole.as_ref().map_or(received, |(whole, _)| whole);
        let announced = response
            .number("content-length")
            .filter(|_| response.status() != Some(204));
        let begun = self.judge(&mut fetch, response, now).and_then(|head| {
            let (length, largest) = (announced.unwrap_or(0), self.largest_body());
            let mut body = Body {
                hold: self.allowances.captures.hold(0),
                ..self.body_for(&head)
            };
            match whole {
                _ if length > largest => Err(Reason::TooLarge),
                Some((_, false)) => Err(Reason::Partial),
                _ if !body.reserve(length as usize, largest) => Err(Reason::CaptureLimit),
                _ => Ok((head, body)),
            }
        });
        let outcome = match begun {
            Ok((head, body)) if has_body => {
                let status = self.status_after(&fetch, received, Ok(()));
                let capture = Capture { fetch, head, body };
                self.streams
                    .insert(id, Stream::Capturing(Box::new(capture)));
                return status;
            }
            Ok((head, _)) => self.end_capture(&mut fetch, head, Body::default()),
            Err(reason) => {
                self.end_unstored(&fetch, reason);
                if reason == Reason::Partial && fetch.request.headers.contains("range") {
                    fetch.sequel = announced.map(|length| Sequel::FetchWhole { length });
                }
                Err(reason)
            }
        };
        let status = self.status_after(&fetch, received, outcome);
        self.keep_for_sequel(id, fetch);
        status
    }

    pub(super) fn body_for(&self, head: &Head<Notes>) -> Body {
        let is_mirrored = self.settings.mirrors.place(&head.key.url).is_some()
            && fields::is_plain_file(&head.headers);
        Body {
            md5: is_mirrored.then(Md5::new),
            ..Body::default()
        }
    }

    pub(super) fn capture_chunk(
        &mut self,
        id: StreamId,
        mut capture: Box<Capture>,
        length: usize,
        is_last: bool,
    ) {
        let (total, largest) = (capture.body.bytes.len() + length, self.largest_body());
        if total as u64 > largest {
            return self.abandon_capture(&capture, Reason::TooLarge);
        }
        if !capture.body.reserve(length, largest) {
            return self.abandon_capture(&capture, Reason::CaptureLimit);
        }
        if length > 0 {
            capture.body.append(self.host.body_chunk(length));
        }
        if capture.body.bytes.len() != total {
            return self.abandon_capture(&capture, Reason::Incomplete);
        }
        if !is_last {
            self.streams.insert(id, Stream::Capturing(capture));
            return;
        }
        let Capture {
            mut fetch,
            head,
            body,
        } = *capture;
        if let Err(reason) = self.end_capture(&mut fetch, head, body) {
            self.metrics.count_reason(reason);
        }
        self.keep_for_sequel(id, fetch);
    }

    fn end_capture(
        &mut self,
        fetch: &mut Fetch,
        head: Head<Notes>,
        body: Body,
    ) -> Result<(), Reason> {
        if !self.needs_forwarded_request(fetch, &head) {
            return self.store_whole(fetch, head, body, self.host.now());
        }
        fetch.sequel = Some(Sequel::Store(Box::new((head, body))));
        Ok(())
    }

    pub(super) fn abandon_capture(&mut self, capture: &Capture, reason: Reason) {
        self.metrics.count_reason(reason);
        self.end_unstored(&capture.fetch, reason);
    }

    /// Stores a response whose body has ended, and ends its fetch.
    pub(super) fn store_whole(
        &mut self,
        fetch: &Fetch,
        mut head: Head<Notes>,
        body: Body,
        now: Millis,
    ) -> Result<(), Reason> {
        let length = body.bytes.len() as u64;
        let announced = head
            .headers
            .number("content-length")
            .filter(|_| head.headers.status() != Some(204));
        let outcome = if announced.is_some_and(|announced| announced != length) {
            Err(Reason::Incomplete)
        } else if length > self.largest_body() {
            Err(Reason::TooLarge)
        } else {
            if announced.is_none() {
                head.headers.set("content-length", length.to_string());
            }
            head.digest = (body.hashed > 0).then(|| body.hasher.finalize().into());
            // A mirror's files are told apart by their URLs, so one endpoint's version is not entered.
            let md5 = body.md5.filter(|_| fetch.endpoint_fields.is_empty());
            let digests = md5.map(|md5| md5.finalize().into()).zip(head.digest);
            let mirrored = digests.map(|digests| (fields::version(&head.headers), digests));
            self.put(fetch, head, Rc::new(body.bytes), now).map(|()| {
                mirrored
                    .into_iter()
                    .for_each(|(version, digests)| self.map_digests(fetch, version, digests, now))
            })
        };
        outcome.inspect_err(|&reason| self.end_unstored(fetch, reason))
    }
}
