//! Who may share a response. Storing and every kind of reuse ask [`terms`], and nothing else decides it.

use serde::{Deserialize, Serialize};

use super::credentials::is_credential;
use super::freshness::Freshness;
use super::{Headers, Reason};
use crate::config::{Credentials, Pattern, Rule, Settings};

/// What a request has that could make its response personal, and that is not in its key.
///
/// Stored objects record this, so a new kind goes at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Requester {
    /// Nothing: every request with this key is owed the same response.
    Anonymous,
    Cookies,
    Credentials,
}

/// What the origin itself has said of a response, without anything that settings add.
#[derive(Clone, Copy, Debug)]
pub struct Stated {
    pub freshness: Freshness,
    pub is_public: bool,
}

/// On what terms a response is shared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Terms {
    /// Adaptive TTL, rules' lifetimes, the operator's stale windows and leases all apply.
    Any,
    /// Only for as long as the origin has stated.
    StatedOnly,
    Refused(Reason),
}

/// The terms on which `requester` may store a response for others, or reuse one of theirs.
pub fn terms(requester: Requester, stated: &Stated) -> Terms {
    // An origin that wants to be asked each time may well be checking who asks. A validator cannot
    // be relied on to tell one user's response from another's, so only `public` makes that shareable.
    let invites_reuse = stated.freshness.is_reusable_unasked() || stated.is_public;
    match requester {
        Requester::Anonymous => Terms::Any,
        Requester::Cookies if invites_reuse => Terms::StatedOnly,
        Requester::Cookies => Terms::Refused(Reason::Cookie),
        Requester::Credentials if invites_reuse && stated.freshness.for_authorized => {
            Terms::StatedOnly
        }
        Requester::Credentials => Terms::Refused(Reason::Credentials),
    }
}

impl Requester {
    /// `is_authenticated` says whether an authentication filter has left metadata on the request.
    pub fn of(request: &Headers, is_authenticated: bool, settings: &Settings, rule: &Rule) -> Self {
        match rule.credentials {
            Credentials::Ignore | Credentials::Partition => Self::Anonymous,
            Credentials::Bypass
                if is_authenticated
                    || unkeyed_credentials(request, settings, rule)
                        .next()
                        .is_some() =>
            {
                Self::Credentials
            }
            Credentials::Bypass if has_unkeyed_cookies(request, rule) => Self::Cookies,
            Credentials::Bypass => Self::Anonymous,
        }
    }
}

/// The credential headers that the rule does not put in the key. Authorization is always among them.
pub fn unkeyed_credentials<'a>(
    request: &'a Headers,
    settings: &'a Settings,
    rule: &'a Rule,
) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let is_keyed = |name: &[u8]| {
        let name = String::from_utf8_lossy(name);
        name != "authorization"
            && rule
                .key
                .headers
                .iter()
                .any(|keyed| Pattern::text_matches(keyed, &name))
    };
    request.iter().filter(move |(name, _)| {
        is_credential(name, &settings.credential_headers) && !is_keyed(name)
    })
}

/// Whether the request's cookies could change the response without being in the key.
pub fn has_unkeyed_cookies(request: &Headers, rule: &Rule) -> bool {
    rule.key.cookies.is_none() && request.contains("cookie")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::storable::stated;

    #[test]
    fn the_table() {
        use Terms::{Any, Refused, StatedOnly};
        let (cookie, credentials) = (Refused(Reason::Cookie), Refused(Reason::Credentials));
        for (directives, with_cookies, with_credentials) in [
            ("", cookie, credentials),
            ("no-cache", cookie, credentials),
            ("max-age=0", cookie, credentials),
            ("max-age=0, must-revalidate", cookie, credentials),
            ("no-cache, s-maxage=60", cookie, credentials),
            ("max-age=60", StatedOnly, credentials),
            (
                "max-age=0, stale-while-revalidate=60",
                StatedOnly,
                credentials,
            ),
            ("max-age=60, must-revalidate", StatedOnly, StatedOnly),
            ("s-maxage=60", StatedOnly, StatedOnly),
            ("public, max-age=60", StatedOnly, StatedOnly),
            ("public, no-cache", StatedOnly, StatedOnly),
        ] {
            let stated = stated(&Headers::from([("cache-control", directives)]), 0, 0);
            let requesters = [
                Requester::Anonymous,
                Requester::Cookies,
                Requester::Credentials,
            ];
            assert_eq!(
                requesters.map(|requester| terms(requester, &stated)),
                [Any, with_cookies, with_credentials],
                "{directives}"
            );
        }
    }

    #[test]
    fn what_is_keyed_or_waived_does_not_count() {
        use Requester::{Anonymous, Cookies, Credentials};
        for (rule, name, is_authenticated, expected) in [
            ("{}", "accept", false, Anonymous),
            ("{}", "accept", true, Credentials),
            ("{}", "cookie", false, Cookies),
            ("{}", "x-api-key", false, Credentials),
            ("{}", "x-badge-no", false, Credentials),
            (r#"{"key": {"cookies": []}}"#, "cookie", false, Anonymous),
            (r#"{"key": {"cookies": []}}"#, "cookie", true, Credentials),
            (
                r#"{"key": {"headers": ["X-API-*"]}}"#,
                "x-api-key",
                false,
                Anonymous,
            ),
            (
                r#"{"key": {"headers": ["authorization"]}}"#,
                "authorization",
                false,
                Credentials,
            ),
            (r#"{"credentials": "ignore"}"#, "cookie", true, Anonymous),
            (
                r#"{"credentials": "partition"}"#,
                "authorization",
                true,
                Anonymous,
            ),
        ] {
            let settings = format!(r#"{{"credential_headers": ["X-Badge-*"], "rules": [{rule}]}}"#);
            let settings = Settings::parse(settings.as_bytes()).unwrap();
            let request = Headers::from([(name, "a")]);
            let requester =
                Requester::of(&request, is_authenticated, &settings, &settings.rules[0]);
            assert_eq!(requester, expected, "{rule} {name}");
        }
    }
}
