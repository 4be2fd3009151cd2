//! One worker's decisions: what to reuse, what to ask for, and whether the poll should run.

use super::found::Found;
use super::split::Split;
use super::{Holder, Id, Lease, Tally, Terms};
use crate::config::{Consistency, Leases, Unleased};
use crate::time::Millis;

/// What a read may do with what it found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Serve it, whatever its age.
    Leased,
    /// Follow RFC 9111.
    Unleased,
    /// Follow RFC 9111, and validate it soon, since it has become worth a lease.
    Promote,
    /// Ask the origin, and never serve it stale.
    Validate,
}

pub struct Reader {
    mode: Consistency,
    unleased: Unleased,
    always_polls: bool,
    /// The shared holder as it was last read.
    holder: Holder,
    split: Split,
    /// What the shared holder has yet to absorb.
    pub tally: Tally,
}

impl Reader {
    pub fn new(mode: Consistency, leases: &Leases) -> Self {
        Self {
            mode,
            unleased: leases.unleased,
            always_polls: leases.fleet_purges.unwrap_or(mode != Consistency::Split),
            holder: Holder::new(Id::default()),
            split: Split::new(),
            tally: Tally::default(),
        }
    }

    /// The shared holder as it was last read.
    pub fn holder(&self) -> &Holder {
        &self.holder
    }

    /// Takes a newer copy of the shared holder. Never call this between a lookup and its verdict.
    pub fn observe(&mut self, holder: Holder) {
        self.holder = holder;
    }

    /// Takes the shared holder just after it has absorbed the tally.
    pub fn reported(&mut self, holder: Holder) {
        let own_reads = std::mem::take(&mut self.tally).counters.reads;
        self.split.calibrate(own_reads, holder.counters().reads);
        self.holder = holder;
    }

    /// Whether the process should have a poll under way.
    pub fn wants_poll(&self, now: Millis) -> bool {
        self.always_polls || (self.holder.has_leases(now) && self.leases_pay(now))
    }

    fn leases_pay(&self, now: Millis) -> bool {
        match self.mode {
            Consistency::Ttl | Consistency::Poll => false,
            Consistency::Invalidate => true,
            Consistency::Split => self.always_polls || self.holder.poll_pays(now),
        }
    }

    /// Judges one read of `object`, which is a hash of its URL.
    pub fn read(&mut self, object: u64, found: Option<&Found>, now: Millis) -> Verdict {
        let verdict = self.verdict(found.and_then(|found| found.lease), now);
        if self.mode != Consistency::Split {
            return verdict;
        }
        let polled = self.unleased == Unleased::Poll;
        let found = found.map(|&f| {
            if polled {
                Found {
                    fresh: false,
                    lifetime: 0,
                    ..f
                }
            } else {
                f
            }
        });
        let interest = self.split.read(object, found.as_ref(), now);
        self.tally.savings = self.tally.savings.saturating_add(interest.saving.into());
        let due = matches!(found.and_then(|found| found.lease),
            Some(Lease::Declined { ask_again }) if now >= ask_again);
        let promote = verdict == Verdict::Unleased
            && due
            && interest.hot
            && self.leases_pay(now)
            && self.split.deserves(object, self.holder.fill()).is_some();
        if promote { Verdict::Promote } else { verdict }
    }

    /// Judges a stored response without counting a read.
    pub fn verdict(&self, lease: Option<Lease>, now: Millis) -> Verdict {
        let polled = self.mode == Consistency::Poll
            || (self.mode.uses_leases() && self.unleased == Unleased::Poll);
        match lease {
            Some(lease)
                if self.mode.uses_leases() && self.holder.volume().vouches_for(lease, now) =>
            {
                Verdict::Leased
            }
            // A write may have been confirmed on the strength of this lease having lapsed.
            Some(Lease::Granted { .. }) => Verdict::Validate,
            Some(Lease::Declined { .. }) if self.mode == Consistency::Invalidate => {
                Verdict::Validate
            }
            _ if polled => Verdict::Validate,
            _ => Verdict::Unleased,
        }
    }

    /// What to ask for with a fetch of `object`, if anything.
    pub fn terms(&mut self, object: u64, now: Millis) -> Option<Terms> {
        match self.mode {
            Consistency::Ttl | Consistency::Poll => None,
            Consistency::Invalidate => Some(Terms::ALWAYS),
            Consistency::Split if self.leases_pay(now) => {
                let gap = self.split.compete(object, self.holder.fill());
                Some(gap.map_or(Terms::Probe, Terms::IfStableFor))
            }
            Consistency::Split => Some(Terms::Probe),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::SECOND;

    const LAPSED: Option<Lease> = Some(Lease::Granted {
        epoch: 1,
        until: Millis::MAX,
    });
    const DECLINED: Option<Lease> = Some(Lease::Declined { ask_again: 0 });

    fn found(lease: Option<Lease>, fresh: bool) -> Found {
        Found {
            lease,
            fresh,
            lifetime: 0,
            cost_per_byte: 1.0,
        }
    }

    fn report(reader: &mut Reader, now: Millis) {
        let mut holder = reader.holder().clone();
        holder.absorb(&reader.tally, now);
        reader.reported(holder);
    }

    #[test]
    fn each_mode_judges_what_has_no_lease_in_force() {
        use Consistency::{Invalidate, Poll, Split, Ttl};
        use Verdict::{Unleased as ByTtl, Validate};
        for (mode, unleased, expected) in [
            (Ttl, Unleased::Poll, [ByTtl, ByTtl, Validate]),
            (Poll, Unleased::Ttl, [Validate; 3]),
            (Invalidate, Unleased::Ttl, [ByTtl, Validate, Validate]),
            (Split, Unleased::Ttl, [ByTtl, ByTtl, Validate]),
            (Split, Unleased::Poll, [Validate; 3]),
        ] {
            let reader = Reader::new(
                mode,
                &Leases {
                    unleased,
                    ..Leases::default()
                },
            );
            let verdicts = [None, DECLINED, LAPSED].map(|lease| reader.verdict(lease, 0));
            assert_eq!(verdicts, expected, "{mode:?} {unleased:?}");
        }
    }

    #[test]
    fn split_asks_and_polls_only_once_that_would_pay() {
        let mut reader = Reader::new(Consistency::Split, &Leases::default());
        for now in 0..20 {
            reader.read(1, Some(&found(DECLINED, false)), now * 10);
        }
        assert_eq!(reader.terms(1, 200), Some(Terms::Probe));
        report(&mut reader, 200);
        assert_eq!(reader.terms(1, 200), Some(Terms::IfStableFor(10)));
        assert_eq!(
            reader.terms(2, 200),
            Some(Terms::Probe),
            "an unknown object is not popular"
        );
        assert!(!reader.wants_poll(200));

        reader.tally.count_lease(LAPSED.unwrap());
        report(&mut reader, 200);
        assert!(reader.wants_poll(200) && !reader.wants_poll(100 * SECOND));
    }

    #[test]
    fn only_a_hot_object_from_an_origin_that_grants_leases_is_promoted() {
        let leases = Leases {
            fleet_purges: Some(true),
            ..Leases::default()
        };
        let mut reader = Reader::new(Consistency::Split, &leases);
        let mut verdicts = |object, lease| -> Vec<_> {
            (0..40)
                .map(|now| reader.read(object, Some(&found(lease, true)), now))
                .collect()
        };
        assert!(!verdicts(1, None).contains(&Verdict::Promote));
        let offered = verdicts(2, DECLINED);
        assert_eq!(
            (offered[1], offered[39]),
            (Verdict::Unleased, Verdict::Promote)
        );
    }
}
