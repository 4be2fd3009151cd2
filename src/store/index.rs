//! The index: which entries there are, what they cost, and which is evicted next.
//!
//! Every change is one compare-and-swap on one page. A slot is written only under a reservation that
//! lapses, and is emptied before its entry is removed, so a worker may die between any two writes.

use rustc_hash::FxHashMap;

use super::page::{self, Address, Entry, Page, kind};
use super::shared::ATTEMPTS;
use super::summary::{Node, Summary, Tree};
use super::{Contention, Place, SharedData, Version};
use crate::policy::{Aging, Moment, Occasion, Policy, Standing, Tuning, Worth};
use crate::time::{MINUTE, Millis};

/// What Envoy spends on one key of shared data, beside its value.
const KEY_OVERHEAD: u32 = 160;
/// What each entry is charged beside the contents of its slot.
pub const ENTRY_OVERHEAD: u32 = KEY_OVERHEAD + size_of::<Entry>() as u32;
/// What is set aside for each page: its key, header, summary, ghosts and a few marks.
const PAGE_OVERHEAD: u64 = 400;
const BYTES_PER_PAGE: u64 = 32 * 1024;
/// A worker's own copies of objects are checked against one of this many stamps.
pub const STAMPS: u8 = 64;
/// The most evictions for one newcomer, which bounds how long it holds up a worker.
const MAX_VICTIMS: usize = 2048;
/// Hits on this many different objects are written out without waiting for a tick.
const MAX_PENDING_HITS: usize = 4096;
const RESERVATION_TIME: Millis = MINUTE;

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

/// Whether the index itself counts against the capacity. Research simulators leave it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Overhead {
    Counted,
    SetAside,
}

#[derive(Clone, Copy)]
struct Hits {
    count: u32,
    last: Moment,
}

/// One worker's handle on the shared index.
pub struct Index<D> {
    pub(super) data: D,
    pub(super) pages: u32,
    tree: Tree,
    overhead: Overhead,
    tuning: Tuning,
    policy: Box<dyn Policy>,
    aging: Aging,
    last_moment: Moment,
    /// By page and generation.
    pending_hits: FxHashMap<(u16, u32), Hits>,
    unpublished: Vec<(u16, Summary)>,
    /// This worker's, since they were last taken.
    pub evictions: u64,
}

/// How many pages suit a capacity.
pub fn pages_for(capacity: u64) -> u32 {
    (capacity / BYTES_PER_PAGE)
        .clamp(16, 1 << 16)
        .next_power_of_two() as u32
}

impl<D: SharedData> Index<D> {
    pub fn new(data: D, pages: u32, tuning: Tuning, overhead: Overhead) -> Self {
        Self {
            data,
            pages,
            tree: Tree::new(pages),
            overhead,
            tuning,
            policy: tuning.build(),
            aging: Aging::default(),
            last_moment: 0.0,
            pending_hits: FxHashMap::default(),
            unpublished: Vec::new(),
            evictions: 0,
        }
    }

    pub fn tuning(&self) -> Tuning {
        self.tuning
    }

    pub fn retune(&mut self, tuning: Tuning) {
        (self.tuning, self.policy) = (tuning, tuning.build());
    }

    /// What the pages are charged. The cap matters only after the capacity has been cut.
    pub fn fixed_charge(&self) -> u64 {
        match self.overhead {
            Overhead::Counted => {
                (u64::from(self.pages) * PAGE_OVERHEAD).min(self.tuning.capacity / 8)
            }
            Overhead::SetAside => 0,
        }
    }

    /// The bytes that entries may take.
    pub fn budget(&self) -> u64 {
        self.tuning.capacity - self.fixed_charge()
    }

    pub fn totals(&self) -> Summary {
        self.tree.root(&self.data).total()
    }

    pub fn page_of(&self, key: u64) -> u16 {
        (key & u64::from(self.pages - 1)) as u16
    }

    pub fn page(&self, number: u16) -> Page {
        Page::decode(&self.data.read(Place::Page(number)).0)
    }

    pub fn find(&self, address: Address) -> Option<Entry> {
        page::find(
            &self.data.read(Place::Page(self.page_of(address.key))).0,
            address,
        )
    }

    /// Removes this very entry, and not a newer one for its key.
    pub fn remove(&mut self, doomed: &Entry) {
        let number = self.page_of(doomed.address.key);
        let _ = self.edit(number, |page| {
            page.remove(|entry| entry.generation == doomed.generation)
        });
        let _ = self.publish();
    }

    pub fn slot_of(&self, entry: &Entry) -> Place {
        Place::Slot(self.page_of(entry.address.key), entry.position)
    }

    /// Changes after every change to the page that outdates workers' copies.
    pub fn stamp(&self, page: u16) -> Version {
        self.data.read(stamp_of(page)).1
    }

    /// Changes a page atomically. `change` may run several times. [`Index::publish`] must follow.
    pub fn edit<T>(
        &mut self,
        number: u16,
        mut change: impl FnMut(&mut Page) -> T,
    ) -> Result<T, Contention> {
        self.edit_with_policy(number, |page, _| change(page))
    }

    fn edit_with_policy<T>(
        &mut self,
        number: u16,
        mut change: impl FnMut(&mut Page, &dyn Policy) -> T,
    ) -> Result<T, Contention> {
        for _ in 0..ATTEMPTS {
            let (before, version) = self.data.read(Place::Page(number));
            let mut page = Page::decode(&before);
            let summary = page.summary();
            let outcome = change(&mut page, &*self.policy);
            let Some(after) = page.encode_if_changed(&before) else {
                return Ok(outcome);
            };
            for entry in &page.removed {
                self.data
                    .write(Place::Slot(number, entry.position), &[], None);
            }
            if self.data.write(Place::Page(number), &after, Some(version)) {
                self.follow_up(number, &page, summary);
                return Ok(outcome);
            }
        }
        Err(Contention)
    }

    fn follow_up(&mut self, number: u16, page: &Page, before: Summary) {
        if page.outdates_copies {
            self.data.write(stamp_of(number), &[], None);
        }
        let summary = page.summary();
        if !summary.says_the_same(before) {
            self.unpublished.push((number, summary));
        }
        for entry in page
            .removed
            .iter()
            .filter(|entry| entry.kind == kind::OBJECT)
        {
            self.release_body(entry.body);
        }
    }

    /// Gives up one use of a shared body. If that fails, the sweep finds the body unused.
    pub fn release_body(&mut self, key: u64) {
        if key == 0 {
            return;
        }
        let _ = self.edit(self.page_of(key), |page| {
            if let Some(body) = page.body_mut(key) {
                body.body = u64::saturating_sub(body.body, 1);
            }
            page.remove(|entry| entry.kind == kind::BODY && entry.body == 0);
        });
    }

    /// Has the next [`Index::publish`] copy a page's summary, in case its writer died first.
    pub fn republish(&mut self, number: u16, page: &Page) {
        self.unpublished.push((number, page.summary()));
    }

    /// Brings the tree up to date with this worker's edits.
    pub fn publish(&mut self) -> Result<(), Contention> {
        if self.unpublished.is_empty() {
            Ok(())
        } else {
            self.current_root().map(drop)
        }
    }

    fn current_root(&mut self) -> Result<Node, Contention> {
        let root = self
            .tree
            .publish(&self.data, &mut self.unpublished, self.aging);
        self.unpublished.clear();
        self.aging = root.as_ref().map_or(self.aging, Node::aging);
        root
    }

    fn moment(&mut self, now: Millis) -> Moment {
        self.last_moment = (now as f64).max(self.last_moment + 1.0 / 1024.0);
        self.last_moment
    }

    fn occasion(&mut self, worth: Worth, now: Millis) -> Occasion {
        Occasion {
            worth,
            moment: self.moment(now),
            aging: self.aging,
        }
    }

    /// Counts a hit in this worker's memory only.
    pub fn note_hit(&mut self, entry: &Entry, now: Millis) {
        let last = self.moment(now);
        let at = (self.page_of(entry.address.key), entry.generation);
        let hits = self
            .pending_hits
            .entry(at)
            .or_insert(Hits { count: 0, last });
        *hits = Hits {
            count: hits.count.saturating_add(1),
            last,
        };
        if self.pending_hits.len() >= MAX_PENDING_HITS {
            let _ = self.flush_hits(now);
        }
    }

    /// Ranks the objects that have been hit since the last call.
    pub fn flush_hits(&mut self, now: Millis) -> Result<(), Contention> {
        if self.pending_hits.is_empty() {
            return Ok(());
        }
        self.current_root()?;
        self.rank_hits(now).map(drop)
    }

    /// Like [`Index::flush_hits`], for when the root has just been read.
    fn rank_hits(&mut self, now: Millis) -> Result<Node, Contention> {
        let mut pending: Vec<_> = self.pending_hits.drain().collect();
        pending.sort_unstable_by_key(|&(at, _)| at);
        let (aging, scale) = (self.aging, self.tuning.scale());
        for run in pending.chunk_by(|a, b| a.0.0 == b.0.0) {
            let number = run.first().map_or(0, |&((number, _), _)| number);
            self.edit_with_policy(number, |page, policy| {
                for &((_, generation), hits) in run {
                    if let Some(entry) = page.generation_mut(generation) {
                        let occasion = Occasion {
                            worth: entry.worth,
                            moment: hits.last,
                            aging,
                        };
                        let standing = standing_on(scale, entry, policy, occasion);
                        (entry.standing, entry.scale) =
                            (policy.hit(standing, hits.count, occasion), scale);
                    }
                }
            })?;
        }
        self.limit_protected(now)
    }

    fn limit_protected(&mut self, now: Millis) -> Result<Node, Contention> {
        let mut root = self.current_root()?;
        for _ in 0..MAX_VICTIMS {
            let excess = root.total().protected_bytes > self.policy.protected_limit();
            let Some(number) = excess
                .then(|| self.tree.lowest_page(&self.data, &root, true))
                .flatten()
            else {
                break;
            };
            let occasion = self.occasion(Worth::default(), now);
            let summary = self.edit_with_policy(number, |page, policy| {
                let lowest = page
                    .lowest(true)
                    .and_then(|lowest| page.generation_mut(lowest.generation));
                let Some(entry) = lowest else {
                    return Some(page.summary());
                };
                entry.standing = policy.enter(
                    None,
                    Occasion {
                        worth: entry.worth,
                        ..occasion
                    },
                );
                None
            })?;
            self.unpublished
                .extend(summary.map(|summary| (number, summary)));
            root = self.current_root()?;
        }
        Ok(root)
    }

    /// Ranks anew the objects of a page that another policy ranked.
    pub fn rescale(&mut self, number: u16, now: Millis) -> Result<(), Contention> {
        let (occasion, scale) = (self.occasion(Worth::default(), now), self.tuning.scale());
        self.edit_with_policy(number, |page, policy| {
            for entry in page
                .entries
                .iter_mut()
                .filter(|entry| entry.kind == kind::OBJECT)
            {
                let occasion = Occasion {
                    worth: entry.worth,
                    ..occasion
                };
                (entry.standing, entry.scale) =
                    (standing_on(scale, entry, policy, occasion), scale);
            }
        })
    }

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
        if u64::saturating_add(root.total().bytes, bytes) > self.budget()
            && !self.pending_hits.is_empty()
        {
            root = self.rank_hits(now)?;
        }
        let number = self.page_of(address.key);
        let mut page = self.page(number);
        let previous = page
            .objects()
            .find(|entry| entry.address == address)
            .copied();
        let remembered = page.recall(address);
        let (scale, mut occasion) = (self.tuning.scale(), self.occasion(worth, now));
        let rank = |policy: &dyn Policy, occasion| match &previous {
            Some(entry) => policy.hit(standing_on(scale, entry, policy, occasion), 1, occasion),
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
        self.make_room(root, 0, None, limit)
    }

    fn make_room(
        &mut self,
        mut root: Node,
        bytes: u64,
        contender: Option<(Standing, Worth)>,
        limit: usize,
    ) -> Result<(), NoRoom> {
        for _ in 0..limit {
            if u64::saturating_add(root.total().bytes, bytes) <= self.budget() {
                return Ok(());
            }
            let evicted = self.evict_lowest(&root, contender);
            root = self.current_root()?;
            evicted?;
        }
        Err(NoRoom::NotAdmitted)
    }

    fn evict_lowest(
        &mut self,
        root: &Node,
        contender: Option<(Standing, Worth)>,
    ) -> Result<(), NoRoom> {
        enum Attempt {
            Evicted(Entry),
            Outranked(Entry, Worth),
            /// The tree was behind the page.
            Misled(Summary),
        }
        let protected = root.total().lowest.is_infinite();
        let number = self
            .tree
            .lowest_page(&self.data, root, protected)
            .ok_or(NoRoom::NotAdmitted)?;
        let (expected, scale) = (root.total().lowest_of(protected), self.tuning.scale());
        let attempt = self.edit_with_policy(number, |page, policy| {
            let Some(victim) = page
                .lowest(protected)
                .filter(|victim| victim.standing.rank <= expected)
            else {
                return Attempt::Misled(page.summary());
            };
            match contender {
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
        })?;
        match attempt {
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
        let reserved = self.edit_with_policy(self.page_of(entry.address.key), |page, policy| {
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
        // Another worker may have taken the room that was made for this entry.
        self.trim(MAX_VICTIMS)
            .inspect_err(|_| self.cancel(&reserved))?;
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
            page.recall(entry.address);
            page.outdates_copies |= entry.kind == kind::OBJECT;
            Ok(Ok(()))
        });
        if !matches!(outcome, Ok(Ok(Ok(())))) {
            self.cancel(&entry);
        }
        // The entry stands whether or not the tree has heard of it yet.
        let _ = self.publish();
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

pub fn stamp_of(page: u16) -> Place {
    Place::Stamp((page % u16::from(STAMPS)) as u8)
}

fn evict(page: &mut Page, victim: Entry, policy: &dyn Policy) {
    page.remove(|entry| entry.generation == victim.generation);
    if policy.remembers() {
        page.remember(victim.address, victim.standing.history);
    }
}

/// An object's standing on this scale: its own, or a newcomer's if another policy ranked it.
fn standing_on(scale: u8, entry: &Entry, policy: &dyn Policy, occasion: Occasion) -> Standing {
    if entry.scale == scale {
        entry.standing
    } else {
        policy.enter(None, occasion)
    }
}
