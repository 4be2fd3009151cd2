//! The one decision on whether a stored response answers a request: privacy, then leases, then freshness.
//!
//! Hits, stale serving, collapsed waiters, peers, mirrors and the disk all act on what it returns.

use crate::consistency::Verdict;
use crate::http::Reason;
use crate::http::directives::RequestDirectives;
use crate::http::freshness::{Freshness, Reuse};
use crate::http::sharing::{self, Requester, Stated, Terms};
use crate::time::Millis;

/// The request, and what its rule says.
#[derive(Clone, Copy)]
pub struct Reader {
    pub requester: Requester,
    pub directives: RequestDirectives,
    /// For a copy that is kept for one user's credentials, the age at which it ends.
    pub partition_life: Option<Millis>,
    pub max_lease: Option<Millis>,
}

/// The stored response.
#[derive(Clone, Copy)]
pub struct Stored<'a> {
    /// None if that is not known.
    pub fetched_for: Option<Requester>,
    /// With all that settings added when it was stored.
    pub freshness: Freshness,
    /// Called only if that is needed, since it parses the headers.
    pub stated: &'a dyn Fn() -> Stated,
    pub verdict: Verdict,
    /// Whether it came with a lease, in force or not.
    pub had_lease: bool,
    pub stale_since: Option<Millis>,
    pub is_doubted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    Serve(Serving),
    Validate(Validation),
    /// Not even the origin's confirmation would make it this reader's.
    Fetch(Reason),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Serving {
    /// Why it answers, unless it is simply fresh.
    pub ground: Option<Reason>,
    pub needs_refresh: bool,
    pub terms: Terms,
    /// As it is for this reader.
    pub freshness: Freshness,
    /// Until when time alone does not change this decision.
    pub until: Millis,
}

impl Serving {
    /// A lease has no time to live that a client could use.
    pub fn ttl_seconds(&self, now: Millis) -> Option<i64> {
        (self.ground != Some(Reason::Leased)).then(|| self.freshness.ttl_seconds(now))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Validation {
    pub reason: Reason,
    /// How it may stand in for an error, if at all.
    pub fallback: Option<Freshness>,
    /// Whether another request's validation could answer this one.
    pub may_wait: bool,
}

fn validate(reason: Reason, may_wait: bool) -> Decision {
    Decision::Validate(Validation {
        reason,
        fallback: None,
        may_wait,
    })
}

/// For a response that may have been fetched for someone else. A stated lifetime of nothing is how
/// applications such as WordPress mark a user's page, and not even its entity tag is then trusted.
fn unverified(stated: &Stated) -> Decision {
    match sharing::terms(Requester::Cookies, stated) {
        Terms::Refused(_) if !stated.freshness.assumed => Decision::Fetch(Reason::Unverified),
        _ => validate(Reason::Unverified, true),
    }
}

pub fn decide(reader: &Reader, stored: &Stored, now: Millis) -> Decision {
    let terms_for = |requester| match requester {
        Requester::Anonymous => Terms::Any,
        _ => sharing::terms(requester, &(stored.stated)()),
    };
    let terms = match (
        terms_for(reader.requester),
        stored.fetched_for.map(terms_for),
    ) {
        // Real applications give every user's version one validator, so this reader's 304 would prove nothing.
        (Terms::Refused(reason), _) => return Decision::Fetch(reason),
        (_, None | Some(Terms::Refused(_))) => return unverified(&(stored.stated)()),
        (Terms::Any, Some(terms)) | (terms, _) => terms,
    };
    let freshness = freshness_for(reader, stored, terms);
    let is_reusable = !freshness.no_cache && freshness.lifetime > 0;
    let would_be_leased = stored.had_lease && (terms == Terms::Any || is_reusable);
    if stored.is_doubted {
        return validate(Reason::Doubted, is_reusable || would_be_leased);
    }
    let age = freshness.age(now);
    let life_left = reader
        .partition_life
        .map_or(Millis::MAX, |life| life.saturating_sub(age));
    if life_left == 0 {
        return validate(Reason::PartitionExpired, is_reusable || would_be_leased);
    }
    let mut until = now.saturating_add(life_left);
    if stored.verdict == Verdict::Leased {
        until = until.min(
            freshness
                .received
                .saturating_add(reader.max_lease.unwrap_or(Millis::MAX)),
        );
    }
    if stored.verdict == Verdict::Validate || until <= now {
        return validate(Reason::Unleased, would_be_leased);
    }
    let serve = |ground, needs_refresh, until| {
        Decision::Serve(Serving {
            ground,
            needs_refresh,
            terms,
            freshness,
            until,
        })
    };
    // On other terms a lease extends nothing, and only shows that no write has come between.
    if stored.verdict == Verdict::Leased && terms == Terms::Any {
        return match reader.directives.insists_on_origin() {
            true => validate(Reason::ClientReload, false),
            false => serve(Some(Reason::Leased), false, until),
        };
    }
    let reason = match freshness.reuse(&reader.directives, now) {
        Reuse::Fresh => {
            let promotes = stored.verdict == Verdict::Promote && terms == Terms::Any;
            return serve(
                None,
                promotes,
                until.min(now.saturating_add(freshness.lifetime - age)),
            );
        }
        Reuse::Stale(reason) => {
            return serve(Some(reason), reason == Reason::StaleWhileRevalidate, now);
        }
        Reuse::Validate(Reason::Expired) if stored.stale_since.is_some() => Reason::SoftPurged,
        Reuse::Validate(reason) => reason,
    };
    Decision::Validate(Validation {
        reason,
        fallback: Some(freshness),
        may_wait: is_reusable && reason != Reason::ClientReload,
    })
}

fn freshness_for(reader: &Reader, stored: &Stored, terms: Terms) -> Freshness {
    let mut freshness = match terms {
        Terms::Any => stored.freshness,
        // A client's max-stale must not stretch what the origin has allowed.
        _ => Freshness {
            must_revalidate: true,
            ..(stored.stated)().freshness
        },
    };
    if let Some(since) = stored.stale_since {
        freshness = freshness.expired_at(since);
    }
    reader
        .partition_life
        .map_or(freshness, |life| freshness.ending_at(life))
}

#[cfg(test)]
mod tests {
    use Requester::{Anonymous, Cookies, Credentials};

    use super::*;
    use crate::http::{Headers, storable};
    use crate::time::{HOUR, MINUTE, SECOND};

    fn reader(requester: Requester) -> Reader {
        Reader {
            requester,
            directives: RequestDirectives::default(),
            partition_life: None,
            max_lease: None,
        }
    }

    /// For a response to which a rule has given an hour, and the operator another for errors.
    fn outcome(
        reader: Reader,
        fetched_for: Option<Requester>,
        directives: &str,
        verdict: Verdict,
        now: Millis,
    ) -> String {
        let stated = storable::stated(&Headers::from([("cache-control", directives)]), 0, 0);
        let stored = Stored {
            fetched_for,
            freshness: Freshness {
                lifetime: HOUR,
                stale_if_error: HOUR,
                no_cache: false,
                ..stated.freshness
            },
            stated: &|| stated,
            verdict,
            had_lease: verdict == Verdict::Leased,
            stale_since: None,
            is_doubted: false,
        };
        match decide(&reader, &stored, now) {
            Decision::Serve(serving) => serving.ground.map_or("fresh", Reason::token).into(),
            Decision::Fetch(reason) => format!("fetch {}", reason.token()),
            Decision::Validate(Validation {
                reason, fallback, ..
            }) => {
                let falls_back = fallback
                    .is_some_and(|freshness| freshness.covers_error(&reader.directives, now));
                format!(
                    "validate {}{}",
                    reason.token(),
                    if falls_back { " or stale" } else { "" }
                )
            }
        }
    }

    #[test]
    fn what_tenure_adds_is_only_for_anonymous_readers_of_anonymous_fetches() {
        use Verdict::{Leased, Unleased, Validate};
        let (soon, later) = (SECOND, 2 * MINUTE);
        for (requester, fetched_for, directives, verdict, now, expected) in [
            (
                Anonymous,
                Some(Anonymous),
                "no-cache",
                Unleased,
                later,
                "fresh",
            ),
            (
                Anonymous,
                Some(Anonymous),
                "no-cache",
                Unleased,
                HOUR,
                "validate expired or stale",
            ),
            (
                Anonymous,
                Some(Anonymous),
                "no-cache",
                Leased,
                9 * HOUR,
                "leased",
            ),
            (
                Anonymous,
                Some(Anonymous),
                "max-age=60",
                Validate,
                soon,
                "validate unleased",
            ),
            (
                Cookies,
                Some(Anonymous),
                "no-cache",
                Leased,
                soon,
                "fetch cookie",
            ),
            (Cookies, Some(Anonymous), "", Unleased, soon, "fetch cookie"),
            (
                Cookies,
                Some(Anonymous),
                "max-age=60",
                Leased,
                soon,
                "fresh",
            ),
            (
                Cookies,
                Some(Anonymous),
                "max-age=60",
                Leased,
                later,
                "validate expired",
            ),
            (
                Cookies,
                Some(Anonymous),
                "max-age=60",
                Validate,
                soon,
                "validate unleased",
            ),
            (
                Anonymous,
                Some(Cookies),
                "max-age=60",
                Unleased,
                soon,
                "fresh",
            ),
            (
                Anonymous,
                Some(Cookies),
                "max-age=60",
                Leased,
                later,
                "validate expired",
            ),
            (
                Credentials,
                Some(Anonymous),
                "max-age=60",
                Leased,
                soon,
                "fetch credentials",
            ),
            (
                Credentials,
                Some(Cookies),
                "s-maxage=60",
                Unleased,
                soon,
                "fresh",
            ),
            (
                Credentials,
                Some(Anonymous),
                "public, no-cache",
                Leased,
                soon,
                "validate no-cache",
            ),
            (
                Anonymous,
                Some(Credentials),
                "public, no-cache",
                Leased,
                soon,
                "validate no-cache",
            ),
            (
                Anonymous,
                Some(Credentials),
                "max-age=60",
                Unleased,
                soon,
                "validate unverified",
            ),
            (
                Anonymous,
                None,
                "public, max-age=60",
                Leased,
                soon,
                "validate unverified",
            ),
            (
                Anonymous,
                None,
                "no-cache",
                Unleased,
                soon,
                "validate unverified",
            ),
            (
                Anonymous,
                None,
                "no-cache, max-age=0",
                Unleased,
                soon,
                "fetch unverified",
            ),
        ] {
            let outcome = outcome(reader(requester), fetched_for, directives, verdict, now);
            assert_eq!(
                outcome, expected,
                "{requester:?} {fetched_for:?} {directives} {verdict:?} {now}"
            );
        }
    }

    #[test]
    fn no_client_stretches_a_response_that_was_fetched_for_a_user() {
        let directives = RequestDirectives::of(&Headers::from([(
            "cache-control",
            "max-stale, stale-if-error=9999",
        )]));
        let lenient = Reader {
            directives,
            ..reader(Anonymous)
        };
        let outcome = outcome(
            lenient,
            Some(Credentials),
            "public, max-age=0",
            Verdict::Unleased,
            SECOND,
        );
        assert_eq!(outcome, "validate expired");
    }

    #[test]
    fn a_partition_and_a_capped_lease_end_on_time() {
        let partitioned = Reader {
            partition_life: Some(MINUTE),
            ..reader(Anonymous)
        };
        let capped = Reader {
            max_lease: Some(MINUTE),
            ..reader(Anonymous)
        };
        for (reader, verdict, before, after) in [
            (
                partitioned,
                Verdict::Leased,
                "leased",
                "validate partition-expired",
            ),
            (
                partitioned,
                Verdict::Unleased,
                "fresh",
                "validate partition-expired",
            ),
            (capped, Verdict::Leased, "leased", "validate unleased"),
            (capped, Verdict::Unleased, "fresh", "fresh"),
        ] {
            let outcomes =
                [MINUTE - 1, MINUTE].map(|now| outcome(reader, Some(Anonymous), "", verdict, now));
            assert_eq!(outcomes, [before, after]);
        }
    }
}
