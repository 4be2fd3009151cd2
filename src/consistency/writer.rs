//! The origin side of a write: what it revokes, and the revocations that are still owed.

use serde::{Deserialize, Serialize};

use super::Revocation;
use crate::http::{Headers, Scope, Url, tags};
use crate::time::{Millis, SECOND};

/// The response field that says `confirmed` or `unconfirmed`.
pub const OUTCOME_FIELD: &str = "cache-invalidation";

/// A write whose outcome is unknown may yet take effect, so it is revoked again after these delays.
const ECHOES: [Millis; 2] = [5 * SECOND, 60 * SECOND];
/// The pause before a revocation that failed is sent again.
const RETRY_AFTER: Millis = 250;
/// More text than this is owed as one revocation of everything.
const MAX_BACKLOG_BYTES: usize = 64 << 10;
/// What an entry costs besides its text.
const ENTRY_BYTES: usize = 16;

/// What became of a write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The application refused it, and nothing changed.
    Refused,
    /// It has taken effect.
    Done(Revocation),
    /// It may have taken effect, or may do so later.
    Unknown(Revocation),
}

impl Outcome {
    /// Judges a write to `url` by its response, or by the lack of one.
    pub fn of(service: &str, scheme: &str, url: &Url, response: Option<&Headers>) -> Self {
        let status = response.and_then(Headers::status);
        let unknown = matches!(status, None | Some(202 | 408 | 499..));
        let mut revocation = Revocation {
            service: service.to_owned(),
            ..Revocation::default()
        };
        if unknown || status < Some(400) {
            revocation.targets.push(without_query(url));
        }
        if let Some(response) = response {
            revocation
                .targets
                .extend(named_targets(scheme, url, response));
            for scope in tags::invalidated_by(scheme, url, response) {
                match scope {
                    Scope::Tag { tag, .. } => revocation.groups.push(tag),
                    Scope::Url(_) => {}
                    Scope::Prefix(_) | Scope::Host(_) | Scope::All => revocation.everything = true,
                }
            }
        }
        match revocation {
            _ if unknown => Self::Unknown(revocation),
            Revocation {
                ref targets,
                ref groups,
                everything: false,
                ..
            } if targets.is_empty() && groups.is_empty() => Self::Refused,
            _ => Self::Done(revocation),
        }
    }
}

/// Queries play no part in a resource's name, and may hold secrets.
fn without_query(url: &Url) -> String {
    url.path().to_owned()
}

/// Location and Content-Location on any host: an application behind a proxy often writes its public
/// name there, and only this service's leases can be revoked anyway.
fn named_targets(scheme: &str, url: &Url, response: &Headers) -> Vec<String> {
    let succeeded = response.status() < Some(400);
    let references = ["location", "content-location"].map(|name| response.text(name));
    let resolve = |reference: &str| {
        let elsewhere =
            || Url::parse(reference).or_else(|| Url::parse(&format!("http:{reference}")));
        url.resolve_on_same_host(scheme, reference)
            .or_else(elsewhere)
    };
    let urls = references
        .into_iter()
        .flatten()
        .filter(|_| succeeded)
        .filter_map(resolve);
    urls.map(|url| without_query(&url)).collect()
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Debt {
    Target(String),
    Group(String),
    Everything,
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
        let targets = revocation.targets.iter().cloned().map(Debt::Target);
        let groups = revocation.groups.iter().cloned().map(Debt::Group);
        for debt in targets
            .chain(groups)
            .chain(revocation.everything.then_some(Debt::Everything))
        {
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
            let last = self
                .entries
                .iter()
                .map(|entry| entry.due)
                .max()
                .unwrap_or(due);
            let first = self
                .entries
                .iter()
                .map(|entry| entry.due)
                .min()
                .unwrap_or(due);
            let everything = |due| Entry {
                debt: Debt::Everything,
                due,
                attempt: 0,
            };
            self.entries = vec![everything(first), everything(last)];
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

impl Entry {
    fn size(&self) -> usize {
        match &self.debt {
            Debt::Target(text) | Debt::Group(text) => ENTRY_BYTES + text.len(),
            Debt::Everything => ENTRY_BYTES,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn revocation(targets: &[&str], groups: &[&str]) -> Revocation {
        let owned = |texts: &[&str]| texts.iter().map(|&text| text.to_owned()).collect();
        let (targets, groups) = (owned(targets), owned(groups));
        Revocation {
            service: "shop".into(),
            targets,
            groups,
            ..Revocation::default()
        }
    }

    fn outcome<const N: usize>(response: [(&str, &str); N]) -> Outcome {
        let url = Url::new("http", "shop:8080", "/items/?secret=1");
        Outcome::of("shop", "http", &url, Some(&Headers::from(response)))
    }

    fn claimed(backlog: &mut Backlog, now: Millis) -> Option<(u64, Vec<String>)> {
        backlog
            .claim("shop", 5000, now)
            .map(|(attempt, revocation)| (attempt, revocation.targets))
    }

    #[test]
    fn a_write_revokes_its_target_both_locations_and_its_groups() {
        let response = [
            (":status", "201"),
            ("location", "7"),
            ("content-location", "https://www.example.com/latest?x"),
            ("cache-group-invalidation", "\"lists\""),
        ];
        let expected = revocation(&["/items/", "/items/7", "/latest"], &["lists"]);
        assert_eq!(outcome(response), Outcome::Done(expected));
    }

    #[test]
    fn only_a_clear_refusal_revokes_nothing() {
        assert_eq!(
            outcome([(":status", "403"), ("location", "/login")]),
            Outcome::Refused
        );
        let unknown = Outcome::Unknown(revocation(&["/items/"], &[]));
        for status in ["202", "408", "500", "504"] {
            assert_eq!(outcome([(":status", status)]), unknown, "{status}");
        }
        assert_eq!(
            Outcome::of("shop", "http", &Url::new("http", "a", "/items/"), None),
            unknown
        );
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
            let (_, owed) = backlog.claim("shop", 5000, 250).unwrap();
            assert_eq!(
                (owed.everything, owed.targets.is_empty()),
                (is_everything, is_everything)
            );
        }
    }
}
