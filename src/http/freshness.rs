//! How long a response may be reused (RFC 9111 section 4.2, RFC 5861).

use serde::{Deserialize, Serialize};

use super::directives::{RequestDirectives, delta_seconds};
use super::{Headers, Reason, date};
use crate::time::{Millis, SECOND};

/// All that a hit needs to judge a stored response, worked out once when it arrives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Freshness {
    /// When the response arrived, on the wall clock.
    pub received: Millis,
    pub initial_age: Millis,
    pub lifetime: Millis,
    pub stale_while_revalidate: Millis,
    pub stale_if_error: Millis,
    /// Every use needs validation.
    pub no_cache: bool,
    /// A client cannot ask to be served this stale.
    pub must_revalidate: bool,
    /// Neither the origin nor a forced TTL gave the lifetime.
    pub assumed: bool,
    /// It may answer requests with credentials (RFC 9111 section 3.5).
    pub for_authorized: bool,
}

/// What a request may do with a stored response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Fresh,
    /// Serve it stale, for this reason.
    Stale(Reason),
    /// Ask the origin first, for this reason.
    Validate(Reason),
}

/// The age of a response on arrival (RFC 9111 section 4.2.3).
pub fn initial_age(response: &Headers, requested: Millis, received: Millis) -> Millis {
    // RFC 9111 section 5.1: the first member counts, and an invalid one is ignored.
    let stated = response
        .list("age")
        .next()
        .and_then(delta_seconds)
        .unwrap_or(0);
    let sent = date::field(response, "date", received).unwrap_or(received);
    // Date has whole seconds, so a fraction of one says nothing of the response's age.
    let apparent = received.saturating_sub(sent) / SECOND * SECOND;
    apparent.max(stated + received.saturating_sub(requested))
}

impl Freshness {
    pub fn age(&self, now: Millis) -> Millis {
        self.initial_age
            .saturating_add(now.saturating_sub(self.received))
    }

    /// Seconds of freshness left, such that this and the Age sent add up to the lifetime.
    pub fn ttl_seconds(&self, now: Millis) -> i64 {
        ((self.lifetime / SECOND) as i64).saturating_sub((self.age(now) / SECOND) as i64)
    }

    /// How long ago the lifetime ended; `None` while fresh.
    fn staleness(&self, now: Millis) -> Option<Millis> {
        self.age(now).checked_sub(self.lifetime)
    }

    /// The same response, with its lifetime ending at `instant` at the latest.
    pub fn expired_at(self, instant: Millis) -> Self {
        Self {
            lifetime: self.lifetime.min(self.age(instant)),
            ..self
        }
    }

    /// The same response, which nothing lets anyone use once it is `age` old.
    pub(crate) fn ending_at(self, age: Millis) -> Self {
        let left = age.saturating_sub(self.lifetime);
        Self {
            lifetime: self.lifetime.min(age),
            stale_while_revalidate: self.stale_while_revalidate.min(left),
            stale_if_error: self.stale_if_error.min(left),
            must_revalidate: true,
            ..self
        }
    }

    /// Whether there is any time at which it can be used without validation.
    pub(crate) fn is_reusable_unasked(&self) -> bool {
        let longest = self
            .lifetime
            .max(self.stale_while_revalidate)
            .max(self.stale_if_error);
        !self.no_cache && longest > 0
    }

    pub fn reuse(&self, request: &RequestDirectives, now: Millis) -> Reuse {
        if self.no_cache {
            return Reuse::Validate(Reason::NoCache);
        }
        let age = self.age(now);
        let too_old = request.max_age.is_some_and(|most| age >= most);
        let too_near_expiry = request
            .min_fresh
            .is_some_and(|least| age.saturating_add(least) > self.lifetime);
        let reload = request.no_cache || too_old || too_near_expiry;
        let Some(staleness) = self.staleness(now) else {
            return if reload {
                Reuse::Validate(Reason::ClientReload)
            } else {
                Reuse::Fresh
            };
        };
        let accepted = request.max_stale.is_some_and(|most| staleness <= most);
        // RFC 9111 section 5.2.1.1: without max-stale, a request with max-age wants nothing stale.
        let refused = reload || (!accepted && request.max_age.or(request.max_stale).is_some());
        if !refused && staleness < self.stale_while_revalidate {
            Reuse::Stale(Reason::StaleWhileRevalidate)
        } else if !refused && accepted && !self.must_revalidate {
            Reuse::Stale(Reason::MaxStale)
        } else {
            Reuse::Validate(Reason::Expired)
        }
    }

    /// Whether it may stand in for an origin's error (RFC 5861 section 4).
    pub fn covers_error(&self, request: &RequestDirectives, now: Millis) -> bool {
        let asked = request.stale_if_error.filter(|_| !self.must_revalidate);
        let window = asked.unwrap_or(self.stale_if_error);
        !self.no_cache && self.staleness(now).unwrap_or(0) < window
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEN_SECONDS: Freshness = Freshness {
        received: 0,
        initial_age: 0,
        lifetime: 10 * SECOND,
        stale_while_revalidate: 0,
        stale_if_error: 0,
        no_cache: false,
        must_revalidate: false,
        assumed: false,
        for_authorized: false,
    };

    fn asking(directives: &str) -> RequestDirectives {
        RequestDirectives::of(&Headers::from([("cache-control", directives)]))
    }

    #[test]
    fn age_counts_the_larger_of_date_and_age_plus_delay() {
        let at = |age, now| {
            let response = [("date", "Thu, 01 Jan 1970 00:01:40 GMT"), ("age", age)].into();
            initial_age(&response, now - 200, now)
        };
        assert_eq!(at("7, 900", 100_900), 7_200);
        assert_eq!(at("-7", 100_900), 200);
        assert_eq!(at("7", 130_900), 30_000);
    }

    #[test]
    fn request_directives_narrow_and_widen_reuse() {
        let reload = Reuse::Validate(Reason::ClientReload);
        let expired = Reuse::Validate(Reason::Expired);
        for (directives, now, expected) in [
            ("", 9_999, Reuse::Fresh),
            ("", 10_000, expired),
            ("no-cache", 0, reload),
            ("max-age=0", 0, reload),
            ("max-age=5", 4_000, Reuse::Fresh),
            ("min-fresh=7", 4_000, reload),
            ("max-stale=5", 15_000, Reuse::Stale(Reason::MaxStale)),
            ("max-stale=5", 15_001, expired),
            ("max-stale, max-age=12", 13_000, expired),
        ] {
            assert_eq!(
                TEN_SECONDS.reuse(&asking(directives), now),
                expected,
                "{directives} {now}"
            );
        }
    }

    #[test]
    fn must_revalidate_outranks_what_a_client_accepts() {
        let strict = Freshness {
            must_revalidate: true,
            ..TEN_SECONDS
        };
        let lenient = asking("max-stale, stale-if-error=60");
        assert_eq!(
            strict.reuse(&lenient, 11_000),
            Reuse::Validate(Reason::Expired)
        );
        assert!(!strict.covers_error(&lenient, 11_000));
        assert!(TEN_SECONDS.covers_error(&lenient, 11_000));
    }

    #[test]
    fn stale_windows_end_exactly() {
        let stored = Freshness {
            stale_while_revalidate: 5_000,
            stale_if_error: 8_000,
            ..TEN_SECONDS
        };
        let plain = asking("");
        assert_eq!(
            stored.reuse(&plain, 14_999),
            Reuse::Stale(Reason::StaleWhileRevalidate)
        );
        assert_eq!(
            stored.reuse(&plain, 15_000),
            Reuse::Validate(Reason::Expired)
        );
        assert!(stored.covers_error(&plain, 17_999));
        assert!(!stored.covers_error(&plain, 18_000));
    }
}
