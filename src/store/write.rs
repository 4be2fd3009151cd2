//! Storing responses, and purging them.

use std::rc::Rc;

use super::bans::Fate;
use super::claims::{Claim, Queue, end_claim};
use super::index::NoRoom;
use super::object::head_suffix;
use super::page::{self, MarkKind, Page, kind};
use super::{
    Address, Contention, Doubt, ENTRY_OVERHEAD, Entry, Head, Notes, Sha256, SharedData, Store,
    Ticket,
};
use crate::http::{Purge, Reason, Url};
use crate::policy::Worth;
use crate::time::Millis;

/// A smaller body is not worth the second entry that sharing it takes, unless that saves a download.
pub const SHARED_BODY_MIN: usize = 2048;
const GENERATION_BYTES: usize = size_of::<u32>();

/// A response to store, and the circumstances of its fetch.
pub struct Fetched<N> {
    pub head: Head<N>,
    pub body: Rc<Vec<u8>>,
    pub ticket: Ticket,
    pub requested: Millis,
    pub max_variants: u8,
}

#[derive(Debug, Default)]
pub struct Stored {
    /// The body was held already, for this or another object.
    pub body_was_held: bool,
    /// The queues of the workers that wait for this key.
    pub waiting: Vec<Queue>,
}

impl From<NoRoom> for Reason {
    fn from(refusal: NoRoom) -> Self {
        match refusal {
            NoRoom::TooLarge => Self::TooLarge,
            NoRoom::NotAdmitted => Self::NotAdmitted,
            NoRoom::Contention => Self::Contention,
        }
    }
}

impl From<Contention> for Reason {
    fn from(_: Contention) -> Self {
        Self::Contention
    }
}

fn charge(contents: usize) -> u32 {
    u32::try_from(contents + GENERATION_BYTES)
        .unwrap_or(u32::MAX)
        .saturating_add(ENTRY_OVERHEAD)
}

/// What an object is charged when it shares its body with no other.
pub fn charge_for(body: u64, head: u64) -> u64 {
    let second_entry = if body >= SHARED_BODY_MIN as u64 {
        charge(size_of::<Sha256>())
    } else {
        0
    };
    body.saturating_add(head + u64::from(charge(0) + second_entry))
}

impl<D: SharedData, N: Notes> Store<D, N> {
    /// Stores a response, and if that succeeds ends the claim on its fetch.
    pub fn put(
        &mut self,
        fetched: Fetched<N>,
        claim: Option<Claim>,
        now: Millis,
    ) -> Result<Stored, Reason> {
        let Fetched {
            head,
            mut body,
            ticket,
            requested,
            max_variants,
        } = fetched;
        self.bans.refresh(&self.index.data);
        if self.bans.fate(ticket.ban, &head.key.url, &head.tags) != Fate::Spared {
            return Err(Reason::Purged);
        }
        let suffix = head_suffix(&head).ok_or(Reason::HeadersTooLarge)?;
        let digest = head.digest;
        let body_key = digest.map_or(0, |digest| self.body_key(&digest));
        let (own_charge, body_charge) = match digest {
            Some(digest) => (charge(suffix.len()), charge(body.len() + digest.len())),
            None => (charge(body.len() + suffix.len()), 0),
        };
        let mut entry = Entry {
            address: self.variant_address(ticket.address, &head.selector),
            charge: own_charge,
            worth: Worth {
                size: own_charge.saturating_add(body_charge),
                fetch_time: now.saturating_sub(requested).try_into().unwrap_or(u16::MAX),
            },
            ban: self.bans.latest(),
            ..Entry::default()
        };

        let body_was_held = digest.is_some() && self.acquire_body(body_key)?;
        entry.body = if body_was_held { body_key } else { 0 };
        let needed = if body_was_held {
            own_charge
        } else {
            entry.worth.size
        };
        let mut waiting = Vec::new();
        let mut attempt = || {
            entry.standing = self
                .index
                .admit(entry.address, entry.worth, needed.into(), now)?;
            if let Some(digest) = digest.filter(|_| !body_was_held) {
                self.add_body(&mut body, &digest, body_charge, now)?;
                entry.body = body_key;
            }
            let reserved = self.index.reserve(entry, now)?;
            let own_body = if digest.is_some() {
                &mut Rc::default()
            } else {
                &mut body
            };
            self.write_slot(&reserved, own_body, &suffix);
            let object = Entry {
                kind: kind::OBJECT,
                time: requested,
                ..reserved
            };
            self.index.commit(object, |page| {
                make_way(page, &object, &ticket, max_variants)?;
                let key = object.address.key;
                page.marks.retain(|mark| !mark.is(MarkKind::Pass, key));
                waiting = end_claim(page, key, claim);
                Ok(())
            })?
        };
        match attempt() {
            Ok(()) => Ok(Stored {
                body_was_held,
                waiting,
            }),
            Err(reason) => {
                self.index.release_body(entry.body);
                let _ = self.index.publish();
                Err(reason)
            }
        }
    }

    /// Adds a use to a shared body, if it is there.
    fn acquire_body(&mut self, key: u64) -> Result<bool, Contention> {
        self.index
            .edit(self.index.page_of(key), |page| acquire(page, key))
    }

    /// Stores a shared body, with one use.
    fn add_body(
        &mut self,
        body: &mut Rc<Vec<u8>>,
        digest: &Sha256,
        charge: u32,
        now: Millis,
    ) -> Result<(), Reason> {
        let key = self.body_key(digest);
        let address = Address {
            key,
            ..Address::default()
        };
        let reserved = self.index.reserve(
            Entry {
                address,
                charge,
                ..Entry::default()
            },
            now,
        )?;
        self.write_slot(&reserved, body, digest);
        // If another worker has stored the same body meanwhile, that one gets the use.
        let is_first = |page: &mut Page| if acquire(page, key) { Err(()) } else { Ok(()) };
        let _either_way = self.index.commit(
            Entry {
                kind: kind::BODY,
                body: 1,
                ..reserved
            },
            is_first,
        )?;
        Ok(())
    }

    fn write_slot(&self, reserved: &Entry, body: &mut Rc<Vec<u8>>, suffix: &[u8]) {
        let contents = Rc::make_mut(body);
        let length = contents.len();
        contents.reserve_exact(suffix.len() + GENERATION_BYTES);
        contents.extend_from_slice(suffix);
        contents.extend_from_slice(&reserved.generation.to_le_bytes());
        self.index
            .data
            .write(self.index.slot_of(reserved), contents, None);
        contents.truncate(length);
    }

    /// Purges every variant of a URL to which no rule adds anything, and every fetch of it under way.
    pub fn invalidate(&mut self, url: &Url, soft: bool, now: Millis) -> Result<(), Contention> {
        let fate = if soft {
            Fate::StaleSince(now)
        } else {
            Fate::Gone
        };
        self.invalidate_as(self.plain_key_hash(url), fate)
    }

    /// Like a soft [`Store::invalidate`], for the objects that have this [`Ticket::key_hash`].
    pub(crate) fn expire(&mut self, key: u64, now: Millis) -> Result<(), Contention> {
        self.invalidate_as(key, Fate::StaleSince(now))
    }

    /// Like [`Store::invalidate`], but the objects stay, and are validated before their next use.
    pub(crate) fn doubt_url(&mut self, url: &Url) -> Result<(), Contention> {
        self.invalidate_as(self.plain_key_hash(url), Fate::Doubted)
    }

    /// Has every variant of a resource validated before its next use. No fetch of one that began
    /// before `since` can replace it.
    pub(crate) fn doubt_resource(
        &mut self,
        ticket: &Ticket,
        since: Millis,
    ) -> Result<(), Contention> {
        let address = ticket.address;
        self.index.edit(self.index.page_of(address.key), |page| {
            for entry in &mut page.entries {
                if entry.kind == kind::OBJECT && entry.address.same_resource(address) {
                    entry.stale_since = Fate::Doubted.stale_since(entry.stale_since);
                    entry.time = since.max(entry.time);
                    page.outdates_copies = true;
                }
            }
        })
    }

    fn invalidate_as(&mut self, key: u64, fate: Fate) -> Result<(), Contention> {
        self.index.edit(self.index.page_of(key), |page| {
            let is_covered = |entry: &Entry| entry.kind == kind::OBJECT && entry.address.key == key;
            if fate == Fate::Gone {
                page.remove(is_covered);
            }
            for entry in page.entries.iter_mut().filter(|entry| is_covered(entry)) {
                entry.stale_since = fate.stale_since(entry.stale_since);
            }
            page.force_mark(MarkKind::Invalidation, key, 0, page.next_version());
            page.outdates_copies = true;
        })?;
        let _ = self.index.publish();
        Ok(())
    }

    /// Purges anything, and every fetch of it under way.
    pub fn ban(&mut self, purge: &Purge, now: Millis) -> Result<(), Contention> {
        self.bans.add(&self.index.data, purge, now)
    }

    /// Like [`Store::ban`], but the objects stay, and are validated before their next use.
    pub(crate) fn doubt(&mut self, doubt: Doubt) -> Result<(), Contention> {
        self.bans.doubt(&self.index.data, doubt)
    }
}

fn acquire(page: &mut Page, key: u64) -> bool {
    let body = page.body_mut(key);
    body.map(|body| (body.body, body.strikes) = (u64::saturating_add(body.body, 1), 0))
        .is_some()
}

/// Removes what `object` replaces, unless a purge or a later fetch has overtaken it.
fn make_way(
    page: &mut Page,
    object: &Entry,
    ticket: &Ticket,
    max_variants: u8,
) -> Result<(), Reason> {
    let address = object.address;
    if page.invalidated_since(address.key, ticket.page_version) {
        return Err(Reason::Purged);
    }
    let is_sibling =
        |entry: &Entry| entry.kind == kind::OBJECT && entry.address.same_resource(address);
    let is_replaced = |entry: &Entry| {
        is_sibling(entry)
            && (entry.address == address || entry.address.varies_on != address.varies_on)
    };
    if page
        .entries
        .iter()
        .any(|entry| is_replaced(entry) && entry.time > object.time)
    {
        return Err(Reason::Superseded);
    }
    page.remove(is_replaced);
    while page
        .entries
        .iter()
        .filter(|entry| is_sibling(entry))
        .count()
        >= usize::from(max_variants.max(1))
    {
        let least = page::lowest(page.entries.iter().filter(|entry| is_sibling(entry)));
        page.remove(|entry| least.is_none_or(|least| least.generation == entry.generation));
    }
    Ok(())
}
