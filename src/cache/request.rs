//! A request that the cache may answer, and the reasons why another passes through.

use super::allowance::{Allowance, Hold};
use super::metadata::{self, Findings};
use super::rules::{matching_rule, rule_at};
use super::{Host, Route, key};
use crate::config::{Credentials, Rule, Settings};
use crate::http::directives::RequestDirectives;
use crate::http::fields::starts_with_ignoring_case;
use crate::http::sharing::{Requester, unkeyed_credentials};
use crate::http::{Headers, Reason, Url};
use crate::store::Key;

/// Roughly what the state of a request takes beside its text.
const STATE_BYTES: usize = 1024;

/// A request with this field has its key shown in `Cache-Status`.
pub const DEBUG_FIELD: &str = "tenure-debug";

/// The cache adds this to its own copy of a request whose metadata names a subset of endpoints.
pub const SUBSET: &str = ":subset";

/// What the proxy knows of a request beside its headers.
pub struct Context {
    pub route: Route,
    metadata: Findings,
}

impl Context {
    pub fn read(host: &impl Host) -> Self {
        Self {
            route: host.route(),
            metadata: metadata::read(&host.metadata()),
        }
    }

    pub fn is_plain(&self) -> bool {
        self.metadata.authentication.is_none() && self.metadata.subset.is_none()
    }
}

#[derive(Debug)]
pub struct Request {
    /// As they reached the filter.
    pub headers: Headers,
    pub key: Key,
    pub route: Route,
    pub directives: RequestDirectives,
    pub is_from_peer: bool,
    pub requester: Requester,
    /// The authentication filter that has left metadata on it, unless its rule ignores credentials.
    pub authenticated_by: Option<String>,
    /// Its position in `rules`.
    pub rule: Option<usize>,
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

impl Request {
    pub fn new(
        mut headers: Headers,
        context: Context,
        settings: &Settings,
    ) -> Result<Self, Reason> {
        let Context { route, metadata } = context;
        let Findings {
            authentication,
            subset,
        } = metadata;
        headers.extend(subset.map(|subset| (SUBSET, subset)));
        let url = key::url(&headers)?;
        let position = matching_rule(&settings.rules, &headers, &url)?;
        let rule = rule_at(settings, position);
        if rule.bypass {
            return Err(Reason::Rule);
        }
        if rule.takes_for_write(headers.get(":method").unwrap_or_default()) {
            return Err(Reason::Write);
        }
        if route.cluster.is_empty() {
            return Err(Reason::NoRoute);
        }
        let directives = RequestDirectives::of(&headers);
        Ok(Self {
            key: key::build(
                url,
                &headers,
                &route,
                authentication.as_ref(),
                settings,
                rule,
            )?,
            directives: if settings.ignore_client_no_cache {
                directives.without_reload()
            } else {
                directives
            },
            is_from_peer: false,
            requester: Requester::of(&headers, authentication.is_some(), settings, rule),
            authenticated_by: authentication
                .filter(|_| rule.credentials != Credentials::Ignore)
                .map(|found| found.filter),
            rule: position,
            hold: None,
            headers,
            route,
        })
    }

    /// A request with no field but Host, in a partition that [`key::portable_partition`] gave.
    pub fn plain(url: Url, partition: &str, settings: &Settings) -> Option<Self> {
        let headers = Headers::from([
            (":method", "GET"),
            (":authority", &url.host),
            (":path", &url.target),
        ]);
        let rule = matching_rule(&settings.rules, &headers, &url).ok()?;
        if partition.is_empty() {
            return None;
        }
        Some(Self {
            headers,
            key: Key {
                url,
                extras: Vec::new(),
                partition: partition.into(),
            },
            route: Route::default(),
            directives: RequestDirectives::default(),
            is_from_peer: false,
            requester: Requester::Anonymous,
            authenticated_by: None,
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
    pub fn class(&self) -> u32 {
        (self.requester as u32) << 2
            | u32::from(self.headers.contains("range")) << 1
            | u32::from(self.is_head())
    }

    /// Whether another Envoy would know its user as this one does. Metadata stays here, and a header
    /// that a filter has set may be removed by the same filter there.
    pub fn can_travel(&self, settings: &Settings) -> bool {
        let rule = self.rule(settings);
        let mut credentials = unkeyed_credentials(&self.headers, settings, rule);
        !self.depends_on_metadata()
            && (rule.credentials == Credentials::Ignore
                || credentials.all(|(name, _)| name == b"authorization"))
    }

    /// Whether a call with the same headers could get another response.
    pub fn depends_on_metadata(&self) -> bool {
        self.authenticated_by.is_some() || self.headers.contains(SUBSET)
    }

    /// The name of a header, or else of the metadata, that makes it a user's.
    pub fn credential_name(&self, settings: &Settings) -> Option<String> {
        let names =
            unkeyed_credentials(&self.headers, settings, self.rule(settings)).map(|(name, _)| name);
        let name = names.min_by_key(|&name| name != b"authorization");
        name.map(|name| String::from_utf8_lossy(name).into_owned())
            .or_else(|| self.authenticated_by.clone())
    }

    pub fn is_debugged(&self) -> bool {
        self.headers.contains(DEBUG_FIELD)
    }

    pub fn shown_key(&self) -> Option<String> {
        self.is_debugged()
            .then(|| key::describe(&self.key, &self.headers))
    }
}
