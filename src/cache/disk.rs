//! Objects too large for memory. The store has their headers, so that freshness, purges and leases
//! work as for any other. Their bodies stream from and to the sidecar by an Envoy route.

use std::rc::Rc;

use super::fetch::Fetch;
use super::lookup::Read;
use super::{
    Call, Flow, Found, Host, Metric, Object, Reply, Request, Side, Stream, StreamId, Worker, key,
    link,
};
use crate::dedup::wire::{BODY_PATH, DISK_FIELD, OnDisk, Order, Task};
use crate::http::status::CacheStatus;
use crate::http::{Reason, conditional};
use crate::time::{MINUTE, Millis, SECOND};

/// How long an order is good for, which allows for the two clocks to differ.
const ORDER_LIFETIME: Millis = 5 * MINUTE;

/// A hit whose body the sidecar is to send.
pub struct DiskHit {
    object: Rc<Object>,
    status: CacheStatus,
}

impl<H: Host> Worker<H> {
    /// A request cannot be sent elsewhere once it has been routed, so this first makes sure that the
    /// sidecar is there and still has the body.
    pub(super) fn check_disk(
        &mut self,
        id: StreamId,
        read: Read,
        found: Found,
        body: OnDisk,
    ) -> Flow {
        match link::post(
            &self.host,
            &self.settings,
            BODY_PATH,
            &body,
            self.settings.dedup.timeout.0,
        ) {
            Some(call) => {
                self.calls.insert(call, Call::Body(id, found));
                self.streams.insert(id, Stream::Waiting(Box::new(read)));
                Flow::Stop
            }
            None => {
                self.rest_sidecar();
                self.lookup(id, read.with_disk(None))
            }
        }
    }

    pub(super) fn on_disk_checked(&mut self, id: StreamId, found: &Found, reply: Option<Reply>) {
        let is_there = link::read::<bool>(reply);
        match is_there {
            Some(true) => {}
            Some(false) => self.store.remove(found),
            None => self.rest_sidecar(),
        }
        self.look_again(id, |read| {
            read.with_disk(
                found
                    .object
                    .head
                    .notes
                    .on_disk
                    .filter(|_| is_there == Some(true)),
            )
        });
    }

    fn order(&self, request: &Request, task: Task, now: Millis) {
        let order = Order {
            task,
            expires: now + ORDER_LIFETIME,
        };
        let order =
            link::field_key(&self.settings).seal(DISK_FIELD, &(order, self.variant_of(request)));
        self.host
            .set_header(Side::Request, DISK_FIELD, order.as_bytes());
    }

    pub(super) fn deliver_from_disk(
        &mut self,
        id: StreamId,
        request: &Request,
        object: &Rc<Object>,
        status: CacheStatus,
        now: Millis,
    ) -> Flow {
        let stored = &object.head.headers;
        let Some(body) = object
            .head
            .notes
            .on_disk
            .filter(|_| !conditional::is_not_modified(&request.headers, stored, now))
        else {
            self.deliver(id, request, object, status, now);
            return Flow::Stop;
        };
        if !conditional::if_range_holds(&request.headers, stored, now) {
            self.host.remove_header(Side::Request, "range");
        }
        self.order(request, Task::Send(body), now);
        let status = CacheStatus {
            key: request.shown_key(),
            detail: status.detail.or(Some(Reason::Disk)),
            ..status
        };
        self.streams.insert(
            id,
            Stream::FromDisk(Box::new(DiskHit {
                object: object.clone(),
                status,
            })),
        );
        Flow::Continue
    }

    pub(super) fn on_disk_response(&mut self, hit: DiskHit) {
        let mut response = self.host.headers(Side::Response);
        if !response.contains(DISK_FIELD) {
            return self.on_order_ignored();
        }
        let head = &hit.object.head;
        let mut stored = head.headers.clone();
        let is_whole = response.status() == Some(200);
        stored.retain(|name, _| match name {
            b":status" | b"content-length" => false,
            b"content-digest" | b"content-md5" => is_whole,
            _ => true,
        });
        response.remove(DISK_FIELD);
        if response.status() != Some(416) {
            response.overlay(&stored);
            response.set(
                "age",
                (head.freshness.age(self.host.now()) / SECOND).to_string(),
            );
        }
        response.push("cache-status", self.render(&hit.status));
        self.metrics.add(
            Metric::ServedBytes,
            response.number("content-length").unwrap_or(0),
        );
        self.host.set_headers(Side::Response, &response);
    }

    /// Sends a fetch through the sidecar, which keeps the body. A later request finds it there.
    pub(super) fn keep_on_disk(&mut self, id: StreamId, fetch: Fetch, now: Millis) -> Flow {
        let Ok(url) = key::url(&fetch.request.headers) else {
            return self.fetch(id, fetch);
        };
        self.count_miss();
        self.order(&fetch.request, Task::Keep(url), now);
        self.streams.insert(id, Stream::ToDisk(Box::new(fetch)));
        Flow::Continue
    }

    /// The fetch keeps its claim until the stream ends, when the body is on the disk.
    pub(super) fn on_relayed_response(&mut self, id: StreamId, fetch: Box<Fetch>) {
        let response = self.host.headers(Side::Response);
        if response.contains(DISK_FIELD) {
            self.host.remove_header(Side::Response, DISK_FIELD);
            let stored = response.get(DISK_FIELD) == Some(b"keeping");
            let status = fetch.status(response.status().unwrap_or_default());
            self.annotate(&CacheStatus {
                stored,
                detail: Some(Reason::Disk),
                ..status
            });
        } else {
            self.on_order_ignored();
        }
        self.streams.insert(id, Stream::ToDisk(fetch));
    }

    /// The response is the origin's, or Envoy's own, and goes on as it is.
    fn on_order_ignored(&mut self) {
        log::warn!(
            "the sidecar did not answer a request with {DISK_FIELD}; does a route send those to it?"
        );
        self.rest_sidecar();
        self.annotate(&CacheStatus::forwarded(
            crate::http::status::Forward::UriMiss,
            Some(Reason::TooLarge),
        ));
    }
}
