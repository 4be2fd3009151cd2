//! Telling caches what a write or a purge has changed.

use std::sync::Arc;

use super::names::{LeaseKey, Paths, kept_path};
use super::{Authority, Barrier, Wait, resource, service_id};
use crate::consistency::lengths::Updates;
use crate::consistency::{Concern, Id, Notice, Revocation};
use crate::http::Purge;
use crate::time::Millis;

/// A revocation that would have to look at more leases revokes the whole service, which costs less.
const MAX_VISITED: usize = 10_000;

impl Authority {
    /// Revokes the leases on what a write changed.
    pub fn revoke(&mut self, revocation: &Revocation, now: Millis) -> Barrier {
        let service = service_id(&revocation.service);
        if !revocation.repeat {
            self.record_updates(revocation, now);
        }
        let mut waits = self.introduce(service);
        waits.extend(match self.leases_named(service, revocation) {
            Some(keys) => self.revoke_leases(service, keys, &revocation.groups, now),
            None => self.revoke_service(service, now),
        });
        self.unsettled
            .extend(waits.into_iter().map(|wait| ((service, wait.cache), wait)));
        let unsettled = self
            .unsettled
            .range((service, Id(0))..=(service, Id(u64::MAX)));
        let waits = unsettled
            .map(|(_, wait)| *wait)
            .filter(|wait| !self.is_acknowledged(wait));
        Barrier {
            not_before: self.settled_at,
            waits: waits.collect(),
            ..Barrier::default()
        }
    }

    /// Sends a purge to every cache, whatever it holds.
    pub fn purge(&mut self, purge: Purge) -> Barrier {
        let caches = self.sessions.keys().copied().collect();
        Barrier {
            waits: self.broadcast(Notice::Purge(purge), None, caches),
            ..Barrier::default()
        }
    }

    /// Before a service's first write is confirmed, caches must doubt what it sent them before it granted leases.
    fn introduce(&mut self, service: Id) -> Vec<Wait> {
        if self.introduced.put(service, ()).is_some() {
            return Vec::new();
        }
        let caches = self.sessions.keys().copied().collect();
        self.broadcast(
            Notice::Validate(vec![Concern::Newcomer(service)]),
            Some(service),
            caches,
        )
    }

    fn record_updates(&mut self, revocation: &Revocation, now: Millis) {
        let Revocation {
            service, targets, ..
        } = revocation;
        let mut names: Vec<_> = targets
            .iter()
            .map(|target| resource(service, target))
            .collect();
        names.extend(revocation.everything.then(|| service_id(service).0));
        names.sort_unstable();
        names.dedup();
        for name in names {
            match self.updates.get_mut(&name) {
                Some(updates) => updates.record(now),
                None => drop(self.updates.put(name, Updates::first(now))),
            }
        }
    }

    /// The leases on a revocation's targets and patterns, unless the whole service is to be revoked.
    fn leases_named(&self, service: Id, revocation: &Revocation) -> Option<Vec<LeaseKey>> {
        if revocation.everything {
            return None;
        }
        let from = |first: LeaseKey| {
            let keys = self.leases.range(first..).map(|(key, _)| key);
            keys.take_while(move |key| key.service == service)
        };
        let targets: Vec<_> = revocation
            .targets
            .iter()
            .map(|target| kept_path(target))
            .collect();
        let patterns: Vec<_> = revocation
            .patterns
            .iter()
            .map(|pattern| Paths::of(pattern))
            .collect();
        let by_target = targets.iter().flat_map(|path| {
            let same =
                from(LeaseKey::first_on(service, path)).take_while(move |key| key.path() == path);
            same.map(|key| (key, true))
        });
        let by_pattern = patterns.iter().flat_map(|paths| {
            let candidates = from(LeaseKey::first_under(service, &paths.start))
                .take_while(|key| paths.may_follow(key.path()));
            candidates.map(|key| (key, paths.include(key.path())))
        });
        let visited: Vec<_> = by_target.chain(by_pattern).take(MAX_VISITED + 1).collect();
        let named = visited.iter().filter(|(_, is_named)| *is_named);
        (visited.len() <= MAX_VISITED).then(|| named.map(|&(key, _)| key.clone()).collect())
    }

    /// The waits are in the order of their notices.
    fn revoke_leases(
        &mut self,
        service: Id,
        keys: Vec<LeaseKey>,
        groups: &[String],
        now: Millis,
    ) -> Vec<Wait> {
        let mut waits = Vec::new();
        for key in keys {
            let is_in_force = self
                .leases
                .get(&key)
                .is_some_and(|held| self.is_in_force(&key, held, now));
            self.release(&key);
            if is_in_force {
                let notice = Arc::new(Notice::Revoke(
                    String::from_utf8_lossy(key.url()).into_owned(),
                ));
                waits.extend(self.notify(key.cache, |log| log.push(notice, Some(service))));
            }
        }
        // A response's groups are not known when its lease is registered, so every holder must hear.
        for group in groups {
            waits.extend(self.broadcast(
                Notice::group(group),
                Some(service),
                self.holders(service, now),
            ));
        }
        waits
    }

    /// Costs one notice for each holder. The leases end with their terms, and the sweep frees them.
    fn revoke_service(&mut self, service: Id, now: Millis) -> Vec<Wait> {
        let holders = self.holders(service, now);
        for session in self.sessions.values_mut() {
            session.services.remove(&service);
        }
        let notice = Notice::Validate(vec![Concern::Service(service)]);
        self.broadcast(notice, Some(service), holders)
    }

    /// The caches that may have a lease from `service`.
    fn holders(&self, service: Id, now: Millis) -> Vec<Id> {
        let sessions = self.sessions.iter();
        let holding = sessions.filter(|(_, session)| {
            session
                .services
                .get(&service)
                .is_some_and(|term| now < term.until)
        });
        holding.map(|(&cache, _)| cache).collect()
    }

    fn broadcast(&mut self, notice: Notice, service: Option<Id>, caches: Vec<Id>) -> Vec<Wait> {
        let notice = Arc::new(notice);
        let notify = |cache| self.notify(cache, |log| log.push_broadcast(notice.clone(), service));
        caches.into_iter().filter_map(notify).collect()
    }
}
