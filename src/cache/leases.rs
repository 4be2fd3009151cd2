//! The cache's part in the lease protocol: asking with each fetch, and keeping the poll going.

use super::fetch::Fetch;
use super::lookup::freshness_of;
use super::{Call, Found, Host, Metric, Reply, Worker, key, link};
use crate::config::{Consistency, Cost, Duration, Settings};
use crate::consistency::{
    self, Answer, Ask, Asking, Claim, Delivery, FIELD, FieldKey, Holder, Id, Lease, MAX_URL,
    Notice, POLL_PATH, Reader, Revocations, Tally, Terms, Verdict,
};
use crate::http::Headers;
use crate::http::directives::RequestDirectives;
use crate::http::freshness::Reuse;
use crate::http::sharing::Requester;
use crate::store::{self, Contention, Place, Ticket, Turn};
use crate::time::Millis;

/// A module of the first release may still be draining on the same store. It would misapply this one's
/// notices, so each holds its leases under a record, and thus an id, of its own.
pub const RECORD: &str = "holder-2";
const REVOCATIONS: &str = "revocations";
/// Written after [`REVOCATIONS`], which is too large to read on every hit.
const REVOCATIONS_STAMP: Place = Place::Stamp(u8::MAX);

pub struct Leasing {
    pub reader: Reader,
    key: FieldKey,
    /// The monotonic time of the lookup in progress.
    clock: Millis,
    revocations: Revocations,
    revocations_stamp: Option<store::Version>,
}

impl Leasing {
    pub fn new(settings: &Settings) -> Option<Self> {
        (settings.sidecar.is_some() || settings.consistency != Consistency::Ttl).then(|| Self {
            reader: Reader::new(settings.consistency, &settings.leases),
            key: link::field_key(settings),
            clock: 0,
            revocations: Revocations::default(),
            revocations_stamp: None,
        })
    }

    pub fn revocations(&mut self, host: &impl Host) -> &Revocations {
        let stamp = Some(host.read(REVOCATIONS_STAMP).1);
        if std::mem::replace(&mut self.revocations_stamp, stamp) != stamp {
            self.revocations = host.record(REVOCATIONS).unwrap_or_default();
        }
        &self.revocations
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
    pub id: Id,
    pub terms: Terms,
    pub time: Millis,
    pub asking: Asking,
}

impl Fetch {
    /// The answer to its request for a lease. An error ends with no write, so none is leased.
    pub fn lease_on(&self, response: &Headers) -> Option<Lease> {
        match (self.lease, self.asked) {
            (Some(_), Some(asked)) if response.status() >= Some(400) => {
                Some(Lease::new(Answer::Declined, asked.terms, asked.time))
            }
            (lease, _) => lease,
        }
    }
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
            let was_leased = found
                .is_some_and(|found| found.object.head.notes.lease.is_some_and(Lease::is_granted));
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
        let verdict = leasing
            .reader
            .read(ticket.key_hash(), facts.as_ref(), leasing.clock);
        let Some(found) = found.filter(|_| self.settings.consistency.uses_leases()) else {
            return verdict;
        };
        let notes = &found.object.head.notes;
        let is_strict = self.settings.consistency == Consistency::Invalidate;
        let is_void = match notes.provenance.and_then(|provenance| provenance.asking) {
            // Nothing is known of its origin, which may grant leases and confirm writes.
            None => is_strict || verdict == Verdict::Leased,
            // A revocation is a soft purge, but opens no stale window.
            Some(_) if notes.lease.is_some() && found.stale_since().is_some() => true,
            Some(asking) if verdict == Verdict::Leased => {
                leasing.revocations(&self.host).have_voided(asking)
            }
            Some(asking) => {
                is_strict && leasing.revocations(&self.host).have_newcomer_since(asking)
            }
        };
        if is_void { Verdict::Validate } else { verdict }
    }

    /// The `Cache-Lease` field for a fetch, if it is to have one.
    pub(super) fn ask_for_lease(&mut self, fetch: &mut Fetch) -> Option<String> {
        let leasing = self
            .leasing
            .as_mut()
            .filter(|_| self.settings.consistency.uses_leases())?;
        let (time, key) = (self.host.monotonic(), &fetch.request.key);
        let is_wasted = fetch.request.rule(&self.settings).max_lease == Some(Duration(0))
            || (fetch.requester != Requester::Anonymous && matches!(fetch.turn, Turn::Pass { .. }));
        let terms = match is_wasted {
            true => Terms::Probe,
            false => leasing.reader.terms(fetch.ticket.key_hash(), time)?,
        };
        // Whichever filter of this store gets the notice must find the object, whatever its own rules.
        let partition = key::portable_partition(key).unwrap_or_default();
        let (url, partition) = match Notice::name_of(&key.url) {
            Some(url) if key.extras.is_empty() && url.len() + partition.len() <= MAX_URL => {
                (url, partition)
            }
            _ => (Id(fetch.ticket.key_hash()).to_string(), ""),
        };
        let ask = Ask {
            id: Id(self.host.random()),
            cache: leasing.reader.holder().id(),
            url,
            key: partition.to_owned(),
            terms,
        };
        fetch.asked = Some(Asked {
            id: ask.id,
            terms,
            time,
            asking: leasing.revocations(&self.host).asking(),
        });
        ask.to_field(&leasing.key)
    }

    /// When this returns, every worker's next read sees the change.
    pub(super) fn update_revocations(
        &self,
        change: impl Fn(&mut Revocations),
    ) -> Result<(), Contention> {
        self.host
            .update_record(REVOCATIONS, Revocations::default, change)?;
        self.host.write(REVOCATIONS_STAMP, &[], None);
        Ok(())
    }

    /// Takes the answer out of a response, and says whether there was a field to take.
    pub(super) fn take_lease(&mut self, fetch: &mut Fetch, response: &mut Headers) -> bool {
        let Some(field) = response.get(FIELD) else {
            return false;
        };
        if let Some(asked) = &mut fetch.asked {
            // An answer to another request, which a cache in between has replayed, still shows that the origin grants leases.
            let answer = Answer::parse(field, asked.id).unwrap_or(Answer::Declined);
            asked.asking = asked.asking.answered_by(Answer::service_in(field));
            fetch.lease = Some(Lease::new(answer, asked.terms, asked.time));
        }
        response.remove(FIELD);
        if let (Some(lease), Some(leasing)) = (fetch.lease, &mut self.leasing) {
            leasing.reader.tally.count_lease(lease);
            self.metrics.count(if lease.is_granted() {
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
}
