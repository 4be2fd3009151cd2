//! The cache's reply on its way through Envoy, which treats it as one of its own.
//!
//! Envoy guesses a type, drops the type of an empty body, and adds the route's fields although the
//! stored response has them. All that is undone when the reply comes by as a response.
//!
//! Envoy also copies a reply's body four times, but a chunk that a filter replaces only once. So a
//! large body is sent late: the reply starts with a stand-in, which is replaced as it comes by.

use std::rc::Rc;

use super::{Host, Object, Route, Side, Stream, StreamId, Worker, route_fields};
use crate::http::Headers;

const STAND_IN: &[u8] = b"\n";

/// A reply that the cache has sent.
#[derive(Clone)]
pub struct Sent {
    /// Encoded.
    pub fields: Rc<Vec<u8>>,
    pub object: Rc<Object>,
    /// How many fields it has if Envoy adds only the status and the length. Known only for a whole
    /// response that has both a type and a body, since Envoy meddles with any other.
    pub plain_count: Option<usize>,
}

impl<H: Host> Worker<H> {
    /// Answers a GET that has not been forwarded with the whole of an object.
    pub(super) fn replay(&mut self, id: StreamId, status: u16, sent: Sent) {
        let Object { head, body } = &*sent.object;
        // A filter that has left the object alone will most likely leave its stand-in alone too.
        let is_late = body.len() as u64 >= self.late_body_size && head.notes.replays_cleanly.get();
        self.host
            .reply(status, &sent.fields, if is_late { STAND_IN } else { body });
        let state = if is_late {
            Stream::RepliedInPart
        } else {
            Stream::Replied
        };
        self.streams.insert(id, state(sent));
    }

    pub(super) fn mend_reply(&mut self, sent: &Sent, field_count: usize) {
        let notes = &sent.object.head.notes;
        if !(notes.replays_cleanly.get() && sent.plain_count == Some(field_count)) {
            self.inspect_reply(sent);
        }
    }

    #[inline(never)]
    fn inspect_reply(&mut self, sent: &Sent) {
        let (fields, seen) = (decoded(&sent.fields), self.host.headers(Side::Response));
        let Object { head, body } = &*sent.object;
        if sent.plain_count.is_some() && is_untouched(&fields, &seen, body.len()) {
            return head.notes.replays_cleanly.set(true);
        }
        let mended = self.mended(sent, &fields, &seen);
        if mended != seen {
            self.host.set_headers(Side::Response, &mended);
        }
    }

    fn mended(&mut self, sent: &Sent, fields: &Headers, seen: &Headers) -> Headers {
        let Object { head, body } = &*sent.object;
        let (added, mut mended) = (route_fields::added_to_reply(fields, seen), seen.clone());
        if !added.is_empty() {
            route_fields::undouble(&mut mended, fields, &added, &head.notes.added_by_envoy);
            self.known_routes.learn(&self.host.route(), &added);
        }
        match (fields.get("content-type"), seen.get("content-type")) {
            (Some(stored), None) => mended.push("content-type", stored),
            (None, Some(b"text/plain")) => mended.remove("content-type"),
            _ => {}
        }
        if body.is_empty()
            && !seen.contains("content-length")
            && !matches!(seen.status(), Some(204 | 304))
        {
            mended.push("content-length", "0");
        }
        mended
    }

    /// Makes the headers of a reply with a stand-in those of the real body, which is to follow.
    pub(super) fn announce_late_body(&mut self, id: StreamId, sent: &Sent) {
        let (fields, seen) = (decoded(&sent.fields), self.host.headers(Side::Response));
        let (Object { head, body }, mut digits) = (&*sent.object, itoa::Buffer::new());
        let length = digits.format(body.len());
        if is_untouched(&fields, &seen, STAND_IN.len()) {
            self.host
                .set_header(Side::Response, "content-length", length.as_bytes());
        } else {
            // Whatever a later filter has said of the stand-in is false of the body.
            head.notes.replays_cleanly.set(false);
            let (mut mended, mut stored) = (self.mended(sent, &fields, &seen), fields.clone());
            let added = route_fields::added_to_reply(&fields, &seen);
            stored.retain(|name, _| added.iter().all(|(added, _)| added != name));
            mended.remove("content-encoding");
            mended.overlay(&stored);
            mended.set("content-length", length);
            self.host.set_headers(Side::Response, &mended);
        }
        self.streams.insert(id, Stream::SendingLate(body.clone()));
    }

    /// A later filter may have made several chunks of the stand-in, and the first takes the body.
    pub(super) fn send_late_body(
        &mut self,
        id: StreamId,
        body: &[u8],
        length: usize,
        is_last: bool,
    ) {
        self.host.replace_body_chunk(length, body);
        if !is_last {
            self.streams.insert(id, Stream::SendingLate(Rc::default()));
        }
    }

    /// A later filter has refused a stand-in, so it gets no more of them.
    pub(super) fn on_stand_in_lost(&mut self) {
        log::warn!(
            "a filter after Tenure needs whole bodies; set late_body_size above max_object_size"
        );
        self.late_body_size = u64::MAX;
    }

    /// A reply that replaces the origin's goes out unmended, but shows what its route adds.
    pub(super) fn learn_from_replacement(&mut self, route: &Route, fields: &[u8]) {
        let added =
            route_fields::added_to_reply(&decoded(fields), &self.host.headers(Side::Response));
        self.known_routes.learn(route, &added);
    }
}

fn decoded(fields: &[u8]) -> Headers {
    Headers::decode(fields.to_vec()).unwrap_or_default()
}

/// Whether Envoy has added only the status and this length.
fn is_untouched(sent: &Headers, seen: &Headers, length: usize) -> bool {
    seen.number("content-length") == Some(length as u64) && without_framing(seen).eq(sent.iter())
}

/// Envoy sets the status and the length of a reply itself.
pub fn without_framing(headers: &Headers) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
    headers
        .iter()
        .filter(|(name, _)| !matches!(*name, b":status" | b"content-length"))
}
