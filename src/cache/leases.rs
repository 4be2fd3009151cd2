//! The cache's part in the lease protocol: asking with each fetch, and keeping the poll going.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::capture::Body;
use super::fetch::Fetch;
use super::lookup::{Need, freshness_of};
use super::{Call, Found, Host, Metric, Reply, Request, Worker, key, link};
use crate::config::{Consistency, Cost, Settings};
use crate::consistency::{
    self, Answer, Ask, Claim, Delivery, FIELD, FieldKey, Holder, Id, Lease, Notice, POLL_PATH,
    Reader, Tally, Terms, Verdict, Version,
};
use crate::http::Headers;
use crate::http::directives::RequestDirectives;
use crate::http::freshness::Reuse;
use crate::http::status::Forward;
use crate::store::{Contention, Ticket, Turn};
use crate::time::Millis;

const RECORD: &str = "holder";

pub struct Leasing {
    reader: Reader,
    key: FieldKey,
    /// The monotonic time of the lookup in progress.
    clock: Millis,
}

impl Leasing {
    pub fn new(settings: &Settings) -> Option<Self> {
        (settings.sidecar.is_some() || settings.consistency != Consistency::Ttl).then(|| Self {
            reader: Reader::new(settings.consistency, &settings.leases),
            key: link::field_key(settings),
            clock: 0,
        })
    }

    pub fn count_read(&mut self, bytes_saved: Option<u64>, is_leased: bool) {
        let counters = &mut self.reader.tally.counters;
        counters.reads += 1;
        counters.hits += u64::from(bytes_saved.is_some());
        counters.leased_hits += u64::from(is_leased);
        counters.bytes_saved += bytes_saved.unwrap_or(0);
    }
}

/// A request for a lease, as its answer must be matched with it.
#[derive(Clone, Copy)]
pub struct Asked {
    id: Id,
    terms: Terms,
    time: Millis,
}

impl<H: Host> Worker<H> {
    /// Learns the name under which this process holds leases, before it asks for any.
    pub(super) fn join_holder(&mut self) -> Result<(), Contention> {
        if let Some(leasing) = &mut self.leasing {
            let founded = || Holder::new(Id(self.host.random()));
            leasing
                .reader
                .observe(self.host.update_record(RECORD, founded, |_| {})?.0);
        }
        Ok(())
    }

    /// Call before each lookup: a volume lease vouches only for what is looked up after it was read.
    pub(super) fn prepare_verdict(&mut self) {
        let Some(leasing) = self
            .leasing
            .as_mut()
            .filter(|_| self.settings.consistency.uses_leases())
        else {
            return;
        };
        leasing.clock = self.host.monotonic();
        if !leasing.reader.holder().volume().holds(leasing.clock)
            && let Some(holder) = self.host.record(RECORD)
        {
            leasing.reader.observe(holder);
        }
    }

    pub(super) fn verdict(
        &mut self,
        directives: &RequestDirectives,
        found: Option<&Found>,
        ticket: &Ticket,
        now: Millis,
    ) -> Verdict {
        let Some(leasing) = &mut self.leasing else {
            // Earlier settings may have left a leased response, of whose revocation nobody hears.
            let was_leased = found.is_some_and(|found| {
                matches!(found.object.head.notes.lease, Some(Lease::Granted { .. }))
            });
            return if was_leased {
                Verdict::Validate
            } else {
                Verdict::Unleased
            };
        };
        let facts = found.map(|found| {
            let (freshness, worth) = (freshness_of(found), found.worth());
            let cost = match self.settings.gdsp.cost {
                Cost::Hits => 1.0,
                Cost::Bytes => worth.size as f32,
                Cost::Time => f32::from(worth.fetch_time).max(1.0),
            };
            consistency::Found {
                lease: found.object.head.notes.lease,
                fresh: freshness.reuse(directives, now) == Reuse::Fresh,
                lifetime: if freshness.no_cache {
                    0
                } else {
                    freshness.lifetime
                },
                cost_per_byte: cost / worth.size as f32,
            }
        });
        match leasing
            .reader
            .read(ticket.key_hash(), facts.as_ref(), leasing.clock)
        {
            Verdict::Leased if found.is_some_and(|found| found.stale_since().is_some()) => {
                Verdict::Validate
            }
            verdict => verdict,
        }
    }

    /// The `Cache-Lease` field for a fetch, if it is to have one.
    pub(super) fn ask_for_lease(&mut self, fetch: &mut Fetch) -> Option<String> {
        let leasing = self
            .leasing
            .as_mut()
            .filter(|_| self.settings.consistency.uses_leases())?;
        let time = self.host.monotonic();
        let ask = Ask {
            id: Id(self.host.random()),
            cache: leasing.reader.holder().id(),
            url: Notice::name_of(&fetch.request.key.url)?,
            key: key::portable_partition(&fetch.request.key)
                .unwrap_or_default()
                .to_owned(),
            terms: leasing.reader.terms(fetch.ticket.key_hash(), time)?,
        };
        fetch.asked = Some(Asked {
            id: ask.id,
            terms: ask.terms,
            time,
        });
        ask.to_field(&leasing.key)
    }

    /// Takes the answer out of a response, and says whether there was a field to take.
    pub(super) fn take_lease(&mut self, fetch: &mut Fetch, response: &mut Headers) -> bool {
        let Some(field) = response.get(FIELD) else {
            return false;
        };
        let read = |asked: Asked| {
            Some(Lease::new(
                Answer::parse(field, asked.id)?,
                asked.terms,
                asked.time,
            ))
        };
        fetch.lease = fetch.asked.and_then(read);
        response.remove(FIELD);
        if let (Some(lease), Some(leasing)) = (fetch.lease, &mut self.leasing) {
            leasing.reader.tally.count_lease(lease);
            let is_granted = matches!(lease, Lease::Granted { .. });
            self.metrics.count(if is_granted {
                Metric::LeasesGranted
            } else {
                Metric::LeasesDeclined
            });
        }
        true
    }

    /// Makes a change to the shared holder, gives it this worker's tally, and polls if it is time to.
    pub(super) fn update_holder(&mut self, change: impl Fn(&mut Holder)) {
        let Some(leasing) = self
            .leasing
            .as_mut()
            .filter(|_| self.settings.sidecar.is_some())
        else {
            return;
        };
        let (now, reader) = (self.host.monotonic(), &mut leasing.reader);
        let founded = || Holder::new(Id(self.host.random()));
        let updated = self.host.update_record(RECORD, founded, |holder| {
            change(holder);
            if reader.tally != Tally::default() {
                holder.absorb(&reader.tally, now);
            }
            reader.observe(holder.clone());
            reader
                .wants_poll(now)
                .then(|| holder.claim_poll(self.settings.cache_name(), now))
                .flatten()
        });
        let Ok((holder, claim)) = updated else {
            // What the reader saw last was never saved, so it must not rely on it.
            return reader.observe(Holder::new(reader.holder().id()));
        };
        self.metrics.set(
            &self.host,
            Metric::Connected,
            holder.volume().holds(now).into(),
        );
        reader.reported(holder);
        let Some(claim) = claim else {
            return;
        };
        match link::post(
            &self.host,
            &self.settings,
            POLL_PATH,
            &claim.poll,
            claim.timeout(),
        ) {
            Some(id) => drop(self.calls.insert(id, Call::Poll(Box::new(claim)))),
            None => self.abandon_poll(&claim),
        }
    }

    fn abandon_poll(&mut self, claim: &Claim) {
        self.metrics.count(Metric::SidecarFailures);
        let now = self.host.monotonic();
        self.update_holder(|holder| holder.abandon(claim, now));
    }

    pub(super) fn on_poll_reply(&mut self, claim: &Claim, reply: Option<Reply>) {
        let Some(delivery) = link::read::<Delivery>(reply) else {
            return self.abandon_poll(claim);
        };
        for notice in &delivery.notices {
            self.metrics.count(Metric::Notices);
            if self.apply_notice(notice, claim, &delivery).is_err() {
                return self.abandon_poll(claim);
            }
        }
        // The next poll is the acknowledgement that a write waits for, so it goes at once.
        self.update_holder(|holder| holder.complete(claim, &delivery));
    }

    fn apply_notice(
        &mut self,
        notice: &Notice,
        claim: &Claim,
        delivery: &Delivery,
    ) -> Result<(), Contention> {
        if let Notice::Update(version) = notice
            && self.store_version(version, claim, delivery).is_some()
        {
            self.metrics.count(Metric::Updates);
        }
        notice.purge().map_or(Ok(()), |purge| self.purge(&purge))
    }

    fn store_version(
        &mut self,
        version: &Version,
        claim: &Claim,
        delivery: &Delivery,
    ) -> Option<()> {
        let request = Request::plain(Notice::url_of(&version.url), &version.key, &self.settings)?;
        let (now, ticket) = (self.host.now(), self.store.ticket(&request.key));
        // A later poll may have revoked this version already. Any after this check spoils the ticket.
        self.host
            .record::<Holder>(RECORD)
            .filter(|holder| holder.honours(claim))?;
        let lease = claim.lease_on(version, delivery);
        let fetch = Fetch {
            lease: Some(lease),
            ..Fetch::new(
                request,
                Need::miss(Forward::UriMiss, None),
                ticket,
                Turn::Alone,
                now,
            )
        };
        let mut response = Headers::from([(":status", "200")]);
        response.extend(version.headers.iter().map(|(name, value)| (name, value)));
        let (head, mut body) = (self.judge(&fetch, &response, now).ok()?, Body::default());
        body.append(BASE64_STANDARD.decode(version.body.as_bytes()).ok()?);
        self.store_whole(&fetch, head, body, now).ok()?;
        self.leasing.as_mut()?.reader.tally.count_lease(lease);
        Some(())
    }
}
