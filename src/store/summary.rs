//! A two-level tree over the pages, which gives the bytes in use and the lowest rank in three reads.
//!
//! A parent holds a copy of each child's summary with the child's version. Copying is idempotent, so
//! a worker that dies before it has copied leaves nothing wrong for good: the next one mends it.

use bytemuck::{Pod, Zeroable, bytes_of, cast_slice};

use super::shared::ATTEMPTS;
use super::{Contention, Place, SharedData, Version};
use crate::policy::Aging;

#[repr(C, packed)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Summary {
    pub version: u64,
    pub objects: u32,
    pub bytes: u64,
    pub protected_bytes: u64,
    pub lowest: f64,
    pub lowest_protected: f64,
}

impl Summary {
    pub const EMPTY: Self = Self {
        version: 0,
        objects: 0,
        bytes: 0,
        protected_bytes: 0,
        lowest: f64::INFINITY,
        lowest_protected: f64::INFINITY,
    };

    pub fn lowest_of(&self, protected: bool) -> f64 {
        if protected {
            self.lowest_protected
        } else {
            self.lowest
        }
    }

    /// The lowest ranks stay as they are.
    fn without(self, other: &Self) -> Self {
        Self {
            objects: self.objects.wrapping_sub(other.objects),
            bytes: self.bytes.wrapping_sub(other.bytes),
            protected_bytes: self.protected_bytes.wrapping_sub(other.protected_bytes),
            ..self
        }
    }

    fn plus(self, other: &Self) -> Self {
        Self {
            version: self.version,
            objects: self.objects.wrapping_add(other.objects),
            bytes: self.bytes.wrapping_add(other.bytes),
            protected_bytes: self.protected_bytes.wrapping_add(other.protected_bytes),
            lowest: least(self.lowest, other.lowest),
            lowest_protected: least(self.lowest_protected, other.lowest_protected),
        }
    }
}

/// `f64::min` is a call in the VM, since it also cares about NaN.
pub fn least(a: f64, b: f64) -> f64 {
    if b < a { b } else { a }
}

#[repr(C, packed)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
struct Header {
    total: Summary,
    /// Used in the root only.
    aging: Aging,
}

/// The root or a group, read in place: a header and a summary for each child.
#[derive(Debug)]
pub struct Node {
    place: Place,
    bytes: Vec<u8>,
    /// Unknown after a write, since the host does not tell it.
    version: Option<Version>,
}

impl Node {
    fn read(data: &impl SharedData, place: Place, children: usize) -> Self {
        let (mut bytes, version) = data.read(place);
        if bytes.len() != size_of::<Header>() + children * size_of::<Summary>() {
            let header = Header {
                total: Summary::EMPTY,
                aging: Aging::default(),
            };
            bytes = [
                bytes_of(&header),
                cast_slice(&vec![Summary::EMPTY; children]),
            ]
            .concat();
        }
        Self {
            place,
            bytes,
            version: Some(version),
        }
    }

    fn header(&self) -> Header {
        let bytes = self.bytes.get(..size_of::<Header>()).unwrap_or_default();
        bytemuck::try_pod_read_unaligned(bytes).unwrap_or(Header::zeroed())
    }

    pub fn total(&self) -> Summary {
        self.header().total
    }

    pub fn aging(&self) -> Aging {
        self.header().aging
    }

    fn children(&self) -> &[Summary] {
        let bytes = self.bytes.get(size_of::<Header>()..).unwrap_or_default();
        bytemuck::try_cast_slice(bytes).unwrap_or_default()
    }

    fn lowest_child(&self, protected: bool) -> Option<usize> {
        let lowest = Some(self.total().lowest_of(protected)).filter(|rank| rank.is_finite())?;
        self.children()
            .iter()
            .position(|child| child.lowest_of(protected) == lowest)
    }

    /// Takes in whatever is newer than what it has, and says whether anything was.
    fn absorb(&mut self, news: impl Iterator<Item = (usize, Summary)>, aging: Aging) -> bool {
        let before = self.header();
        let Some((header, children)) = self.bytes.split_at_mut_checked(size_of::<Header>()) else {
            return false;
        };
        let children: &mut [Summary] = bytemuck::try_cast_slice_mut(children).unwrap_or_default();
        let aging = before.aging.merged(aging);
        let (mut total, mut changed, mut lowest_has_risen) =
            (before.total, aging != before.aging, false);
        for (at, summary) in news {
            let Some(child) = children
                .get_mut(at)
                .filter(|child| child.version < summary.version)
            else {
                continue;
            };
            let has_risen = |protected| {
                child.lowest_of(protected) == total.lowest_of(protected)
                    && summary.lowest_of(protected) > child.lowest_of(protected)
            };
            lowest_has_risen |= has_risen(false) || has_risen(true);
            total = total.without(child).plus(&summary);
            (*child, changed) = (summary, true);
        }
        if lowest_has_risen {
            total = children.iter().fold(Summary::EMPTY, Summary::plus);
        }
        total.version = before.total.version.wrapping_add(changed.into());
        header.copy_from_slice(bytes_of(&Header { total, aging }));
        changed
    }
}

/// One worker's handle on the tree.
#[derive(Debug)]
pub struct Tree {
    groups: usize,
    pages_per_group: usize,
    /// The root and the group that led to the last victim, whose eviction is about to change them.
    at_hand: [Option<Node>; 2],
}

impl Tree {
    /// `pages` is a power of two, up to 65,536.
    pub fn new(pages: u32) -> Self {
        let groups = 1 << (pages.max(1).ilog2() / 2);
        Self {
            groups,
            pages_per_group: pages.max(1) as usize / groups,
            at_hand: [None, None],
        }
    }

    pub fn root(&self, data: &impl SharedData) -> Node {
        Node::read(data, Place::Root, self.groups)
    }

    /// The page that has, or lately had, the lowest rank of a segment.
    pub fn lowest_page(
        &mut self,
        data: &impl SharedData,
        root: Node,
        protected: bool,
    ) -> Option<u16> {
        let group = root.lowest_child(protected)?;
        let node = Node::read(data, Place::Group(group as u8), self.pages_per_group);
        // If the root is behind, any page of the group will do: publishing it mends the root.
        let page = node.lowest_child(protected).unwrap_or(0);
        self.at_hand = [root.version.and(Some(root)), Some(node)];
        Some((group * self.pages_per_group + page) as u16)
    }

    /// Copies pages' summaries up the tree, and gives the root as it then is.
    pub fn publish(
        &mut self,
        data: &impl SharedData,
        pages: &mut [(u16, Summary)],
        aging: Aging,
    ) -> Result<Node, Contention> {
        let pages_per_group = self.pages_per_group;
        let split = |page: u16| {
            (
                usize::from(page) / pages_per_group,
                usize::from(page) % pages_per_group,
            )
        };
        pages.sort_unstable_by_key(|&(page, _)| page);
        let mut groups = Vec::new();
        for run in pages.chunk_by(|a, b| split(a.0).0 == split(b.0).0) {
            let group = run.first().map_or(0, |&(page, _)| split(page).0);
            let news = run.iter().map(|&(page, summary)| (split(page).1, summary));
            let place = Place::Group(group as u8);
            let node = self.update(data, place, pages_per_group, news, Aging::default())?;
            groups.push((group, node.total()));
        }
        self.update(
            data,
            Place::Root,
            self.groups,
            groups.iter().copied(),
            aging,
        )
    }

    fn update(
        &mut self,
        data: &impl SharedData,
        place: Place,
        children: usize,
        news: impl Iterator<Item = (usize, Summary)> + Clone,
        aging: Aging,
    ) -> Result<Node, Contention> {
        let mut at_hand = self
            .at_hand
            .iter_mut()
            .find_map(|node| node.take_if(|node| node.place == place));
        for _ in 0..ATTEMPTS {
            // Only a write shows that a node at hand is still the current one.
            let is_current = at_hand.is_none();
            let mut node = at_hand
                .take()
                .unwrap_or_else(|| Node::read(data, place, children));
            let is_done = match node.absorb(news.clone(), aging) {
                true => data.write(place, &node.bytes, node.version.take()),
                false => is_current,
            };
            if is_done {
                return Ok(node);
            }
        }
        Err(Contention)
    }
}
