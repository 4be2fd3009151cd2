//! Purges that no single page can carry out. They are listed, and objects are checked against the
//! list as they are read, so a purge takes the same time however much it covers.

use serde::{Deserialize, Serialize};

use super::index::STAMPS;
use super::{Contention, Place, SharedData, Version};
use crate::http::{Purge, Scope, Url};
use crate::time::{MINUTE, Millis};

const RECORD: &str = "bans";
const STAMP: Place = Place::Stamp(STAMPS);
/// Beyond either bound the oldest ban is dropped, and with it every object not checked against it.
const MAX_BANS: usize = 1024;
const MAX_BYTES: usize = 256 * 1024;
/// A fetch that began before a ban can be stored only while that ban is listed.
const LINGER: Millis = MINUTE;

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
}

/// What the bans mean for one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Spared,
    StaleSince(Millis),
    Gone,
}

/// A worker's copy of the list.
#[derive(Default)]
pub struct Bans {
    list: List,
    stamp: Option<Version>,
}

impl Bans {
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
        if checked < self.list.floor {
            return Fate::Gone;
        }
        let newer = self
            .list
            .bans
            .iter()
            .rev()
            .take_while(|ban| ban.number > checked);
        newer
            .filter(|ban| ban.purge.scope.covers(url, tags))
            .fold(Fate::Spared, |fate, ban| {
                if ban.purge.soft && fate != Fate::Gone {
                    Fate::StaleSince(ban.time)
                } else {
                    Fate::Gone
                }
            })
    }

    pub fn add(
        &mut self,
        data: &impl SharedData,
        purge: &Purge,
        now: Millis,
    ) -> Result<(), Contention> {
        data.update_record(RECORD, List::default, |list| {
            list.latest = list.latest.saturating_add(1);
            list.bans.retain(|ban| ban.purge != *purge);
            list.bans.push(Ban {
                number: list.latest,
                time: now,
                purge: purge.clone(),
            });
            if *purge == Purge::hard(Scope::All) {
                list.retire(|_| true);
            }
            while list.bans.len() > MAX_BANS || list.bytes() > MAX_BYTES {
                list.floor = list.bans.remove(0).number;
            }
        })?;
        // The list's own stamp goes first: a worker that sees another one change then finds the ban.
        for stamp in (0..=STAMPS).rev() {
            data.write(Place::Stamp(stamp), &[], None);
        }
        Ok(())
    }

    /// Drops old bans, once every object has been checked against those up to `checked`.
    pub fn retire(
        &mut self,
        data: &impl SharedData,
        checked: u32,
        now: Millis,
    ) -> Result<(), Contention> {
        let crowded = self.list.bans.len() > MAX_BANS / 4 || self.list.bytes() > MAX_BYTES / 4;
        let is_done = |ban: &Ban| {
            ban.number <= checked && (crowded || now >= ban.time.saturating_add(LINGER))
        };
        if self.list.bans.first().is_some_and(is_done) {
            data.update_record(RECORD, List::default, |list| list.retire(is_done))?;
            data.write(STAMP, &[], None);
        }
        Ok(())
    }
}

impl List {
    fn retire(&mut self, is_done: impl Fn(&Ban) -> bool) {
        let done = self.bans.iter().take_while(|ban| is_done(ban)).count();
        self.floor = self
            .bans
            .drain(..done)
            .next_back()
            .map_or(self.floor, |ban| ban.number);
    }

    fn bytes(&self) -> usize {
        self.bans.iter().map(|ban| ban.purge.scope.text_len()).sum()
    }
}
