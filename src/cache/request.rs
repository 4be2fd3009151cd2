//! A request that the cache may answer, and the reasons why another passes through.

use super::allowance::{Allowance, Hold};
use super::{Route, key};
use crate::config::{Rule, Settings};
use crate::http::directives::RequestDirectives;
use crate::http::fields::starts_with_ignoring_case;
use crate::http::storable::has_unkeyed_cookies;
use crate::http::{Headers, Reason, Url};
use crate::store::Key;

/// Roughly what the state of a request takes beside its text.
const STATE_BYTES: usize = 1024;

/// A request with this field has its key shown in `Cache-Status`.
pub const DEBUG_FIELD: &str = "tenure-debug";

#[derive(Debug)]
pub struct Request {
    /// As they reached the filter.
    pub headers: Headers,
    pub key: Key,
    pub route: Route,
    pub directives: RequestDirectives,
    pub is_from_peer: bool,
    rule: Option<usize>,
    hold: Option<Hold>,
}

/// Why a GET or HEAD cannot be looked up, as far as its headers tell.
pub fn obstacle(headers: &Headers, has_body: bool) -> Option<Reason> {
    let content_type = headers.get("content-type").unwrap_or_default();
    if headers.contains("upgrade") {
        Some(Reason::Upgrade)
    } else if starts_with_ignoring_case(content_type, "application/grpc") {
        Some(Reason::Grpc)
    } else if has_body && headers.number("content-length") != Some(0) {
        Some(Reason::RequestBody)
    } else if headers.contains("if-match") || headers.contains("if-unmodified-since") {
        Some(Reason::Precondition)
    } else {
        None
    }
}

pub fn rule_at(settings: &Settings, position: Option<usize>) -> &Rule {
    position
        .and_then(|at| settings.rules.get(at))
        .unwrap_or(Rule::NONE)
}

impl Request {
    pub fn new(headers: Headers, route: Route, settings: &Settings) -> Result<Self, Reason> {
        let url = key::url(&headers)?;
        let position = key::matching_rule(
            &settings.rules,
            headers.get(":method").unwrap_or_default(),
            &url,
        )?;
        let rule = rule_at(settings, position);
        if rule.bypass {
            return Err(Reason::Rule);
        }
        if route.cluster.is_empty() {
            return Err(Reason::NoRoute);
        }
        let directives = RequestDirectives::of(&headers);
        Ok(Self {
            key: key::build(url, &headers, &route, &rule.key)?,
            directives: if settings.ignore_client_no_cache {
                directives.without_reload()
            } else {
                directives
            },
            is_from_peer: false,
            rule: position,
            hold: None,
            headers,
            route,
        })
    }

    /// A request with no field but Host, in a partition that [`key::portable_partition`] gave.
    pub fn plain(url: Url, partition: &str, settings: &Settings) -> Option<Self> {
        let rule = key::matching_rule(&settings.rules, b"GET", &url)
            .ok()
            .filter(|_| !partition.is_empty())?;
        Some(Self {
            headers: Headers::from([
                (":method", "GET"),
                (":authority", &url.host),
                (":path", &url.target),
            ]),
            key: Key {
                url,
                extras: Vec::new(),
                partition: partition.into(),
            },
            route: Route::default(),
            directives: RequestDirectives::default(),
            is_from_peer: false,
            rule,
            hold: None,
        })
    }

    /// Whether it may be kept beyond the event in hand.
    pub fn is_allowed(&mut self, allowance: &Allowance) -> bool {
        if self.hold.is_none() {
            self.hold = allowance
                .hold((STATE_BYTES + self.headers.byte_size() + key::length(&self.key)) as u64);
        }
        self.hold.is_some()
    }

    pub fn rule<'a>(&self, settings: &'a Settings) -> &'a Rule {
        rule_at(settings, self.rule)
    }

    pub fn is_head(&self) -> bool {
        self.headers.get(":method") == Some(b"HEAD")
    }

    /// Requests of one class may get responses that cannot be stored while those of another do not.
    pub fn class(&self, settings: &Settings) -> u32 {
        let traits = [
            self.headers.contains("authorization"),
            has_unkeyed_cookies(&self.headers, self.rule(settings)),
            self.headers.contains("range"),
            self.is_head(),
        ];
        traits
            .into_iter()
            .fold(0, |class, holds| class << 1 | u32::from(holds))
    }

    pub fn shown_key(&self) -> Option<String> {
        self.headers
            .contains(DEBUG_FIELD)
            .then(|| key::describe(&self.key, &self.headers))
    }
}
