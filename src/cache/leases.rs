//! One worker's view of the leases that its store holds: whether they vouch for an object, and how
//! a fetch asks for one.

use super::key;
use super::notes::{Found, freshness_of};
use crate::config::{Consistency, Cost, Settings};
use crate::consistency::{
    self, Ask, Asking, FieldKey, Holder, Id, Lease, MAX_URL, Notice, Reader, Revocations, Terms,
    Verdict,
};
use crate::http::directives::RequestDirectives;
use crate::http::freshness::Reuse;
use crate::proxy::{Host, link};
use crate::store::{self, Contention, Key, Place, Ticket};
use crate::time::Millis;

/// A module of the first release may still be draining on the same store. It would misapply this one's
/// notices, so each holds its leases under a record, and thus an id, of its own.
pub const RECORD: &str = "holder-2";
const REVOCATIONS: &str = "revocations";
/// Written after [`REVOCATIONS`], which is too large to read on every hit.
const REVOCATIONS_STAMP: Place = Place::Stamp(u8::MAX);

pub struct Leases {
    pub reader: Reader,
    consistency: Consistency,
    cost: Cost,
    key: FieldKey,
    /// The monotonic time of the lookup in progress.
    clock: Millis,
    revocations: Revocations,
    revocations_stamp: Option<store::Version>,
}

/// A request for a lease, as its answer must be matched with it.
#[derive(Clone, Copy)]
pub struct Asked {
    pub id: Id,
    pub terms: Terms,
    pub time: Millis,
    pub asking: Asking,
}

/// The verdict of a cache that hears of no revocations, though earlier settings may have left it leases.
pub fn verdict_without_leases(found: Option<&Found>) -> Verdict {
    let lease = found.and_then(|found| found.object.head.notes.lease);
    if lease.is_some_and(Lease::is_granted) {
        Verdict::Validate
    } else {
        Verdict::Unleased
    }
}

/// When this returns, every worker's next read sees the change.
pub fn update_revocations(
    host: &impl Host,
    change: impl Fn(&mut Revocations),
) -> Result<(), Contention> {
    host.update_record(REVOCATIONS, Revocations::default, change)?;
    host.write(REVOCATIONS_STAMP, &[], None);
    Ok(())
}

impl Leases {
    /// Learns the name under which this process holds leases. None if the settings have no use for one.
    pub fn join(host: &impl Host, settings: &Settings) -> Result<Option<Self>, Contention> {
        if settings.sidecar.is_none() && settings.consistency == Consistency::Ttl {
            return Ok(None);
        }
        let founded = || Holder::new(Id(host.random()));
        let mut reader = Reader::new(settings.consistency, &settings.leases);
        reader.observe(host.update_record(RECORD, founded, |_| {})?.0);
        Ok(Some(Self {
            reader,
            consistency: settings.consistency,
            cost: settings.gdsp.cost,
            key: link::field_key(settings),
            clock: 0,
            revocations: Revocations::default(),
            revocations_stamp: None,
        }))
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

    /// Call before each lookup: a volume lease vouches only for what is looked up after it was read.
    pub fn prepare_verdict(&mut self, host: &impl Host) {
        if !self.consistency.uses_leases() {
            return;
        }
        self.clock = host.monotonic();
        if !self.reader.holder().volume().holds(self.clock)
            && let Some(holder) = host.record(RECORD)
        {
            self.reader.observe(holder);
        }
    }

    pub fn verdict(
        &mut self,
        host: &impl Host,
        directives: &RequestDirectives,
        found: Option<&Found>,
        ticket: &Ticket,
        now: Millis,
    ) -> Verdict {
        let facts = found.map(|found| self.facts_of(found, directives, now));
        let verdict = self
            .reader
            .read(ticket.key_hash(), facts.as_ref(), self.clock);
        if self.consistency.uses_leases()
            && found.is_some_and(|found| self.is_void(host, found, verdict))
        {
            return Verdict::Validate;
        }
        verdict
    }

    fn facts_of(
        &self,
        found: &Found,
        directives: &RequestDirectives,
        now: Millis,
    ) -> consistency::Found {
        let freshness = freshness_of(found);
        let worth = found.worth();
        let cost = match self.cost {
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
    }

    fn is_void(&mut self, host: &impl Host, found: &Found, verdict: Verdict) -> bool {
        let notes = &found.object.head.notes;
        let is_strict = self.consistency == Consistency::Invalidate;
        match notes.provenance.and_then(|provenance| provenance.asking) {
            // Nothing is known of its origin, which may grant leases and confirm writes.
            None => is_strict || verdict == Verdict::Leased,
            // A revocation is a soft purge, but opens no stale window.
            Some(_) if notes.lease.is_some() && found.stale_since().is_some() => true,
            Some(asking) if verdict == Verdict::Leased => {
                self.revocations(host).have_voided(asking)
            }
            Some(asking) => is_strict && self.revocations(host).have_newcomer_since(asking),
        }
    }

    /// The `Cache-Lease` field for a fetch, if it is to have one. If a lease `is_wasted` on it, the
    /// field only finds out whether the origin grants any.
    pub fn ask(
        &mut self,
        host: &impl Host,
        key: &Key,
        ticket: &Ticket,
        is_wasted: bool,
    ) -> Option<(Asked, String)> {
        if !self.consistency.uses_leases() {
            return None;
        }
        let time = host.monotonic();
        let terms = if is_wasted {
            Terms::Probe
        } else {
            self.reader.terms(ticket.key_hash(), time)?
        };
        // Whichever filter of this store gets the notice must find the object, whatever its own rules.
        let partition = key::portable_partition(key).unwrap_or_default();
        let (url, partition) = match Notice::name_of(&key.url) {
            Some(url) if key.extras.is_empty() && url.len() + partition.len() <= MAX_URL => {
                (url, partition)
            }
            _ => (Id(ticket.key_hash()).to_string(), ""),
        };
        let ask = Ask {
            id: Id(host.random()),
            cache: self.reader.holder().id(),
            url,
            key: partition.to_owned(),
            terms,
        };
        let asked = Asked {
            id: ask.id,
            terms,
            time,
            asking: self.revocations(host).asking(),
        };
        Some((asked, ask.to_field(&self.key)?))
    }
}
