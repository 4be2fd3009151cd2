//! The revocations that the origin side still owes.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Revocation;
use crate::time::{Millis, SECOND};

/// A write whose outcome is unknown may yet take effect, so it is revoked again after these delays.
const ECHOES: [Millis; 2] = [5 * SECOND, 60 * SECOND];
/// The pause before a revocation that failed is sent again.
const RETRY_AFTER: Millis = 250;
/// More text than this is owed as one revocation of the whole service.
const MAX_BACKLOG_BYTES: usize = 64 << 10;
/// What an entry costs besides its text.
const ENTRY_BYTES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Debt {
    Target(String),
    Group(String),
    Everything,
    Pattern(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    debt: Debt,
    due: Millis,
    /// The attempt that is carrying it, or 0.
    attempt: u64,
}

/// The revocations that one origin process owes, shared by its workers so that none is lost with
/// a worker. An entry leaves only when the authority has confirmed it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backlog {
    entries: Vec<Entry>,
    attempts: u64,
}

impl Backlog {
    /// Owes a revocation that was not confirmed.
    pub fn retry(&mut self, revocation: &Revocation, now: Millis) {
        self.owe(revocation, now + RETRY_AFTER);
    }

    /// Owes the later revocations of a write whose outcome is unknown.
    pub fn echo(&mut self, revocation: &Revocation, now: Millis) {
        for delay in ECHOES {
            self.owe(revocation, now + delay);
        }
    }

    /// Owes a revocation from `due` on.
    pub fn owe(&mut self, revocation: &Revocation, due: Millis) {
        for debt in debts(revocation) {
            // Putting an idle entry off a little lets it stand for this one too.
            let near = |entry: &&mut Entry| {
                entry.attempt == 0 && entry.due / SECOND == due / SECOND && entry.debt == debt
            };
            match self.entries.iter_mut().find(near) {
                Some(entry) => entry.due = entry.due.max(due),
                None => self.entries.push(Entry {
                    debt,
                    due,
                    attempt: 0,
                }),
            }
        }
        if self.entries.iter().map(Entry::size).sum::<usize>() > MAX_BACKLOG_BYTES {
            // One for each second that anything was due in, so that no echo comes early or late.
            let dues: BTreeSet<_> = self
                .entries
                .iter()
                .map(|entry| entry.due.next_multiple_of(SECOND))
                .collect();
            let everything = |due| Entry {
                debt: Debt::Everything,
                due,
                attempt: 0,
            };
            self.entries = dues.into_iter().map(everything).collect();
        }
    }

    pub fn is_due(&self, now: Millis) -> bool {
        self.entries.iter().any(|entry| entry.due <= now)
    }

    /// Claims all that is due, for `timeout`, as one revocation with the number of this attempt.
    pub fn claim(
        &mut self,
        service: &str,
        timeout: Millis,
        now: Millis,
    ) -> Option<(u64, Revocation)> {
        if !self.is_due(now) {
            return None;
        }
        self.attempts += 1;
        let mut revocation = Revocation {
            service: service.to_owned(),
            repeat: true,
            ..Revocation::default()
        };
        let mut carried = Vec::new();
        for entry in self.entries.extract_if(.., |entry| entry.due <= now) {
            // While the authority is away, many writes to one target become one entry.
            if carried.iter().all(|other: &Entry| other.debt != entry.debt) {
                match &entry.debt {
                    Debt::Target(target) => revocation.targets.push(target.clone()),
                    Debt::Group(group) => revocation.groups.push(group.clone()),
                    Debt::Pattern(pattern) => revocation.patterns.push(pattern.clone()),
                    Debt::Everything => revocation.everything = true,
                }
                carried.push(Entry {
                    due: now + timeout,
                    attempt: self.attempts,
                    ..entry
                });
            }
        }
        self.entries.append(&mut carried);
        Some((self.attempts, revocation))
    }

    /// Ends an attempt: what it carried is either paid or soon due again.
    pub fn settle(&mut self, attempt: u64, confirmed: bool, now: Millis) {
        self.entries.retain_mut(|entry| {
            let carried = entry.attempt == attempt;
            if carried {
                (entry.due, entry.attempt) = (now + RETRY_AFTER, 0);
            }
            !(carried && confirmed)
        });
    }
}

fn debts(revocation: &Revocation) -> Vec<Debt> {
    if revocation.everything {
        return vec![Debt::Everything];
    }
    let targets = revocation.targets.iter().cloned().map(Debt::Target);
    let patterns = revocation.patterns.iter().cloned().map(Debt::Pattern);
    let groups = revocation.groups.iter().cloned().map(Debt::Group);
    targets.chain(patterns).chain(groups).collect()
}

impl Entry {
    fn size(&self) -> usize {
        match &self.debt {
            Debt::Target(text) | Debt::Group(text) | Debt::Pattern(text) => {
                ENTRY_BYTES + text.len()
            }
            Debt::Everything => ENTRY_BYTES,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consistency::writer::tests::revocation;

    fn claimed(backlog: &mut Backlog, now: Millis) -> Option<(u64, Vec<String>)> {
        backlog
            .claim("shop", 5000, now)
            .map(|(attempt, revocation)| (attempt, revocation.targets))
    }

    #[test]
    fn a_debt_outlives_failed_attempts_and_vanished_workers() {
        let mut backlog = Backlog::default();
        backlog.retry(&revocation(&["/a"], &[]), 0);
        let (failed, _) = claimed(&mut backlog, 250).unwrap();
        backlog.settle(failed, false, 300);
        let (vanished, _) = claimed(&mut backlog, 550).unwrap();
        assert_eq!(claimed(&mut backlog, 5549), None);
        let (attempt, targets) = claimed(&mut backlog, 5550).unwrap();
        assert_eq!(targets, ["/a"]);
        backlog.settle(vanished, false, 5600);
        backlog.settle(attempt, true, 5600);
        assert!(!backlog.is_due(Millis::MAX));
    }

    #[test]
    fn an_attempt_does_not_pay_for_a_write_that_came_after_it() {
        let mut backlog = Backlog::default();
        backlog.retry(&revocation(&["/a"], &[]), 0);
        let (attempt, _) = claimed(&mut backlog, 250).unwrap();
        backlog.owe(&revocation(&["/a"], &[]), 5250);
        backlog.settle(attempt, true, 300);
        assert_eq!(claimed(&mut backlog, 5250).unwrap().1, ["/a"]);
    }

    #[test]
    fn over_64_kib_of_debt_becomes_a_revocation_of_everything() {
        for (last, is_everything) in [(1007, false), (1008, true)] {
            let mut backlog = Backlog::default();
            for (n, length) in [1007; 63].into_iter().chain([last]).enumerate() {
                backlog.retry(&revocation(&[&format!("/{n:0length$}")], &[]), 0);
            }
            let (_, owed) = backlog.claim("shop", 5000, 1000).unwrap();
            assert_eq!(
                (owed.everything, owed.targets.is_empty()),
                (is_everything, is_everything)
            );
        }
    }
}
