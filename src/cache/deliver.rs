//! Answering a client from a stored response (RFC 9111 section 4, RFC 9110 sections 13 and 14).

use std::borrow::Cow;
use std::rc::Rc;

use super::replay::{Sent, without_framing};
use super::{Flow, Host, Metric, Object, Request, Side, Stream, StreamId, Worker, route_fields};
use crate::http::range::{self, Selection};
use crate::http::status::CacheStatus;
use crate::http::{Headers, conditional};
use crate::time::{Millis, SECOND};

/// What a request gets of a stored response: all of it, a part, or the news that nothing changed.
struct View<'a> {
    status: u16,
    headers: Cow<'a, Headers>,
    body: Cow<'a, [u8]>,
}

impl<H: Host> Worker<H> {
    /// Answers a request that has not been forwarded.
    pub(super) fn deliver(
        &mut self,
        id: StreamId,
        request: &Request,
        object: &Rc<Object>,
        status: CacheStatus,
        now: Millis,
    ) -> Sent {
        let view = self.view(request, object, now);
        let sent = self.compose(request, object, &view, status, now);
        if sent.plain_count.is_some() && !request.is_head() {
            self.replay(id, view.status, sent.clone());
        } else {
            self.host.reply(view.status, &sent.fields, &view.body);
            self.streams.insert(id, Stream::Replied(sent.clone()));
        }
        sent
    }

    /// Answers in place of `response`, whose headers have arrived.
    pub(super) fn deliver_instead(
        &mut self,
        id: StreamId,
        request: &Request,
        object: &Rc<Object>,
        response: &Headers,
        status: CacheStatus,
        now: Millis,
    ) -> Flow {
        let mut view = self.view(request, object, now);
        if response.status() == Some(304) && (view.body.is_empty() || request.is_head()) {
            // With no body to add, the response can go on through the filters before this one.
            let mut headers = Headers::from([(":status", view.status.to_string().as_str())]);
            headers.extend(without_framing(&view.headers));
            if !matches!(view.status, 204 | 304) {
                headers.push("content-length", view.body.len().to_string());
            }
            headers.push("age", (object.head.freshness.age(now) / SECOND).to_string());
            headers.push("cache-status", self.render(&status));
            self.host.set_headers(Side::Response, &headers);
            return Flow::Continue;
        }
        if let Some(added) = self.known_routes.fields_of(&request.route) {
            route_fields::leave_to_route(
                view.headers.to_mut(),
                added,
                response,
                &object.head.notes.added_by_envoy,
            );
        }
        let Sent { fields, .. } = self.compose(request, object, &view, status, now);
        self.host.reply(view.status, &fields, &view.body);
        self.streams.insert(
            id,
            Stream::Replaced(Box::new((request.route.clone(), fields))),
        );
        Flow::Stop
    }

    /// Answers 304 in place of a response that the client turns out to have.
    pub(super) fn deliver_not_modified(
        &mut self,
        response: &Headers,
        has_body: bool,
        status: &CacheStatus,
    ) -> Flow {
        let mut headers = conditional::not_modified_fields(response);
        headers.push("cache-status", self.render(status));
        if has_body {
            self.host.reply(304, &headers.encode(), &[]);
            return Flow::Stop;
        }
        headers.push(":status", "304");
        self.host.set_headers(Side::Response, &headers);
        Flow::Continue
    }

    fn view<'a>(&self, request: &Request, object: &'a Object, now: Millis) -> View<'a> {
        let (stored, body) = (&object.head.headers, object.body.as_slice());
        let whole = View {
            status: stored.status().unwrap_or(200),
            headers: Cow::Borrowed(stored),
            body: Cow::Borrowed(body),
        };
        if conditional::is_not_modified(&request.headers, stored, now) {
            let headers = Cow::Owned(conditional::not_modified_fields(stored));
            return View {
                status: 304,
                headers,
                body: Cow::Borrowed(&[]),
            };
        }
        let applies = |_: &&[u8]| {
            whole.status == 200
                && !request.is_head()
                && conditional::if_range_holds(&request.headers, stored, now)
        };
        match request
            .headers
            .get("range")
            .filter(applies)
            .map(|field| range::select(field, body.len() as u64))
        {
            None | Some(Selection::Whole) => whole,
            Some(Selection::Parts(parts)) => self.parts_of(stored, body, &parts),
            Some(Selection::Unsatisfiable) => {
                let headers =
                    Headers::from([("content-range", format!("bytes */{}", body.len()).as_str())]);
                View {
                    status: 416,
                    headers: Cow::Owned(headers),
                    body: Cow::Borrowed(&[]),
                }
            }
        }
    }

    fn parts_of<'a>(
        &self,
        stored: &Headers,
        body: &'a [u8],
        parts: &[std::ops::Range<u64>],
    ) -> View<'a> {
        let mut headers = stored.clone();
        // These would be taken for digests of the part.
        headers.remove("content-digest");
        headers.remove("content-md5");
        let body = if let [part] = parts {
            headers.set(
                "content-range",
                range::content_range(part, body.len() as u64),
            );
            Cow::Borrowed(
                body.get(part.start as usize..part.end as usize)
                    .unwrap_or_default(),
            )
        } else {
            let boundary = format!("{:016x}{:016x}", self.host.random(), self.host.random());
            headers.set(
                "content-type",
                format!("multipart/byteranges; boundary={boundary}"),
            );
            Cow::Owned(range::multipart(
                body,
                parts,
                stored.get("content-type"),
                &boundary,
            ))
        };
        View {
            status: 206,
            headers: Cow::Owned(headers),
            body,
        }
    }

    fn compose(
        &mut self,
        request: &Request,
        object: &Rc<Object>,
        view: &View,
        status: CacheStatus,
        now: Millis,
    ) -> Sent {
        let member = self.render(&CacheStatus {
            key: request.shown_key(),
            ..status
        });
        let is_plain = matches!(view.headers, Cow::Borrowed(_))
            && !view.body.is_empty()
            && view.headers.contains("content-type");
        if !request.is_head() {
            self.metrics
                .add(Metric::ServedBytes, view.body.len() as u64);
        }
        Sent {
            fields: reply_fields(&view.headers, object.head.freshness.age(now), &member),
            object: object.clone(),
            // The status, the length, Age and Cache-Status.
            plain_count: is_plain.then(|| without_framing(&view.headers).count() + 4),
        }
    }
}

/// The stored fields and the cache's own, encoded.
pub fn reply_fields(stored: &Headers, age: Millis, cache_status: &str) -> Rc<Vec<u8>> {
    let mut digits = itoa::Buffer::new();
    let own: [(&[u8], &[u8]); 2] = [
        (b"age", digits.format(age / SECOND).as_bytes()),
        (b"cache-status", cache_status.as_bytes()),
    ];
    Rc::new(Headers::encode_fields(without_framing(stored).chain(own)))
}
