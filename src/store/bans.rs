//! Purges that no single page can carry out. They are listed, and objects are checked against the
//! list as they are read, so a purge takes the same time however much it covers.

use serde::{Deserialize, Serialize};

use super::index::STAMPS;
use super::overflow::{Doubt, Overflow, SlotKey};
use super::{Contention, Place, SharedData, Version, if_present};
use crate::http::{Purge, Scope, Url};
use crate::time::{MINUTE, Millis};

const RECORD: &str = "bans";
const STAMP: Place = Place::Stamp(STAMPS);
/// Beyond either bound the oldest ban moves to the [`Overflow`].
const MAX_BANS: usize = 1024;
const MAX_BYTES: usize = 256 * 1024;
/// A fetch that began before a ban can be stored only while that ban is listed.
const LINGER: Millis = MINUTE;
/// The `stale_since` of a doubted entry: earlier than any soft purge can be.
pub const DOUBTED: Millis = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Ban {
    number: u32,
    time: Millis,
    purge: Purge,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct List {
    latest: u32,
    /// Bans up to this one are no longer listed.
    floor: u32,
    bans: Vec<Ban>,
    #[serde(deserialize_with = "if_present")]
    overflow: Option<Overflow>,
}

/// What the bans mean for one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Spared,
    StaleSince(Millis),
    /// It may be covered, so it is validated before any use.
    Doubted,
    Gone,
}

impl Fate {
    /// What an entry's `stale_since` becomes.
    pub fn stale_since(self, so_far: Millis) -> Millis {
        match self {
            Self::Doubted => DOUBTED,
            Self::StaleSince(time) if so_far == 0 => time,
            Self::StaleSince(_) | Self::Spared | Self::Gone => so_far,
        }
    }
}

/// A worker's copy of the list.
pub struct Bans {
    key: SlotKey,
    list: List,
    stamp: Option<Version>,
}

impl Bans {
    pub fn new(hash_key: [u8; 16]) -> Self {
        Self {
            key: SlotKey(hash_key),
            list: List::default(),
            stamp: None,
        }
    }

    pub fn refresh(&mut self, data: &impl SharedData) {
        let stamp = Some(data.read(STAMP).1);
        if std::mem::replace(&mut self.stamp, stamp) != stamp {
            self.list = data.record(RECORD).unwrap_or_default();
        }
    }

    pub fn latest(&self) -> u32 {
        self.list.latest
    }

    /// The fate of an object that is known to have escaped the bans up to `checked`.
    pub fn fate(&self, checked: u32, url: &Url, tags: &[String]) -> Fate {
        let overflow = self.list.overflow.as_ref();
        if checked < overflow.map_or(self.list.floor, |overflow| overflow.since) {
            return Fate::Gone;
        }
        let newer = self.list.bans.iter().rev();
        let mut fate = Fate::Spared;
        for ban in newer.take_while(|ban| ban.number > checked) {
            if ban.purge.scope.covers(url, tags) {
                if !ban.purge.soft {
                    return Fate::Gone;
                }
                fate = Fate::StaleSince(ban.time);
            }
        }
        let is_doubted = checked < self.list.latest
            && overflow.is_some_and(|overflow| overflow.may_cover(self.key, checked, url, tags));
        if is_doubted { Fate::Doubted } else { fate }
    }

    pub fn add(
        &mut self,
        data: &impl SharedData,
        purge: &Purge,
        now: Millis,
    ) -> Result<(), Contention> {
        extend(data, |list| {
            list.bans.retain(|ban| ban.purge != *purge);
            list.bans.push(Ban {
                number: list.latest,
                time: now,
                purge: purge.clone(),
            });
            if *purge == Purge::hard(Scope::All) {
                list.forget(list.latest);
            }
            while list.bans.len() > MAX_BANS || list.bytes() > MAX_BYTES {
                let oldest = list.bans.remove(0);
                list.doubt(self.key, Doubt::Within(&oldest.purge.scope), oldest.number);
                list.floor = list.floor.max(oldest.number);
            }
        })
    }

    pub fn doubt(&mut self, data: &impl SharedData, doubt: Doubt) -> Result<(), Contention> {
        extend(data, |list| list.doubt(self.key, doubt, list.latest))
    }

    /// Drops old bans, once every object has been checked against those up to `checked`.
    pub fn retire(
        &mut self,
        data: &impl SharedData,
        checked: u32,
        now: Millis,
    ) -> Result<(), Contention> {
        let crowded = self.list.bans.len() > MAX_BANS / 4 || self.list.bytes() > MAX_BYTES / 4;
        let is_done = |ban: &&Ban| {
            ban.number <= checked && (crowded || now >= ban.time.saturating_add(LINGER))
        };
        let listed = self.list.bans.iter().take_while(is_done).last();
        let overflowed = self.list.overflow.as_ref().map(Overflow::latest);
        let done = Option::max(
            listed.map(|ban| ban.number),
            overflowed.filter(|&latest| latest <= checked),
        );
        if let Some(done) = done {
            data.update_record(RECORD, List::default, |list| list.forget(done))?;
            data.write(STAMP, &[], None);
        }
        Ok(())
    }
}

/// Gives the list its next number, lets `change` use it, and has every worker look again.
fn extend(data: &impl SharedData, change: impl Fn(&mut List)) -> Result<(), Contention> {
    data.update_record(RECORD, List::default, |list| {
        list.latest = list.latest.saturating_add(1);
        change(list);
    })?;
    // The list's own stamp goes first: a worker that sees another one change then finds the ban.
    for stamp in (0..=STAMPS).rev() {
        data.write(Place::Stamp(stamp), &[], None);
    }
    Ok(())
}

impl List {
    fn doubt(&mut self, key: SlotKey, doubt: Doubt, number: u32) {
        self.overflow
            .get_or_insert(Overflow::new(self.floor))
            .add(key, doubt, number);
    }

    /// From now on, whatever has not been checked against the bans up to `number` is gone.
    fn forget(&mut self, number: u32) {
        self.bans.retain(|ban| ban.number > number);
        self.floor = self.floor.max(number);
        self.overflow.take_if(|overflow| !overflow.forget(number));
    }

    fn bytes(&self) -> usize {
        self.bans.iter().map(|ban| ban.purge.scope.text_len()).sum()
    }
}
