//! The record through which all workers agree on one store.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::index::pages_for;
use super::shared::{Contention, SharedData};
use crate::policy::Tuning;

pub(super) const RECORD: &str = "control";

/// What is fixed when a store is founded, how it is tuned now, and how far the sweep has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Control {
    pub pages: u32,
    pub hash_key: [u8; 16],
    pub tuning: Tuning,
    next_page: u32,
    /// The latest ban and the scale when this round began.
    round: (u32, u8),
    /// The same for the last complete round, which every object has been through.
    pub done: (u32, u8),
}

impl Control {
    pub fn join(
        data: &impl SharedData,
        tuning: Tuning,
        hash_key: [u8; 16],
    ) -> Result<Self, Contention> {
        let (pages, start) = (pages_for(tuning.capacity), (0, tuning.scale()));
        let found = || Self {
            pages,
            hash_key,
            tuning,
            next_page: 0,
            round: start,
            done: start,
        };
        let join = |control: &mut Self| {
            if !control.is_sound() {
                *control = found();
            }
        };
        Ok(data.update_record(RECORD, found, join)?.0)
    }

    /// Any plugin with the same `vm_id` can write to shared data.
    pub fn is_sound(&self) -> bool {
        self.pages.is_power_of_two()
            && self.pages <= pages_for(u64::MAX)
            && self.next_page < self.pages
    }

    pub fn is_behind(&self, latest_ban: u32) -> bool {
        self.done.0 < latest_ban || self.done.1 != self.tuning.scale()
    }

    pub fn take_pages(&mut self, count: u32, latest_ban: u32) -> Range<u32> {
        if self.next_page == 0 {
            self.round = (latest_ban, self.tuning.scale());
        }
        let taken = self.next_page..(self.next_page + count).min(self.pages);
        self.next_page = taken.end % self.pages;
        if self.next_page == 0 {
            self.done = self.round;
        }
        taken
    }
}
