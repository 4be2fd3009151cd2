//! A request that the cache may answer, and the reasons why another passes through.

use std::rc::Rc;

use super::allowance::{Allowance, Hold};
use super::key;
use crate::config::{Credentials, Rule, Settings};
use crate::http::directives::RequestDirectives;
use crate::http::fields::starts_with_ignoring_case;
use crate::http::rules::{matching_rule, rule_at};
use crate::http::sharing::{Requester, unkeyed_credentials};
use crate::http::{Headers, Reason, Url};
use crate::proxy::metadata::{self, Findings};
use crate::proxy::{Host, Route, edits};
use crate::store::Key;

/// Roughly what the state of a request takes beside its text.
pub const STATE_BYTES: u64 = 1024;

/// A request with this field has its key shown in `Cache-Status`.
pub const DEBUG_FIELD: &str = "tenure-debug";

/// What the proxy knows of a request beside its headers.
pub struct Context {
    pub route: Route,
    metadata: Findings,
    metadata_size: usize,
}

impl Context {
    #[inline(always)]
    pub fn read(host: &impl Host) -> Self {
        let encoded = host.metadata();
        Self {
            route: host.route(),
            metadata: metadata::read(&encoded),
            metadata_size: encoded.len(),
        }
    }

    pub fn is_plain(&self) -> bool {
        self.metadata.authentication.is_none() && self.metadata.subset.is_none()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sender {
    Client,
    /// Another node of the tier. One of the first release cannot open an envelope.
    Peer {
        opens_envelopes: bool,
    },
    /// This cache itself, by way of `refresh.cluster`.
    Refresh,
}

#[derive(Clone, Debug)]
pub struct Request {
    /// As they reached the filter.
    pub headers: Headers,
    pub key: Key,
    pub route: Route,
    /// A digest of the metadata that tells which of the cluster's endpoints may answer.
    pub subset: Option<String>,
    /// How much metadata the filters before this one had left.
    pub metadata_size: usize,
    /// An authentication filter has left metadata on it, whatever its rule says of credentials.
    is_authenticated: bool,
    pub directives: RequestDirectives,
    pub sender: Sender,
    pub requester: Requester,
    /// The authentication filter that has left metadata on it, unless its rule ignores credentials.
    pub authenticated_by: Option<String>,
    /// Its position in `rules`.
    pub rule: Option<usize>,
    hold: Option<Rc<Hold>>,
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
    pub fn new(headers: Headers, context: Context, settings: &Settings) -> Result<Self, Reason> {
        let Context {
            route,
            metadata,
            metadata_size,
        } = context;
        let url = Url::of(&headers)?;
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
        let key = key::build(url, &headers, &route, &metadata, settings, rule)?;
        let is_authenticated = metadata.authentication.is_some();
        Ok(Self {
            directives: if settings.ignore_client_no_cache {
                directives.without_reload()
            } else {
                directives
            },
            sender: Sender::Client,
            requester: Requester::of(&headers, is_authenticated, settings, rule),
            authenticated_by: match metadata.authentication {
                Some(found) if rule.credentials != Credentials::Ignore => Some(found.filter),
                _ => None,
            },
            subset: metadata.subset,
            metadata_size,
            is_authenticated,
            key,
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
            subset: None,
            metadata_size: 0,
            is_authenticated: false,
            sender: Sender::Client,
            requester: Requester::Anonymous,
            authenticated_by: None,
            rule,
            hold: None,
        })
    }

    /// Whether it may be kept beyond the event in hand.
    pub fn is_allowed(&mut self, allowance: &Allowance) -> bool {
        if self.hold.is_none() {
            let bytes = self.headers.byte_size() + key::length(&self.key);
            self.hold = allowance.hold(STATE_BYTES + bytes as u64).map(Rc::new);
        }
        self.hold.is_some()
    }

    pub fn rule<'a>(&self, settings: &'a Settings) -> &'a Rule {
        rule_at(settings, self.rule)
    }

    pub fn is_head(&self) -> bool {
        self.headers.get(":method") == Some(b"HEAD")
    }

    pub fn is_from_peer(&self) -> bool {
        matches!(self.sender, Sender::Peer { .. })
    }

    /// Requests of one class may get responses that cannot be stored while those of another do not.
    pub fn class(&self) -> u32 {
        self.class_of_whole()
            | u32::from(self.headers.contains("range")) << 1
            | u32::from(self.is_head())
    }

    /// The class of a plain GET by the same requester.
    pub fn class_of_whole(&self) -> u32 {
        (self.requester as u32) << 2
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

    pub fn names_user(&self, settings: &Settings) -> bool {
        edits::names_user(
            &self.headers,
            self.is_authenticated,
            &settings.credential_headers,
        )
    }

    /// Whether a call with the same headers could get another response.
    pub fn depends_on_metadata(&self) -> bool {
        self.authenticated_by.is_some() || self.subset.is_some()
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
