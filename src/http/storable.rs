//! Whether a shared cache may store a response, and for how long (RFC 9111 sections 3 and 4.2).

use super::credentials::is_personal;
use super::directives::ResponseDirectives;
use super::fields::{end_to_end, is_of_one_hop, starts_with_ignoring_case};
use super::freshness::{Freshness, initial_age};
pub use super::sharing::has_unkeyed_cookies;
use super::sharing::{self, Requester, Stated, Terms};
use super::vary::Selector;
use super::{Headers, Reason, conditional, date, tags};
use crate::config::{Rule, SetCookie, Settings};
use crate::time::Millis;

const MAX_HEADER_BYTES: usize = 64 * 1024;

/// A request and the response to it, or the stored response as a 304 updated it.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub request: &'a Headers,
    pub response: &'a Headers,
    pub requested: Millis,
    pub received: Millis,
    /// The response is worth storing even without a lifetime or a validator.
    pub leased: bool,
}

/// What is kept of a response that may be stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Storable {
    pub headers: Headers,
    pub selector: Selector,
    pub tags: Vec<String>,
    pub freshness: Freshness,
}

impl Exchange<'_> {
    /// Judges by the request's headers alone.
    pub fn judge(&self, settings: &Settings, rule: &Rule) -> Result<Storable, Reason> {
        let requester = Requester::of(self.request, false, settings, rule);
        self.judge_for(requester, settings, rule)
    }

    pub(crate) fn judge_for(
        &self,
        requester: Requester,
        settings: &Settings,
        rule: &Rule,
    ) -> Result<Storable, Reason> {
        let status = self.response.status().ok_or(Reason::Status)?;
        let directives = ResponseDirectives::of(self.response);
        check_directives(self.response, status, &directives)?;
        let initial_age = initial_age(self.response, self.requested, self.received);
        let stated = stated_by(&directives, self.response, self.received, initial_age);
        let terms = sharing::terms(requester, &stated);
        if let Terms::Refused(reason) = terms {
            return Err(reason.for_request(self.request));
        }
        let headers = self.kept_headers(&directives, settings.set_cookie)?;
        let is_secret = |name: &str| is_personal(name.as_bytes(), &settings.credential_headers);
        let selector = Selector::concealing(self.request, self.response, is_secret)?;
        let freshness = match terms {
            Terms::Any => {
                self.with_settings(stated.freshness, status, &directives, settings, rule)?
            }
            _ if stated.freshness.assumed
                && !directives.public
                && !is_heuristically_cacheable(status) =>
            {
                return Err(Reason::Status);
            }
            _ => stated.freshness,
        };
        let is_useful = freshness.is_reusable_unasked()
            || (self.leased && terms == Terms::Any)
            || conditional::has_validator(self.response);
        if !is_useful {
            return Err(Reason::NoLifetime);
        }
        let tags = tags::of(self.response);
        if tags.len() > tags::MAX_TAGS || headers.byte_size() > MAX_HEADER_BYTES {
            return Err(Reason::HeadersTooLarge);
        }
        Ok(Storable {
            headers,
            selector,
            tags,
            freshness,
        })
    }

    fn kept_headers(
        &self,
        directives: &ResponseDirectives,
        set_cookie: SetCookie,
    ) -> Result<Headers, Reason> {
        let mut headers = end_to_end(self.response);
        headers.retain(|name, _| {
            !is_of_one_hop(name) && !directives.withheld.iter().any(|withheld| withheld == name)
        });
        headers.remove("age");
        match set_cookie {
            SetCookie::Bypass if headers.contains("set-cookie") => return Err(Reason::SetCookie),
            SetCookie::Strip => headers.remove("set-cookie"),
            SetCookie::Bypass | SetCookie::Store => {}
        }
        // RFC 9110 section 6.6.1.
        if !headers.contains("date") {
            headers.push("date", date::format(self.received));
        }
        Ok(headers)
    }

    /// Adds the lifetimes and the stale windows that the operator has set.
    fn with_settings(
        &self,
        stated: Freshness,
        status: u16,
        directives: &ResponseDirectives,
        settings: &Settings,
        rule: &Rule,
    ) -> Result<Freshness, Reason> {
        let mut freshness = stated;
        if let Some(forced) = rule.ttl.filter(|_| is_content(status)) {
            freshness.lifetime = forced.into();
            freshness.no_cache = false;
            freshness.assumed = false;
        } else if stated.assumed {
            freshness.lifetime = self.assumed_lifetime(status, directives, settings, rule)?;
        }
        if !freshness.must_revalidate && freshness.lifetime > 0 {
            let while_revalidate = rule
                .stale_while_revalidate
                .unwrap_or(settings.stale_while_revalidate);
            let if_error = rule.stale_if_error.unwrap_or(settings.stale_if_error);
            freshness.stale_while_revalidate = directives
                .stale_while_revalidate
                .unwrap_or(while_revalidate.into());
            freshness.stale_if_error = directives.stale_if_error.unwrap_or(if_error.into());
        }
        Ok(freshness)
    }

    /// RFC 9111 section 4.2.2.
    fn assumed_lifetime(
        &self,
        status: u16,
        directives: &ResponseDirectives,
        settings: &Settings,
        rule: &Rule,
    ) -> Result<Millis, Reason> {
        let is_error = matches!(status, 404 | 405 | 410 | 414 | 500..=504);
        let by_rule = match status {
            _ if is_error => rule.error_ttl,
            _ if is_content(status) => rule.default_ttl,
            _ => None,
        };
        if by_rule.is_none() && !directives.public && !is_heuristically_cacheable(status) {
            return Err(Reason::Status);
        }
        let adaptive = || {
            let modified = date::field(self.response, "last-modified", self.received)?;
            let unchanged_for = sent(self.response, self.received).saturating_sub(modified);
            Some(settings.adaptive_ttl.lifetime(unchanged_for))
        };
        Ok(by_rule.map(Millis::from).or_else(adaptive).unwrap_or(0))
    }
}

/// The part of the judgement that holds whoever asked, and whatever the settings are.
pub(crate) fn check_shareable(response: &Headers) -> Result<(), Reason> {
    let status = response.status().ok_or(Reason::Status)?;
    check_directives(response, status, &ResponseDirectives::of(response))
}

fn check_directives(
    response: &Headers,
    status: u16,
    directives: &ResponseDirectives,
) -> Result<(), Reason> {
    let content_type = response.get("content-type").unwrap_or_default();
    let is_stream = [
        "text/event-stream",
        "multipart/x-mixed-replace",
        "application/grpc",
    ]
    .iter()
    .any(|kind| starts_with_ignoring_case(content_type, kind));
    Err(match status {
        _ if is_stream => Reason::EventStream,
        206 => Reason::Partial,
        // These answer one request's conditions or conduct (RFC 6585), not its URL.
        ..200 | 304 | 407 | 412 | 416 | 417 | 428 | 429 | 431 | 511 | 600.. => Reason::Status,
        // RFC 9111 section 5.2.2.3: must-understand replaces no-store for known statuses.
        _ if directives.must_understand && !is_understood(status) => Reason::Status,
        _ if directives.no_store && !directives.must_understand => Reason::NoStore,
        _ if directives.private => Reason::Private,
        _ => return Ok(()),
    })
}

/// What the origin has said of a response that arrived at `received`.
pub(crate) fn stated(response: &Headers, received: Millis, initial_age: Millis) -> Stated {
    stated_by(
        &ResponseDirectives::of(response),
        response,
        received,
        initial_age,
    )
}

fn stated_by(
    directives: &ResponseDirectives,
    response: &Headers,
    received: Millis,
    initial_age: Millis,
) -> Stated {
    // RFC 9111 section 4.2.1. An invalid Expires means already expired (section 5.3).
    let lifetime = directives.s_maxage.or(directives.max_age).or_else(|| {
        let expires = response
            .joined("expires")
            .filter(|_| !directives.targeted)?;
        let expires = date::parse(&expires, received).unwrap_or(0);
        Some(expires.saturating_sub(sent(response, received)))
    });
    // RFC 9111 section 4.2.4. s-maxage forbids stale answers too, but an origin that sends a
    // stale window beside it plainly means that window.
    let never_stale = directives.must_revalidate || directives.proxy_revalidate;
    let window = |stated: Option<Millis>| if never_stale { 0 } else { stated.unwrap_or(0) };
    let freshness = Freshness {
        received,
        initial_age,
        lifetime: lifetime.unwrap_or(0),
        stale_while_revalidate: window(directives.stale_while_revalidate),
        stale_if_error: window(directives.stale_if_error),
        no_cache: directives.no_cache,
        must_revalidate: never_stale || directives.s_maxage.is_some(),
        assumed: lifetime.is_none(),
        // RFC 9111 section 3.5.
        for_authorized: directives.public
            || directives.must_revalidate
            || directives.s_maxage.is_some(),
    };
    Stated {
        freshness,
        is_public: directives.public,
    }
}

fn sent(response: &Headers, received: Millis) -> Millis {
    date::field(response, "date", received).unwrap_or(received)
}

/// The statuses to which a rule's `ttl` and `default_ttl` apply.
fn is_content(status: u16) -> bool {
    status < 400 && is_heuristically_cacheable(status)
}

/// RFC 9110 section 15.1, and RFC 7725 for 451.
fn is_heuristically_cacheable(status: u16) -> bool {
    matches!(
        status,
        200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 451 | 501
    )
}

/// The final statuses that RFC 9110 and RFC 7725 define.
fn is_understood(status: u16) -> bool {
    matches!(status, 200..=205 | 300..=303 | 307 | 308 | 400..=417 | 421 | 422 | 426 | 451 | 500..=505)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::{DAY, SECOND};

    const NOW: Millis = 100 * DAY;

    /// Fields are written as `name: value` and separated by `|`.
    fn judge(settings: &str, request: &str, response: &str) -> Result<Storable, Reason> {
        let fields = |text: &str| -> Headers {
            text.split('|')
                .filter_map(|field| field.split_once(": "))
                .collect()
        };
        let settings = Settings::parse(settings.as_bytes()).unwrap();
        let rule = settings.rules.first().cloned().unwrap_or_default();
        let mut full = Headers::from([(":status", "200")]);
        full.overlay(&fields(response));
        let (request, response) = (&fields(request), &full);
        Exchange {
            request,
            response,
            requested: NOW,
            received: NOW,
            leased: false,
        }
        .judge(&settings, &rule)
    }

    fn lifetime(settings: &str, request: &str, response: &str) -> Result<u64, Reason> {
        judge(settings, request, response).map(|kept| kept.freshness.lifetime / SECOND)
    }

    #[test]
    fn each_refusal_has_its_reason() {
        for (request, response, reason) in [
            ("", "cache-control: max-age=9, NO-STORE", Reason::NoStore),
            ("", "cache-control: max-age=9, private", Reason::Private),
            (
                "authorization: x",
                "cache-control: max-age=9",
                Reason::Authorization,
            ),
            (
                "",
                "cache-control: max-age=9|set-cookie: a=b",
                Reason::SetCookie,
            ),
            ("x-user: a", "cache-control: max-age=9", Reason::Credentials),
            ("cookie: a=b", "etag: \"x\"", Reason::Cookie),
            ("", "cache-control: max-age=9|vary: *", Reason::VaryStar),
            ("", ":status: 302|etag: \"x\"", Reason::Status),
            (
                "",
                ":status: 599|cache-control: max-age=9, must-understand",
                Reason::Status,
            ),
            ("", ":status: 206|cache-control: max-age=9", Reason::Partial),
            (
                "",
                "content-type: Text/Event-Stream|cache-control: max-age=9",
                Reason::EventStream,
            ),
            ("", "", Reason::NoLifetime),
            ("", "expires: 0", Reason::NoLifetime),
        ] {
            assert_eq!(lifetime("{}", request, response), Err(reason), "{response}");
        }
    }

    #[test]
    fn lifetimes_rank_as_the_rfc_says() {
        let expires = format!("expires: {}", date::format(NOW + 30 * SECOND));
        for (response, seconds) in [
            ("cache-control: max-age=9, s-maxage=5", 5),
            ("cache-control: max-age=9, no-store, must-understand", 9),
            (&format!("cache-control: max-age=9|{expires}"), 9),
            (&expires, 30),
            (
                &format!("cdn-cache-control: public|etag: \"x\"|{expires}"),
                0,
            ),
        ] {
            assert_eq!(lifetime("{}", "", response), Ok(seconds), "{response}");
        }
    }

    #[test]
    fn adaptive_ttl_is_a_bounded_share_of_the_age() {
        let settings = r#"{"adaptive_ttl": {"share": 0.5, "min": "10s", "max": "1m"}}"#;
        for (age, seconds) in [(2, 10), (50, 25), (5000, 60)] {
            let response = format!("last-modified: {}", date::format(NOW - age * SECOND));
            assert_eq!(lifetime(settings, "", &response), Ok(seconds));
        }
    }

    #[test]
    fn a_forced_ttl_never_shares_what_is_private() {
        let settings = r#"{"rules": [{"ttl": "1m"}]}"#;
        assert_eq!(
            lifetime(settings, "", "cache-control: no-cache, max-age=0"),
            Ok(60)
        );
        assert_eq!(
            lifetime(settings, "", "cache-control: private"),
            Err(Reason::Private)
        );
        assert_eq!(lifetime(settings, "", ":status: 500"), Err(Reason::Status));
    }

    #[test]
    fn nothing_that_settings_add_applies_to_a_personal_request() {
        let settings = r#"{"stale_if_error": "1h", "rules": [{"ttl": "1m"}]}"#;
        for request in ["cookie: a=b", "x-api-key: a"] {
            let kept = judge(settings, request, "cache-control: public, max-age=9").unwrap();
            let Freshness {
                lifetime,
                stale_if_error,
                ..
            } = kept.freshness;
            assert_eq!((lifetime, stale_if_error), (9 * SECOND, 0), "{request}");
            assert!(judge(settings, request, "cache-control: no-cache|etag: \"x\"").is_err());
        }
    }

    #[test]
    fn withheld_fields_are_left_out_of_the_stored_copy() {
        let response = "cache-control: max-age=9, private=\"set-cookie\"|set-cookie: a=b";
        assert!(
            !judge("{}", "", response)
                .unwrap()
                .headers
                .contains("set-cookie")
        );
    }
}
