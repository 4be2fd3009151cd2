//! A miss in a mirror group: finding out whether its bytes are held already, under another URL.

use std::rc::Rc;

use super::fetch::{Fetch, is_origin_error};
use super::refresh::repeatable;
use super::{
    Call, Flow, Host, Metric, Notes, Object, Reply, Request, Side, Stream, StreamId, Worker, key,
    link, recent,
};
use crate::consistency;
use crate::dedup::map::{Names, Row};
use crate::dedup::wire::{
    DOWNLOAD_PATH, Download, INQUIRY_PATH, Inquiry, Offer, Qualified, RELAY_FIELD, Variant,
};
use crate::dedup::{Digest, Identity, Name, fields};
use crate::http::status::CacheStatus;
use crate::http::{Headers, Reason, Url};
use crate::store::{Fetched, Head, Key};
use crate::time::{Millis, SECOND};

const RECORD: &str = "resting";
/// How long all workers do without the sidecar after it has failed to answer.
const REST: Millis = 10 * SECOND;

/// A row of the digest map is stored as a tiny object, under a URL that no request can have.
fn row_key(name: Name) -> Key {
    Key {
        url: Url {
            host: "/digest".into(),
            target: String::new(),
        },
        extras: name.0.to_vec(),
        partition: Vec::new(),
    }
}

impl<H: Host> Worker<H> {
    pub(super) fn sidecar_rests(&self) -> bool {
        self.host
            .record::<Millis>(RECORD)
            .is_some_and(|until| self.host.monotonic() < until)
    }

    pub(super) fn rest_sidecar(&mut self) {
        self.metrics.count(Metric::SidecarFailures);
        let until = self.host.monotonic() + REST;
        let _another_worker_has =
            self.host
                .update_record(RECORD, || until, |resting| *resting = until);
    }

    pub(super) fn variant_of(&self, request: &Request) -> Variant {
        let (
            Key {
                extras, partition, ..
            },
            rule,
        ) = (&request.key, request.rule(&self.settings));
        let is_set_apart =
            !extras.is_empty() || key::has_extras(rule) || rule.matching.reads_fields();
        let matching = rule
            .matching
            .reads_fields()
            .then(|| key::fingerprint(&rule.matching));
        Variant {
            audience: is_set_apart
                .then(|| Name::of(&[extras, &matching.unwrap_or(0).to_le_bytes()])),
            route: Some(Name::of(&[partition])),
        }
    }

    fn names_for(&self, request: &Request) -> Option<Names> {
        let place = self.settings.mirrors.place(&request.key.url)?;
        Some(Names::from(place).for_audience(self.variant_of(request).audience))
    }

    /// Asks the sidecar about a fetch before it is made, if that may save it.
    pub(super) fn inquire(&mut self, id: StreamId, mut fetch: Fetch) -> Flow {
        let request = &fetch.request;
        // The sidecar repeats a request's headers, but could not tell the mirror of its metadata.
        let applies = self.settings.mirrors.place(&request.key.url).is_some()
            && !request.depends_on_metadata()
            && !(request.is_head()
                || request.directives.no_store
                || request.headers.contains(RELAY_FIELD));
        let url = key::url(&request.headers)
            .ok()
            .filter(|_| applies && !self.sidecar_rests());
        let Some(url) = url else {
            return self.fetch(id, fetch);
        };
        let mut request = repeatable(&request.headers);
        request.extend(
            self.ask_for_lease(&mut fetch)
                .map(|field| (consistency::FIELD, field)),
        );
        let (timeout, trust_md5) = (self.settings.dedup.timeout.0, self.settings.dedup.trust_md5);
        let recent = recent::concerning(&self.host, &fetch.request.key.url, self.host.monotonic());
        let inquiry = Qualified {
            message: Inquiry {
                url,
                request,
                patience_ms: timeout - timeout / 4,
                trust_md5,
                purges: recent.purges,
            },
            variant: self.variant_of(&fetch.request),
            forgotten_ms: recent.forgotten_ago,
        };
        let Some(call) = link::post(&self.host, &self.settings, INQUIRY_PATH, &inquiry, timeout)
        else {
            self.rest_sidecar();
            return self.fetch(id, fetch);
        };
        self.calls.insert(call, Call::Inquiry(id));
        self.streams.insert(id, Stream::Consulting(Box::new(fetch)));
        Flow::Stop
    }

    pub(super) fn on_offer(&mut self, id: StreamId, reply: Option<Reply>) {
        let offer = link::read::<Offer>(reply);
        if offer.is_none() {
            self.rest_sidecar();
        }
        if let Some(fetch) = self.take_consulting(id)
            && self.consider(id, fetch, offer.unwrap_or_default()) == Flow::Continue
        {
            self.host.resume(Side::Request);
        }
    }

    fn consider(&mut self, id: StreamId, mut fetch: Fetch, offer: Offer) -> Flow {
        let now = self.host.now();
        let Some(mut response) = offer
            .head
            .filter(|head| !head.status().is_none_or(is_origin_error))
        else {
            return self.without_mirror(id, fetch, now);
        };
        self.take_lease(&mut fetch, &mut response);
        let status = fetch.status(response.status().unwrap_or_default());
        if let Some(stale) = fetch.confirmed_by(&response).cloned() {
            let (object, outcome) = self.freshen(&mut fetch, &stale, &response, now);
            return self.deliver_unforwarded(
                id,
                &fetch,
                &object,
                CacheStatus {
                    stored: outcome.is_ok(),
                    ..status
                },
                now,
            );
        }
        let length = response
            .number("content-length")
            .filter(|_| fields::is_plain_file(&response));
        let (Some(length), Ok(mut head)) = (length, self.judge(&mut fetch, &response, now)) else {
            return self.fetch(id, fetch);
        };
        head.notes.is_borrowed = true;
        let names = self.names_for(&fetch.request);
        let trust = self.settings.dedup.trust_md5;
        let digest =
            names.and_then(|names| names.resolve(offer.claim, trust, |name| self.row(name)));
        let held = digest
            .and_then(|digest| self.store.body(&digest.0))
            .filter(|body| body.len() as u64 == length);
        let body = match (held, offer.on_disk.filter(|on_disk| on_disk.size == length)) {
            (Some(body), _) => {
                head.digest = digest.map(|digest| digest.0);
                body
            }
            (None, Some(on_disk)) => {
                head.notes.on_disk = Some(on_disk);
                Vec::new()
            }
            (None, None) if offer.has_room && length > self.largest_body() => {
                return self.keep_on_disk(id, fetch, now);
            }
            (None, None) => return self.fetch(id, fetch),
        };
        self.metrics.add(Metric::BytesNotDownloaded, length);
        let object = Rc::new(Object {
            head,
            body: Rc::new(body),
        });
        let outcome = self.put(&fetch, object.head.clone(), object.body.clone(), now);
        outcome.unwrap_or_else(|reason| self.end_unstored(&fetch, reason));
        let status = CacheStatus {
            stored: outcome.is_ok(),
            detail: Some(Reason::Duplicate),
            ..status
        };
        self.deliver_unforwarded(id, &fetch, &object, status, now)
    }

    /// The mirror has failed. A fetch will fall back on what is in memory, but not on the disk.
    fn without_mirror(&mut self, id: StreamId, fetch: Fetch, now: Millis) -> Flow {
        let on_disk = fetch
            .fallback(now)
            .filter(|(stale, _)| stale.object.head.notes.on_disk.is_some());
        let Some((stale, ttl)) = on_disk.filter(|_| !self.sidecar_rests()) else {
            return self.fetch(id, fetch);
        };
        self.release(&fetch, false);
        let status = CacheStatus {
            ttl: Some(ttl),
            ..CacheStatus::forwarded(fetch.need.forward, Some(Reason::StaleIfError))
        };
        self.deliver_unforwarded(id, &fetch, &stale.object, status, now)
    }

    /// Answers a request whose fetch has turned out to be needless.
    pub(super) fn deliver_unforwarded(
        &mut self,
        id: StreamId,
        fetch: &Fetch,
        object: &Rc<Object>,
        status: CacheStatus,
        now: Millis,
    ) -> Flow {
        self.count_miss();
        if object.head.notes.on_disk.is_some() {
            return self.deliver_from_disk(id, &fetch.request, object, status, now);
        }
        self.deliver(id, &fetch.request, object, status, now);
        Flow::Stop
    }

    fn row(&mut self, name: Name) -> Option<Row> {
        let found = self.store.lookup(&row_key(name), &Headers::new()).0?;
        self.store.note_hit(&found, self.host.now());
        postcard::from_bytes(&found.object.body).ok()
    }

    /// Enters a body that has just been stored from a mirror in the digest map.
    pub(super) fn map_digests(
        &mut self,
        fetch: &Fetch,
        version: Option<Name>,
        digests: ([u8; 16], [u8; 32]),
        now: Millis,
    ) {
        let (url, identity) = (
            &fetch.request.key.url,
            Identity {
                md5: Digest(digests.0),
                sha256: Digest(digests.1),
            },
        );
        let names = self
            .names_for(&fetch.request)
            .map(|names| names.of(identity));
        for name in names.into_iter().flatten() {
            let (key, old) = (row_key(name), self.row(name));
            let row = Row::after(old, identity.sha256);
            if let Some(body) = postcard::to_allocvec(&row)
                .ok()
                .filter(|_| old != Some(row))
            {
                let ticket = self.store.ticket(&key);
                let (selector, tags, freshness, headers) = Default::default();
                let head = Head {
                    key,
                    selector,
                    tags,
                    freshness,
                    headers,
                    digest: None,
                    notes: Notes::default(),
                };
                let row = Fetched {
                    head,
                    body: Rc::new(body),
                    ticket,
                    requested: now,
                    max_variants: 1,
                };
                let _only_costs_a_download = self.store.put(row, None, now);
            }
        }
        let download = Qualified {
            message: Download {
                url: url.clone(),
                version,
                identity,
                age_ms: now.saturating_sub(fetch.requested),
            },
            variant: self.variant_of(&fetch.request),
            forgotten_ms: None,
        };
        if !self.sidecar_rests() {
            link::post(
                &self.host,
                &self.settings,
                DOWNLOAD_PATH,
                &download,
                self.settings.dedup.timeout.0,
            );
        }
    }
}
