//! Making room for an entry, and taking it.

use super::ranks::standing_on;
use super::{Index, MAX_VICTIMS};
use crate::config::KIB;
use crate::policy::{Policy, Standing, Worth};
use crate::store::page::{self, Address, Entry, Page, kind};
use crate::store::summary::{Node, Summary};
use crate::store::{Contention, SharedData};
use crate::time::{MINUTE, Millis};

const RESERVATION_TIME: Millis = MINUTE;
/// The tree hears of a small entry only once it is stored, which spares a miss a trip up the tree.
/// Workers that race for the same room can therefore overdraw the budget by one such entry each, until they commit.
const SMALL_BYTES: u64 = 64 * KIB;
const SMALL_SHARE: u64 = 64;

/// Why an entry got no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRoom {
    TooLarge,
    NotAdmitted,
    Contention,
}

impl From<Contention> for NoRoom {
    fn from(_: Contention) -> Self {
        Self::Contention
    }
}

impl<D: SharedData> Index<D> {
    /// Evicts until `bytes` more fit, if the policy prefers this object to each victim. Gives the
    /// standing that the object is to have.
    pub fn admit(
        &mut self,
        address: Address,
        worth: Worth,
        bytes: u64,
        now: Millis,
    ) -> Result<Standing, NoRoom> {
        if u64::from(worth.size).max(bytes) > self.budget() {
            return Err(NoRoom::TooLarge);
        }
        let mut root = self.current_root()?;
        if !(self.policy.hits_only_raise()
            || self.pending_hits.is_empty()
            || self.has_room(root.total(), bytes))
        {
            root = self.rank_hits(now)?;
        }
        let number = self.page_of(address.key);
        let snapshot = self.snapshot(number);
        let previous = snapshot
            .page
            .objects()
            .find(|entry| entry.address == address)
            .copied();
        let remembered = snapshot.page.history(address);
        self.admitted_to = Some(snapshot);
        let unranked =
            previous.and_then(|entry| self.pending_hits.get(&(number, entry.generation)));
        let requests = unranked.map_or(1, |hits| hits.count.saturating_add(1));
        let (scale, mut occasion) = (self.tuning.scale(), self.occasion(worth, now));
        let rank = |policy: &dyn Policy, occasion| match &previous {
            Some(entry) => policy.hit(
                standing_on(scale, entry, policy, occasion),
                requests,
                occasion,
            ),
            None => policy.enter(remembered, occasion),
        };
        let standing = rank(&*self.policy, occasion);
        // A new version takes the place that the old one has earned.
        let contender = previous.is_none().then_some((standing, worth));
        match self.make_room(root, bytes, contender, MAX_VICTIMS) {
            Err(NoRoom::NotAdmitted) if self.policy.remembers() => {
                self.edit(number, |page| page.remember(address, standing.history))?;
                Err(NoRoom::NotAdmitted)
            }
            outcome => {
                occasion.aging = self.aging;
                outcome.map(|()| rank(&*self.policy, occasion))
            }
        }
    }

    /// Evicts at most `limit` objects, until the entries are within the budget.
    pub fn trim(&mut self, limit: usize) -> Result<(), NoRoom> {
        let root = self.current_root()?;
        let outcome = self.make_room(root, 0, None, limit);
        self.publish()?;
        outcome
    }

    fn has_room(&self, totals: Summary, bytes: u64) -> bool {
        let used = u64::saturating_add_signed(totals.bytes, self.unpublished_bytes);
        used.saturating_add(bytes) <= self.budget()
    }

    /// Leaves the last eviction unpublished, for the newcomer's entry to go up the tree with it.
    fn make_room(
        &mut self,
        mut root: Node,
        bytes: u64,
        contender: Option<(Standing, Worth)>,
        limit: usize,
    ) -> Result<(), NoRoom> {
        let mut totals = root.total();
        for _ in 0..limit {
            if self.has_room(totals, bytes) {
                return Ok(());
            }
            let evicted = self.evict_lowest(root, contender);
            if evicted.is_ok() && !self.unpublished.is_empty() && self.has_room(totals, bytes) {
                return Ok(());
            }
            root = self.current_root()?;
            totals = root.total();
            evicted?;
        }
        self.has_room(totals, bytes)
            .then_some(())
            .ok_or(NoRoom::NotAdmitted)
    }

    fn evict_lowest(
        &mut self,
        root: Node,
        contender: Option<(Standing, Worth)>,
    ) -> Result<(), NoRoom> {
        enum Attempt {
            Evicted(Entry),
            Outranked(Entry, Worth),
            /// The tree was behind the page.
            Misled(Summary),
            /// The victim has hits that its rank does not show yet.
            Unranked,
        }
        let protected = root.total().lowest.is_infinite();
        let (expected, scale) = (root.total().lowest_of(protected), self.tuning.scale());
        let number = self
            .tree
            .lowest_page(&self.data, root, protected)
            .ok_or(NoRoom::NotAdmitted)?;
        let pending_hits = std::mem::take(&mut self.pending_hits);
        let attempt = self.edit_with_policy(number, |page, policy| {
            let Some(victim) = page
                .lowest(protected)
                .filter(|victim| victim.standing.rank <= expected)
            else {
                return Attempt::Misled(page.summary());
            };
            match contender {
                _ if pending_hits.contains_key(&(number, victim.generation)) => Attempt::Unranked,
                Some((standing, worth))
                    if victim.scale == scale && !policy.admits(standing, victim.standing) =>
                {
                    Attempt::Outranked(victim, worth)
                }
                _ => {
                    evict(page, victim, policy);
                    Attempt::Evicted(victim)
                }
            }
        });
        self.pending_hits = pending_hits;
        match attempt? {
            Attempt::Unranked => self.write_hits()?,
            Attempt::Evicted(victim) => {
                self.evictions += 1;
                if victim.scale == scale {
                    self.policy
                        .evicted(victim.standing, victim.worth, &mut self.aging);
                }
            }
            Attempt::Misled(summary) => self.unpublished.push((number, summary)),
            Attempt::Outranked(victim, worth) => {
                self.policy.refused(victim.standing, worth, &mut self.aging);
                return Err(NoRoom::NotAdmitted);
            }
        }
        Ok(())
    }

    /// Takes a slot and its share of the budget, which the caller must [`Index::commit`] or cancel.
    pub fn reserve(&mut self, entry: Entry, now: Millis) -> Result<Entry, NoRoom> {
        let scale = self.tuning.scale();
        let draft = Entry {
            kind: kind::RESERVED,
            time: now + RESERVATION_TIME,
            scale,
            ..entry
        };
        let number = self.page_of(entry.address.key);
        let at_hand = self
            .admitted_to
            .take_if(|snapshot| snapshot.number == number);
        let reserved = self.edit_from(at_hand, number, |page, policy| {
            if let Some(victim) = page
                .is_full()
                .then(|| page::lowest(page.objects()))
                .flatten()
            {
                evict(page, victim, policy);
            }
            page.add(draft)
        })?;
        let reserved = reserved.ok_or(NoRoom::NotAdmitted)?;
        if u64::from(entry.charge) > SMALL_BYTES.min(self.budget() / SMALL_SHARE) {
            // Another worker may have taken the room that was made for this entry.
            self.trim(MAX_VICTIMS)
                .inspect_err(|_| self.cancel(&reserved))?;
        }
        Ok(reserved)
    }

    /// Replaces a reservation with `entry`, if it still stands and `accept` agrees.
    pub fn commit<E>(
        &mut self,
        entry: Entry,
        mut accept: impl FnMut(&mut Page) -> Result<(), E>,
    ) -> Result<Result<(), E>, Contention> {
        let outcome = self.edit(self.page_of(entry.address.key), |page| {
            page.generation_mut(entry.generation).ok_or(Contention)?;
            if let Err(refusal) = accept(page) {
                return Ok(Err(refusal));
            }
            *page.generation_mut(entry.generation).ok_or(Contention)? = entry;
            page.forget(entry.address);
            // Copies of other variants remember which there were.
            let is_sibling = |other: &Entry| {
                other.generation != entry.generation && other.address.same_resource(entry.address)
            };
            let has_siblings = page.objects().any(is_sibling);
            page.outdates_copies |= has_siblings;
            Ok(Ok(()))
        });
        if !matches!(outcome, Ok(Ok(Ok(())))) {
            self.cancel(&entry);
        }
        // A body's object follows it. That stands whether or not the tree has heard of it yet.
        if entry.kind == kind::OBJECT {
            let _ = self.trim(MAX_VICTIMS);
        }
        outcome?
    }

    fn cancel(&mut self, reserved: &Entry) {
        let lapsed = self.edit(self.page_of(reserved.address.key), |page| {
            let lapsed = page
                .entries
                .iter()
                .all(|entry| entry.position != reserved.position);
            page.remove(|entry| entry.generation == reserved.generation);
            lapsed
        });
        if lapsed == Ok(true) {
            self.data.write(self.slot_of(reserved), &[], None);
        }
        let _ = self.publish();
    }
}

fn evict(page: &mut Page, victim: Entry, policy: &dyn Policy) {
    page.remove(|entry| entry.generation == victim.generation);
    if policy.remembers() {
        page.remember(victim.address, victim.standing.history);
    }
}
