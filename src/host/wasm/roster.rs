//! The roots of one cache, as they sign a list in shared data.
//!
//! When a VM fails, Envoy can let its worker's requests by with no filter, and tells the other VMs
//! nothing. They find out here, since its roots stop signing. Any stretch in which writes may have
//! gone by unseen ends as a *lapse*, after which all that is stored is in doubt.

use serde::{Deserialize, Serialize};

use crate::store::{Contention, SharedData};
use crate::time::{MINUTE, Millis, SECOND};

const RECORD: &str = "roster";
/// Further roots watch the others, and are not watched.
const MAX_MEMBERS: usize = 1024;
const SIGN_EVERY: Millis = 300;
/// If nobody has signed for this long, the process was frozen or the filter was away.
const PAUSE: Millis = SECOND;
const PATIENCE: Millis = 3 * SECOND;
/// For a root that has had no request. The main thread's is one, and compiling a module keeps that busy.
const PATIENCE_WHILE_IDLE: Millis = MINUTE;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Member {
    pub id: u64,
    /// The same for the roots that one plugin has on all threads.
    pub plugin: u64,
    pub started: Millis,
    pub has_served: bool,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    member: Member,
    signed: Millis,
    has_panicked: bool,
    /// It has taken the place of a root that failed, and can take no other's.
    is_successor: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Roster {
    entries: Vec<Entry>,
    /// When anyone last signed or left.
    changed: Option<Millis>,
    /// Silence counts only from the end of the last pause.
    resumed: Millis,
    lapses: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Findings {
    pub failed: usize,
    /// How many there have ever been.
    pub lapses: u64,
    /// The signer has had no request, and a root of its plugin that is still running has.
    pub is_spare: bool,
}

fn update<T>(
    data: &impl SharedData,
    change: impl FnMut(&mut Roster) -> T,
) -> Result<T, Contention> {
    let (_, outcome) = data.update_record(RECORD, Roster::default, change)?;
    Ok(outcome)
}

pub fn note_lapse(data: &impl SharedData) {
    if let Err(error) = update(data, |roster| roster.lapses += 1) {
        log::warn!("a write has passed unseen: {error}");
    }
}

/// For a root that is being configured. Shared data can outlive a filter that was removed for a while.
pub fn note_absence(data: &impl SharedData, now: Millis) {
    let roster: Roster = data.record(RECORD).unwrap_or_default();
    if roster.entries.is_empty() && roster.has_paused(now) {
        note_lapse(data);
    }
}

pub fn sign(data: &impl SharedData, member: Member, now: Millis) -> Result<Findings, Contention> {
    update(data, |roster| {
        roster.sign(member, now);
        while let Some(at) = roster.find_gone(now) {
            roster.entries.remove(at);
            roster.lapses += 1;
        }
        let has_failed = |entry: &&Entry| roster.has_failed(entry, now);
        let mut running = roster.entries.iter().filter(|entry| !has_failed(entry));
        let serves =
            |entry: &Entry| entry.member.plugin == member.plugin && entry.member.has_served;
        Findings {
            failed: roster.entries.iter().filter(has_failed).count(),
            lapses: roster.lapses,
            is_spare: !member.has_served && running.any(serves),
        }
    })
}

pub fn leave(data: &impl SharedData, id: u64, now: Millis) {
    // Otherwise it is taken for a failed one until the rest of its plugin has left.
    let _costs_only_validations = update(data, |roster| {
        roster.entries.retain(|entry| entry.member.id != id);
        roster.note_change(now);
    });
}

/// Marks a root as failed at once, so that the others need not wait for its silence.
pub fn note_panic(data: &impl SharedData, id: u64) {
    let _found_out_later = update(data, |roster| {
        let entry = roster
            .entries
            .iter_mut()
            .find(|entry| entry.member.id == id);
        entry.map(|entry| entry.has_panicked = true)
    });
}

impl Roster {
    fn has_paused(&self, now: Millis) -> bool {
        self.changed.is_some_and(|changed| now > changed + PAUSE)
    }

    fn note_change(&mut self, now: Millis) {
        if self.has_paused(now) {
            self.resumed = now;
        }
        self.changed = self.changed.max(Some(now));
    }

    fn sign(&mut self, member: Member, now: Millis) {
        let has_room = self.entries.len() < MAX_MEMBERS;
        match self
            .entries
            .iter_mut()
            .find(|entry| entry.member.id == member.id)
        {
            Some(entry)
                if entry.member.has_served == member.has_served
                    && now < entry.signed + SIGN_EVERY =>
            {
                return;
            }
            Some(entry) => (entry.member, entry.signed) = (member, now),
            None if has_room => self.entries.push(Entry {
                member,
                signed: now,
                has_panicked: false,
                is_successor: false,
            }),
            None => {}
        }
        self.note_change(now);
    }

    fn has_failed(&self, entry: &Entry, now: Millis) -> bool {
        let patience = match entry.member.has_served {
            true => PATIENCE,
            false => PATIENCE_WHILE_IDLE,
        };
        entry.has_panicked || now > entry.signed.max(self.resumed) + patience
    }

    /// A failed root that no request can reach any more: Envoy has reloaded it, or removed its plugin.
    fn find_gone(&mut self, now: Millis) -> Option<usize> {
        let failed = self.entries.iter().enumerate();
        let (at, successor) = failed
            .filter(|(_, entry)| self.has_failed(entry, now))
            .find_map(|(at, failed)| {
                let is_sibling = |other: &Entry| {
                    other.member.plugin == failed.member.plugin && !self.has_failed(other, now)
                };
                let succeeds = |other: &Entry| {
                    is_sibling(other) && !other.is_successor && other.member.started > failed.signed
                };
                let successor = self.entries.iter().position(succeeds);
                (successor.is_some() || !self.entries.iter().any(is_sibling))
                    .then_some((at, successor))
            })?;
        if let Some(successor) = successor.and_then(|at| self.entries.get_mut(at)) {
            successor.is_successor = true;
        }
        Some(at)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::store::Memory;

    fn member(id: u64, plugin: u64, started: Millis) -> Member {
        Member {
            id,
            plugin,
            started,
            has_served: true,
        }
    }

    /// Has them sign on each tick of a stretch, and gives the last count of failed roots and of lapses.
    fn run(data: &Memory, members: &[Member], ticks: std::ops::Range<Millis>) -> (usize, u64) {
        let each = ticks
            .step_by(100)
            .flat_map(|now| members.iter().map(move |&member| (member, now)));
        let findings: Vec<_> = each
            .map(|(member, now)| sign(data, member, now).unwrap())
            .collect();
        findings
            .last()
            .map(|last| (last.failed, last.lapses))
            .unwrap()
    }

    #[test]
    fn a_worker_that_was_only_slow_leaves_no_lapse() {
        let (data, both) = (Memory::default(), [member(1, 1, 0), member(2, 1, 0)]);
        run(&data, &both, 0..1000);
        assert_eq!(run(&data, &both[..1], 1000..3900), (0, 0));
        assert_eq!(run(&data, &both[..1], 3900..4100), (1, 0));
        assert_eq!(run(&data, &both, 4100..4200), (0, 0));
        assert_eq!(
            run(&data, &both[..1], 100_000..100_100),
            (0, 0),
            "all were frozen"
        );
    }

    #[test]
    fn a_failed_worker_counts_until_its_plugin_is_gone() {
        let (data, old, new) = (
            Memory::default(),
            [member(1, 1, 0), member(2, 1, 0)],
            member(3, 2, 2000),
        );
        run(&data, &old, 0..1000);
        note_panic(&data, 2);
        assert_eq!(run(&data, &old[..1], 1000..1100), (1, 0));
        assert_eq!(run(&data, &[old[0], new], 2000..9000), (1, 0));
        leave(&data, 1, 9000);
        assert_eq!(run(&data, &[new], 9000..9100), (0, 1));
    }

    #[test]
    fn a_root_is_spare_only_while_another_of_its_plugin_serves() {
        let data = Memory::default();
        let idle = Member {
            has_served: false,
            ..member(1, 1, 0)
        };
        let is_spare = |member| sign(&data, member, 0).unwrap().is_spare;
        assert!(!is_spare(member(2, 2, 0)) && !is_spare(idle));
        assert!(!is_spare(member(3, 1, 0)) && is_spare(idle));
        note_panic(&data, 3);
        assert!(!is_spare(idle));
    }

    #[test]
    fn only_a_filter_that_was_away_finds_a_lapse() {
        let data = Memory::default();
        note_absence(&data, 5000);
        run(&data, &[member(1, 1, 5000)], 5000..5100);
        note_absence(&data, 9000);
        leave(&data, 1, 9000);
        note_absence(&data, 9500);
        assert_eq!(run(&data, &[member(2, 2, 9500)], 9500..9600), (0, 0));
        leave(&data, 2, 9600);
        note_absence(&data, 11_000);
        assert_eq!(run(&data, &[member(3, 2, 11_000)], 11_000..11_100), (0, 1));
    }

    #[test]
    fn a_failure_is_noticed_in_1024_members_and_in_no_more() {
        let data = Memory::default();
        let members: Vec<_> = (1..=1025).map(|id| member(id, 1, 0)).collect();
        run(&data, &members, 0..100);
        note_panic(&data, 1025);
        assert_eq!(run(&data, &members[..1], 100..200), (0, 0));
        note_panic(&data, 1024);
        assert_eq!(run(&data, &members[..1], 200..300), (1, 0));
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn each_reload_makes_up_for_one_failure(workers in 2..9u64, failures in 1..8u64, reloads in 0..8u64, delay in 1..50u64) {
            let (failures, data) = (failures.min(workers - 1), Memory::default());
            let reloads = reloads.min(failures);
            let mut members: Vec<_> = (0..workers).map(|id| member(id, 1, 0)).collect();
            run(&data, &members, 0..1000);
            members.truncate((workers - failures) as usize);
            let reloaded = 1000 + delay * 100;
            run(&data, &members, 1000..reloaded);
            members.extend((0..reloads).map(|id| member(100 + id, 1, reloaded)));
            prop_assert_eq!(run(&data, &members, reloaded..10_000), ((failures - reloads) as usize, reloads));
        }
    }
}
