//! The revocations of whole services that one cache has applied.
//!
//! Applying one only counts it. A lease notes the count from before it was asked for, and is void
//! once its service has a later one, so the cost does not depend on how many leases there are.

use serde::{Deserialize, Serialize};

use super::Id;

/// As many as one cache may hold leases from.
const MAX_SERVICES: usize = 256;
/// A service beyond these counts as new again, which costs validations.
const MAX_KNOWN: usize = 1024;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Revocations {
    count: u64,
    /// Each service's latest, oldest first.
    latest: Vec<(u64, u64)>,
    /// The latest of the services that no longer fit.
    forgotten: u64,
    /// The services that are known to grant leases, oldest first.
    known: Vec<u64>,
    /// The count at which the latest of them became known.
    newest: u64,
}

/// What a stored response keeps of its request for a lease.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Asking {
    /// Unless the answer names its service, the revocation of any service voids the lease.
    service: Option<u64>,
    revocations: u64,
}

impl Asking {
    pub fn answered_by(self, service: Option<Id>) -> Self {
        Self {
            service: service.map(|service| service.0),
            ..self
        }
    }

    pub fn service(&self) -> Option<Id> {
        self.service.map(Id)
    }
}

impl Revocations {
    pub fn revoke(&mut self, service: Id) {
        self.count += 1;
        self.latest.retain(|&(other, _)| other != service.0);
        self.latest.push((service.0, self.count));
        if self.latest.len() > MAX_SERVICES {
            self.forgotten = self.latest.remove(0).1;
        }
    }

    /// A restarted authority introduces each service again, which changes nothing here.
    pub fn introduce(&mut self, service: Id) {
        if !self.known.contains(&service.0) {
            self.count += 1;
            self.newest = self.count;
            self.known.push(service.0);
            self.known
                .drain(..self.known.len().saturating_sub(MAX_KNOWN));
        }
    }

    /// Whether an origin that gave no answer on leases may have begun to grant them since.
    pub fn have_newcomer_since(&self, asking: Asking) -> bool {
        self.newest > asking.revocations
    }

    /// Call before the request for a lease is sent.
    pub fn asking(&self) -> Asking {
        Asking {
            service: None,
            revocations: self.count,
        }
    }

    pub fn have_voided(&self, asking: Asking) -> bool {
        let mut later = self
            .latest
            .iter()
            .rev()
            .take_while(|&&(_, count)| count > asking.revocations);
        self.forgotten > asking.revocations
            || later.any(|&(service, _)| asking.service.is_none_or(|own| own == service))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_later_revocation_of_its_own_service_voids_a_lease() {
        let mut revocations = Revocations::default();
        revocations.revoke(Id(1));
        let unnamed = revocations.asking();
        let named = unnamed.answered_by(Some(Id(1)));
        let voided = |revocations: &Revocations| {
            [named, unnamed].map(|asking| revocations.have_voided(asking))
        };
        assert_eq!(voided(&revocations), [false, false]);
        revocations.revoke(Id(2));
        assert_eq!(voided(&revocations), [false, true]);
        revocations.revoke(Id(1));
        assert_eq!(voided(&revocations), [true, true]);
    }

    #[test]
    fn each_of_1024_services_is_a_newcomer_once() {
        for (others, is_new_again) in [(1023, false), (1024, true)] {
            let mut revocations = Revocations::default();
            (0..=others).for_each(|service| revocations.introduce(Id(service)));
            let asking = revocations.asking();
            revocations.introduce(Id(0));
            assert_eq!(revocations.have_newcomer_since(asking), is_new_again);
            assert!(!revocations.have_voided(asking));
        }
    }

    #[test]
    fn the_revocations_of_256_services_are_told_apart() {
        let mut revocations = Revocations::default();
        let asking = revocations.asking().answered_by(Some(Id(0)));
        (1..=256).for_each(|service| revocations.revoke(Id(service)));
        assert!(!revocations.have_voided(asking));
        revocations.revoke(Id(257));
        assert!(revocations.have_voided(asking));
    }
}
