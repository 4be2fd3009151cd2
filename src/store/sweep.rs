//! Upkeep, a few pages at a time on whichever worker ticks: it carries out bans and changes of
//! tuning, and takes back what dead workers left behind.

use super::bans::Fate;
use super::control::{Control, RECORD};
use super::page::kind;
use super::{Contention, Entry, Notes, SharedData, Store};
use crate::policy::Tuning;
use crate::time::{Millis, SECOND};

/// About how many objects one tick visits while a ban or a new policy is being applied: 2 ms of work.
const HURRIED_OBJECTS: u32 = 1000;
const HURRIED_PAGES: u32 = 256;
/// Otherwise each worker visits this many pages a second.
const IDLE_PAGES: u32 = 4;
/// How many objects one tick evicts after the capacity has been cut.
const TRIM_LIMIT: usize = 500;
/// A body goes when this many sweeps in a row have found no object that uses it.
const STRIKES: u8 = 3;

impl<D: SharedData, N: Notes> Store<D, N> {
    /// Gives the store another capacity and policy. Other workers follow on their next tick.
    pub(crate) fn retune(&mut self, tuning: Tuning) -> Result<(), Contention> {
        let data = &self.index.data;
        let joined = Control::join(data, tuning, self.hash_key)?;
        if joined.tuning != tuning {
            data.update_record(RECORD, || joined.clone(), |control| control.tuning = tuning)?;
        }
        if self.index.tuning() != tuning {
            self.index.retune(tuning);
        }
        Ok(())
    }

    /// Call about ten times a second.
    pub fn tick(&mut self, now: Millis) -> Result<(), Contention> {
        self.index.flush_hits(now)?;
        let Some(control) = self.index.data.record(RECORD).filter(Control::is_sound) else {
            return Ok(());
        };
        if control.tuning != self.index.tuning() {
            self.index.retune(control.tuning);
        }
        let totals = self.index.totals();
        if totals.bytes > self.index.budget() {
            let _goes_on_next_tick = self.index.trim(TRIM_LIMIT);
        }
        self.bans.refresh(&self.index.data);
        let count = if control.is_behind(self.bans.latest()) {
            (HURRIED_OBJECTS / (totals.objects / control.pages).max(1)).clamp(1, HURRIED_PAGES)
        } else if now >= self.next_idle_sweep {
            self.next_idle_sweep = now + SECOND;
            IDLE_PAGES
        } else {
            return Ok(());
        };
        // The round before has had a tick's time for its last pages.
        self.bans.retire(&self.index.data, control.done.0, now)?;
        let take = |control: &mut Control| control.take_pages(count, self.bans.latest());
        let (_, pages) = self
            .index
            .data
            .update_record(RECORD, || control.clone(), take)?;
        // The round may have begun on another worker, with a ban that this one had not seen.
        self.bans.refresh(&self.index.data);
        for number in pages {
            self.sweep_page(number as u16, now)?;
        }
        self.index.publish()
    }

    fn sweep_page(&mut self, number: u16, now: Millis) -> Result<(), Contention> {
        let page = self.index.page(number);
        if page.version == 0 {
            return Ok(());
        }
        self.index.republish(number, &page);
        if page
            .objects()
            .any(|entry| entry.scale != self.index.tuning().scale())
        {
            self.index.rescale(number, now)?;
        }
        let latest = self.bans.latest();
        let unchecked = page.objects().filter(|entry| entry.ban < latest);
        let fates: Vec<_> = unchecked
            .map(|entry| (entry.generation, self.fate_of(entry)))
            .collect();
        self.index.edit(number, |page| {
            page.drop_lapsed_marks(now);
            for &(generation, fate) in &fates {
                match (page.generation_mut(generation), fate) {
                    (None, _) => {}
                    (Some(_), Fate::Gone) => page.remove(|entry| entry.generation == generation),
                    (Some(entry), fate) => {
                        entry.stale_since = fate.stale_since(entry.stale_since);
                        entry.ban = u32::max(entry.ban, latest);
                    }
                }
            }
            for body in page
                .entries
                .iter_mut()
                .filter(|entry| entry.kind == kind::BODY)
            {
                body.strikes = body.strikes.saturating_add(1);
            }
            page.remove(|entry| {
                entry.strikes >= STRIKES || (entry.kind == kind::RESERVED && entry.time <= now)
            });
        })?;
        for key in page
            .objects()
            .map(|entry| entry.body)
            .filter(|&key| key != 0)
        {
            self.index.edit(self.index.page_of(key), |page| {
                page.body_mut(key).map(|body| body.strikes = 0)
            })?;
        }
        Ok(())
    }

    fn fate_of(&self, entry: &Entry) -> Fate {
        let head = self.read_head(entry);
        head.map_or(Fate::Gone, |(head, _)| {
            self.bans.fate(entry.ban, &head.key.url, &head.tags)
        })
    }
}
