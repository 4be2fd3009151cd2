//! One page of the index: the entries whose keys hash to it, and short-lived marks on those keys.

use bytemuck::{Pod, Zeroable, bytes_of, cast_slice, try_cast_slice};

use super::summary::{Summary, least};
use crate::policy::{History, Standing, Worth};
use crate::time::Millis;

const MAX_ENTRIES: usize = u8::MAX as usize;
/// With a page for each 32 KiB of capacity, one evicted object is remembered for each 4 KiB.
const MAX_GHOSTS: usize = 8;

/// What an [`Entry`] stands for.
pub mod kind {
    /// Room and a slot that a writer holds until [`super::Entry::time`].
    pub const RESERVED: u8 = 0;
    pub const OBJECT: u8 = 1;
    /// A body that objects share. It is never evicted, but leaves with the last of them.
    pub const BODY: u8 = 2;
}

/// Which object an entry is for. Hashes only narrow the search: the slot has the whole key.
#[repr(C, packed)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct Address {
    /// Chooses the page, and is all that a purge of one URL has to know.
    pub key: u64,
    pub partition: u32,
    /// The names in Vary.
    pub varies_on: u16,
    /// Their values.
    pub variant: u32,
}

impl Address {
    pub fn same_resource(self, other: Self) -> bool {
        self.key == other.key && self.partition == other.partition
    }

    /// Tells the variants of one key apart.
    pub fn detail(self) -> u32 {
        self.partition ^ self.variant
    }

    fn fingerprint(self) -> u32 {
        (self.key >> 32) as u32 ^ self.detail()
    }
}

#[repr(C, packed)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
pub struct Entry {
    pub address: Address,
    pub kind: u8,
    /// Names the slot.
    pub position: u8,
    /// Also written in the slot, so that a reader can tell when the slot has been reused.
    pub generation: u32,
    /// What it counts for against the capacity.
    pub charge: u32,
    pub worth: Worth,
    pub standing: Standing,
    /// The scale that its rank is on.
    pub scale: u8,
    /// When an object was requested from the origin, or when a reservation lapses.
    pub time: Millis,
    /// When a soft purge made an object stale, or 0.
    pub stale_since: Millis,
    /// The last ban that an object is known to have escaped.
    pub ban: u32,
    /// The key of an object's shared body, or 0. For a body, the number of objects that use it.
    pub body: u64,
    /// How many sweeps in a row have found no object that uses a body.
    pub strikes: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MarkKind {
    /// A fetch is under way, until `value`.
    Claim,
    /// The queue `detail` is to hear when a claim ends, until `value`.
    Waiter,
    /// Responses could not be stored, so nobody waits for one, until `value`.
    Pass,
    /// The key was invalidated at page version `value`.
    Invalidation,
}

impl MarkKind {
    fn limit(self) -> usize {
        match self {
            Self::Claim => 64,
            Self::Waiter => 256,
            Self::Pass | Self::Invalidation => 8,
        }
    }
}

#[repr(C, packed)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Mark {
    kind: u8,
    pub key: u64,
    pub detail: u32,
    pub value: u64,
}

impl Mark {
    pub fn new(kind: MarkKind, key: u64, detail: u32, value: u64) -> Self {
        Self {
            kind: kind as u8,
            key,
            detail,
            value,
        }
    }

    pub fn is(&self, kind: MarkKind, key: u64) -> bool {
        self.kind == kind as u8 && self.key == key
    }
}

#[repr(C, packed)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
struct Ghost {
    fingerprint: u32,
    history: History,
}

#[repr(C, packed)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
struct Header {
    version: u64,
    forgotten: u64,
    entries: u8,
    ghosts: u8,
}

#[derive(Debug, Default)]
pub struct Page {
    /// Counts the writes to this page.
    pub version: u64,
    /// The version of the latest invalidation whose mark has been dropped.
    forgotten: u64,
    pub entries: Vec<Entry>,
    ghosts: Vec<Ghost>,
    pub marks: Vec<Mark>,
    /// The entries removed since it was read.
    pub removed: Vec<Entry>,
    /// Since it was read, something has changed that workers' own copies must not outlive.
    pub outdates_copies: bool,
}

type Parts<'a> = (&'a Header, &'a [Entry], &'a [Ghost], &'a [Mark]);

/// A page's parts, read in place.
fn parts(bytes: &[u8]) -> Option<Parts<'_>> {
    let (header, rest) = bytes.split_at_checked(size_of::<Header>())?;
    let header: &Header = bytemuck::try_from_bytes(header).ok()?;
    let (entries, rest) =
        rest.split_at_checked(usize::from(header.entries) * size_of::<Entry>())?;
    let (ghosts, marks) = rest.split_at_checked(usize::from(header.ghosts) * size_of::<Ghost>())?;
    Some((
        header,
        try_cast_slice(entries).ok()?,
        try_cast_slice(ghosts).ok()?,
        try_cast_slice(marks).ok()?,
    ))
}

/// The object at an address, without decoding the rest of its page.
pub fn find(bytes: &[u8], address: Address) -> Option<Entry> {
    parts(bytes)?
        .1
        .iter()
        .copied()
        .find(|entry| entry.kind == kind::OBJECT && entry.address == address)
}

impl Page {
    /// Anything that is not a page reads as an empty one.
    pub fn decode(bytes: &[u8]) -> Self {
        parts(bytes).map_or_else(Self::default, |(header, entries, ghosts, marks)| Self {
            version: header.version,
            forgotten: header.forgotten,
            entries: entries.to_vec(),
            ghosts: ghosts.to_vec(),
            marks: marks.to_vec(),
            ..Self::default()
        })
    }

    /// The next version of this page, unless it would say the same as `before`.
    pub fn encode_if_changed(&mut self, before: &[u8]) -> Option<Vec<u8>> {
        let header = Header {
            version: self.next_version(),
            forgotten: self.forgotten,
            entries: self.entries.len() as u8,
            ghosts: self.ghosts.len() as u8,
        };
        let (entries, ghosts) = (cast_slice(&self.entries), cast_slice(&self.ghosts));
        let after = [bytes_of(&header), entries, ghosts, cast_slice(&self.marks)].concat();
        let unchanged = match before {
            [] => after.len() == size_of::<Header>(),
            _ => before
                .get(size_of::<u64>()..)
                .zip(after.get(size_of::<u64>()..))
                .is_some_and(|(before, after)| is_same(before, after)),
        };
        self.version = self.version.wrapping_add((!unchanged).into());
        (!unchanged).then_some(after)
    }

    pub fn next_version(&self) -> u64 {
        self.version.wrapping_add(1)
    }

    pub fn objects(&self) -> impl Iterator<Item = &Entry> {
        self.entries
            .iter()
            .filter(|entry| entry.kind == kind::OBJECT)
    }

    /// Changes whenever an object of this resource comes or goes.
    pub fn signature(&self, address: Address) -> u32 {
        let variants = self
            .objects()
            .filter(|entry| entry.address.same_resource(address));
        variants.fold(0, |sum, entry| sum.wrapping_add(entry.generation))
    }

    pub fn generation_mut(&mut self, generation: u32) -> Option<&mut Entry> {
        self.entries
            .iter_mut()
            .find(|entry| entry.generation == generation)
    }

    pub fn body_mut(&mut self, key: u64) -> Option<&mut Entry> {
        self.entries
            .iter_mut()
            .find(|entry| entry.kind == kind::BODY && entry.address.key == key)
    }

    /// The object of one segment that is next to go.
    pub fn lowest(&self, protected: bool) -> Option<Entry> {
        lowest(
            self.objects()
                .filter(|entry| entry.standing.protected == u8::from(protected)),
        )
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() >= MAX_ENTRIES
    }

    /// Adds an entry at the first free position, so that few slot keys ever come to exist.
    pub fn add(&mut self, entry: Entry) -> Option<Entry> {
        let mut taken = [false; MAX_ENTRIES];
        for entry in &self.entries {
            *taken.get_mut(usize::from(entry.position))? = true;
        }
        let position = taken.iter().position(|taken| !taken)? as u8;
        let entry = Entry {
            position,
            generation: self.next_version() as u32,
            ..entry
        };
        self.entries.push(entry);
        Some(entry)
    }

    pub fn remove(&mut self, mut doomed: impl FnMut(&Entry) -> bool) {
        self.removed
            .extend(self.entries.extract_if(.., |entry| doomed(entry)));
        self.outdates_copies |= self.removed.iter().any(|entry| entry.kind == kind::OBJECT);
    }

    pub fn remember(&mut self, address: Address, history: History) {
        self.forget(address);
        if self.ghosts.len() >= MAX_GHOSTS {
            self.ghosts.remove(0);
        }
        self.ghosts.push(Ghost {
            fingerprint: address.fingerprint(),
            history,
        });
    }

    pub fn history(&self, address: Address) -> Option<History> {
        let is_its = |ghost: &&Ghost| ghost.fingerprint == address.fingerprint();
        Some(self.ghosts.iter().find(is_its)?.history)
    }

    pub fn forget(&mut self, address: Address) {
        self.ghosts
            .retain(|ghost| ghost.fingerprint != address.fingerprint());
    }

    pub fn mark(&self, kind: MarkKind, key: u64, detail: u32) -> Option<Mark> {
        self.marks
            .iter()
            .copied()
            .find(|mark| mark.is(kind, key) && mark.detail == detail)
    }

    /// Adds or replaces a mark, unless there are too many of its kind.
    pub fn try_mark(&mut self, kind: MarkKind, key: u64, detail: u32, value: u64) -> bool {
        self.marks
            .retain(|mark| !(mark.is(kind, key) && mark.detail == detail));
        let fits = self
            .marks
            .iter()
            .filter(|mark| mark.kind == kind as u8)
            .count()
            < kind.limit();
        self.marks
            .extend(fits.then_some(Mark::new(kind, key, detail, value)));
        fits
    }

    /// Adds or replaces a mark, if need be in place of the oldest of its kind.
    pub fn force_mark(&mut self, kind: MarkKind, key: u64, detail: u32, value: u64) {
        if self.try_mark(kind, key, detail, value) {
            return;
        }
        if let Some(at) = self.marks.iter().position(|mark| mark.kind == kind as u8) {
            let oldest = self.marks.remove(at);
            if kind == MarkKind::Invalidation {
                self.forgotten = oldest.value;
            }
        }
        self.try_mark(kind, key, detail, value);
    }

    pub fn drop_lapsed_marks(&mut self, now: Millis) {
        self.marks
            .retain(|mark| mark.kind == MarkKind::Invalidation as u8 || now < mark.value);
    }

    /// Whether `key` has been, or may have been, invalidated since the page had this version.
    pub fn invalidated_since(&self, key: u64, version: u64) -> bool {
        let latest = self.mark(MarkKind::Invalidation, key, 0);
        latest.map_or(self.forgotten, |mark| mark.value) > version
    }

    pub fn summary(&self) -> Summary {
        summary_of(&self.entries, self.version)
    }

    /// The summary, and by how many bytes it has grown, unless it is the same as it was `before`.
    pub fn summary_if_changed(&self, before: &[u8]) -> Option<(Summary, i64)> {
        let earlier = parts(before).map_or(&[][..], |(_, entries, ..)| entries);
        // Most edits only set a mark.
        if self.removed.is_empty() && is_same(earlier, &self.entries) {
            return None;
        }
        let (old, new) = (summary_of(earlier, self.version), self.summary());
        (old != new).then(|| (new, new.bytes as i64 - old.bytes as i64))
    }
}

/// Eight bytes at a time, since the VM's own comparison takes them singly.
fn is_same<T: Pod>(a: &[T], b: &[T]) -> bool {
    let ((a, a_rest), (b, b_rest)) = (
        cast_slice::<_, u8>(a).as_chunks(),
        cast_slice::<_, u8>(b).as_chunks(),
    );
    let word = |bytes: &[u8; 8]| u64::from_ne_bytes(*bytes);
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| word(a) == word(b)) && a_rest == b_rest
}

fn summary_of(entries: &[Entry], version: u64) -> Summary {
    let mut summary = Summary {
        version,
        ..Summary::EMPTY
    };
    for entry in entries {
        summary.bytes += u64::from(entry.charge);
        if entry.kind != kind::OBJECT {
            continue;
        }
        summary.objects += 1;
        if entry.standing.protected == 0 {
            summary.lowest = least(summary.lowest, entry.standing.rank);
        } else {
            summary.lowest_protected = least(summary.lowest_protected, entry.standing.rank);
            summary.protected_bytes += u64::from(entry.worth.size);
        }
    }
    summary
}

/// The entry that is next to go.
pub fn lowest<'a>(entries: impl Iterator<Item = &'a Entry>) -> Option<Entry> {
    let order = |entry: &Entry| (entry.standing.protected, entry.standing.rank);
    entries.copied().reduce(|least, entry| {
        if order(&entry) < order(&least) {
            entry
        } else {
            least
        }
    })
}
