//! Finding the object for a request.

use std::rc::Rc;

use super::bans::Fate;
use super::copies::Copy;
use super::index::Snapshot;
use super::object::{of_generation, shared_body, split_head};
use super::page::{MarkKind, Page, kind};
use super::{
    Address, Entry, Found, Head, Key, Notes, Object, Proof, Sha256, SharedData, Store, Ticket,
    Version,
};
use crate::http::{Headers, Url};
use crate::time::Millis;

/// How often a lookup starts over because an entry's slot was no longer its own.
const RESTARTS: usize = 3;

/// An entry has no object any more: it was replaced or banned, or its writer died.
struct Dead(Entry);

impl<D: SharedData, N: Notes> Store<D, N> {
    /// A lookup that this worker's own copy answers costs one read of an empty value.
    pub fn lookup(&mut self, key: &Key, request: &Headers) -> (Option<Found<N>>, Ticket) {
        self.looked_at = None;
        let resource = self.address(key);
        let number = self.index.page_of(resource.key);
        let suits = |head: &Head<N>| head.key == *key && head.selector.matches(request);
        let mut stamp = None;
        if let Some(copy) = self
            .copies
            .of(resource)
            .iter()
            .find(|copy| suits(&copy.found.object.head))
        {
            stamp = Some(self.index.stamp(number));
            if stamp == copy.found.stamp {
                return (Some(copy.found.clone()), copy.ticket);
            }
        }
        self.look_in_page(key, request, resource, stamp)
    }

    /// What the proof's lookup would find now, if that has not changed.
    pub fn confirm(&self, proof: &Proof<N>) -> Option<Found<N>> {
        let stamp = self
            .index
            .stamp(self.index.page_of(proof.entry.address.key));
        let object = proof.object.upgrade().filter(|_| stamp == proof.stamp)?;
        Some(Found {
            object,
            entry: proof.entry,
            stamp: Some(stamp),
        })
    }

    /// A ticket for storing a response that no lookup asked for.
    pub fn ticket(&mut self, key: &Key) -> Ticket {
        let (snapshot, ticket) = self.read_page(self.address(key));
        self.looked_at = Some(snapshot);
        ticket
    }

    /// A ticket for a URL to which no rule adds anything, if no route has stored it or is fetching it.
    /// Also tells whether its responses could not be stored lately.
    pub(crate) fn vacancy(&mut self, url: &Url, now: Millis) -> Option<(Ticket, bool)> {
        let key = self.plain_key_hash(url);
        let (Snapshot { page, .. }, ticket) = self.read_page(Address {
            key,
            ..Address::default()
        });
        let has = |kind| {
            page.marks
                .iter()
                .any(|mark| mark.is(kind, key) && now < mark.value)
        };
        let is_taken = page.objects().any(|entry| entry.address.key == key) || has(MarkKind::Claim);
        (!is_taken).then(|| (ticket, has(MarkKind::Pass)))
    }

    /// A ticket of [`Store::vacancy`], for one key of its URL.
    pub(crate) fn narrow(&self, ticket: Ticket, key: &Key) -> Ticket {
        Ticket {
            address: self.address(key),
            ..ticket
        }
    }

    fn read_page(&mut self, address: Address) -> (Snapshot, Ticket) {
        self.bans.refresh(&self.index.data);
        let snapshot = self.index.snapshot(self.index.page_of(address.key));
        let page = &snapshot.page;
        let ticket = Ticket {
            address,
            page_version: page.version,
            ban: self.bans.latest(),
            signature: page.signature(address),
        };
        (snapshot, ticket)
    }

    fn look_in_page(
        &mut self,
        key: &Key,
        request: &Headers,
        resource: Address,
        stamp: Option<Version>,
    ) -> (Option<Found<N>>, Ticket) {
        for _ in 0..RESTARTS {
            let (snapshot, mut ticket) = self.read_page(resource);
            let page = &snapshot.page;
            let is_listed = |generation| page.objects().any(|entry| entry.generation == generation);
            self.copies.retain(resource, is_listed);
            let chosen = self.choose_variant(page, key, request, &mut ticket.address);
            self.looked_at = chosen.is_ok().then_some(snapshot);
            match chosen {
                Ok(None) => return (None, ticket),
                Ok(Some(found)) => {
                    let found = Found { stamp, ..found };
                    let copy = Copy {
                        found: found.clone(),
                        ticket,
                    };
                    self.copies.keep(copy, self.index.tuning().capacity);
                    return (Some(found), ticket);
                }
                Err(Dead(entry)) => self.index.remove(&entry),
            }
        }
        (None, self.read_page(resource).1)
    }

    /// Also narrows `wanted` to the variant that the request needs.
    fn choose_variant(
        &mut self,
        page: &Page,
        key: &Key,
        request: &Headers,
        wanted: &mut Address,
    ) -> Result<Option<Found<N>>, Dead> {
        // All variants vary on the same fields, so any one of them tells which to look for.
        let Some(mut entry) = page
            .objects()
            .copied()
            .find(|entry| entry.address.same_resource(*wanted))
        else {
            return Ok(None);
        };
        if entry.address.varies_on != 0 {
            let selector = match self.copies.of_generation(*wanted, entry.generation) {
                Some(object) => object.head.selector.for_request(request),
                None => self
                    .read_head(&entry)
                    .ok_or(Dead(entry))?
                    .0
                    .selector
                    .for_request(request),
            };
            *wanted = self.variant_address(*wanted, &selector);
            match page.objects().find(|entry| entry.address == *wanted) {
                Some(variant) => entry = *variant,
                None => return Ok(None),
            }
        }
        let copy = self.copies.of_generation(*wanted, entry.generation);
        let object = copy
            .or_else(|| self.read_object(&entry))
            .ok_or(Dead(entry))?;
        if object.head.key != *key || !object.head.selector.matches(request) {
            return Ok(None);
        }
        match self.bans.fate(entry.ban, &key.url, &object.head.tags) {
            Fate::Gone => return Err(Dead(entry)),
            fate => entry.stale_since = fate.stale_since(entry.stale_since),
        }
        Ok(Some(Found {
            object,
            entry,
            stamp: None,
        }))
    }

    fn read_slot(&self, entry: &Entry) -> Option<Vec<u8>> {
        of_generation(
            self.index.data.read(self.index.slot_of(entry)).0,
            entry.generation,
        )
    }

    pub(super) fn read_head(&self, entry: &Entry) -> Option<(Head<N>, Vec<u8>)> {
        split_head(self.read_slot(entry)?)
    }

    fn read_object(&self, entry: &Entry) -> Option<Rc<Object<N>>> {
        let (head, own_body) = self.read_head(entry)?;
        let body = match &head.digest {
            Some(digest) if entry.body != 0 => self.body(digest)?,
            _ => own_body,
        };
        Some(Rc::new(Object {
            head,
            body: Rc::new(body),
        }))
    }

    /// The shared body with this digest, whichever objects it belongs to.
    pub fn body(&self, digest: &Sha256) -> Option<Vec<u8>> {
        let key = self.body_key(digest);
        let page = self.index.page(self.index.page_of(key));
        let entry = page
            .entries
            .iter()
            .find(|entry| entry.kind == kind::BODY && entry.address.key == key)?;
        shared_body(self.read_slot(entry)?, digest)
    }

    /// Removes this very object, and not a newer version of it.
    pub fn remove(&mut self, found: &Found<N>) {
        self.index.remove(&found.entry);
    }
}
