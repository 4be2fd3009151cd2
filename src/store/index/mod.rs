//! The index: which entries there are, what they cost, and which is evicted next.
//!
//! Every change is one compare-and-swap on one page. A slot is written only under a reservation that
//! lapses, and is emptied before its entry is removed, so a worker may die between any two writes.

mod hits;
mod ranks;
mod room;

use rustc_hash::FxHashMap;

use self::hits::Hits;
pub use self::room::NoRoom;
use super::page::{self, Address, Entry, Page, kind};
use super::shared::ATTEMPTS;
use super::summary::{Node, Summary, Tree};
use super::{Contention, Place, SharedData, Version};
use crate::policy::{Aging, Moment, Policy, Tuning};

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

/// Whether the index itself counts against the capacity. Research simulators leave it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Overhead {
    Counted,
    SetAside,
}

/// A page as it was read. An edit that follows at once can start from it, and save a read.
pub(super) struct Snapshot {
    number: u16,
    bytes: Vec<u8>,
    version: Version,
    pub page: Page,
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
    /// What those add to the bytes that the tree has.
    unpublished_bytes: i64,
    /// The page that [`Index::admit`] read, for [`Index::reserve`].
    admitted_to: Option<Snapshot>,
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
        let tree = Tree::new(pages);
        Self {
            aging: tree.root(&data).aging(),
            data,
            pages,
            tree,
            overhead,
            tuning,
            policy: tuning.build(),
            last_moment: 0.0,
            pending_hits: FxHashMap::default(),
            unpublished: Vec::new(),
            unpublished_bytes: 0,
            admitted_to: None,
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
        self.snapshot(number).page
    }

    pub(super) fn snapshot(&self, number: u16) -> Snapshot {
        let (bytes, version) = self.data.read(Place::Page(number));
        Snapshot {
            number,
            page: Page::decode(&bytes),
            bytes,
            version,
        }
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
        change: impl FnMut(&mut Page, &dyn Policy) -> T,
    ) -> Result<T, Contention> {
        self.edit_from(None, number, change)
    }

    pub(super) fn edit_from<T>(
        &mut self,
        mut at_hand: Option<Snapshot>,
        number: u16,
        mut change: impl FnMut(&mut Page, &dyn Policy) -> T,
    ) -> Result<T, Contention> {
        for _ in 0..ATTEMPTS {
            let Snapshot {
                bytes,
                version,
                mut page,
                ..
            } = at_hand
                .take_if(|snapshot| snapshot.number == number)
                .unwrap_or_else(|| self.snapshot(number));
            let outcome = change(&mut page, &*self.policy);
            let Some(after) = page.encode_if_changed(&bytes) else {
                return Ok(outcome);
            };
            for entry in &page.removed {
                self.data
                    .write(Place::Slot(number, entry.position), &[], None);
            }
            if self.data.write(Place::Page(number), &after, Some(version)) {
                self.follow_up(number, &page, &bytes);
                return Ok(outcome);
            }
        }
        Err(Contention)
    }

    fn follow_up(&mut self, number: u16, page: &Page, before: &[u8]) {
        self.admitted_to
            .take_if(|snapshot| snapshot.number == number);
        if page.outdates_copies {
            self.data.write(stamp_of(number), &[], None);
        }
        if let Some((summary, growth)) = page.summary_if_changed(before) {
            self.unpublished.push((number, summary));
            self.unpublished_bytes += growth;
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
        self.unpublished_bytes = 0;
        self.aging = root.as_ref().map_or(self.aging, Node::aging);
        root
    }
}

pub fn stamp_of(page: u16) -> Place {
    Place::Stamp((page % u16::from(STAMPS)) as u8)
}
