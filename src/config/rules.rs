//! Rules: settings for the requests that match a URL, a method, cookies and headers.

use serde::{Deserialize, Deserializer};

use super::{ConfigError, Duration, Pattern};
use crate::time::{DAY, MINUTE, Millis, SECOND};

const MAX_RULES: usize = 256;
const MAX_NAMES: usize = 64;
const USUAL_PARTITION_TTL: Millis = MINUTE;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "a rule")]
pub struct Rule {
    #[serde(rename = "match")]
    pub matching: Match,
    /// Matching requests pass through.
    pub bypass: bool,
    /// The lifetime, whatever the origin states. It never overrides no-store or private.
    pub ttl: Option<Duration>,
    /// The lifetime when the origin states none.
    pub default_ttl: Option<Duration>,
    /// The lifetime of 404, 405, 410, 414 and 500 to 504 when the origin states none.
    pub error_ttl: Option<Duration>,
    /// Replaces the setting of the same name.
    pub stale_while_revalidate: Option<Duration>,
    /// Replaces the setting of the same name.
    pub stale_if_error: Option<Duration>,
    pub key: KeyRule,
    /// What becomes of requests that carry credentials.
    pub credentials: Credentials,
    /// Under `partition`, how long a user's copy is used before the origin sees their credentials again.
    pub partition_ttl: Option<Duration>,
    /// How long a lease is trusted at most. It works in both roles.
    pub max_lease: Option<Duration>,
    /// In the origin role, the paths that a matching write changes beside its own, such as `/posts/*`.
    /// If `match.methods` lists GET, a matching GET counts as a write too.
    pub revokes: Option<Vec<Pattern>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Credentials {
    /// They pass the cache by, unless the response is marked as shareable (RFC 9111 section 3.5).
    #[default]
    Bypass,
    /// The response is the same for everyone, whatever their credentials and cookies.
    Ignore,
    /// Each set of credentials and cookies has a copy of its own.
    Partition,
}

/// Which requests a rule is for. A part that is left out matches everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct Match {
    /// Such as `*.example.com`. Without a port it matches any port.
    pub host: Option<Pattern>,
    /// Such as `/static/*`. It is matched against the decoded path, without the query.
    pub path: Option<Pattern>,
    /// Such as `["GET"]`.
    pub methods: Vec<String>,
    /// The query has any of these parameters. Each is `NAME` or `NAME=VALUE`, such as `action=delete*`.
    pub query: Vec<Pattern>,
    /// The request has any of these cookies. Each is `NAME` or `NAME=VALUE`, such as `logged_in_*`.
    pub cookies: Vec<Pattern>,
    /// The request has any of these headers. Each is `NAME` or `NAME=VALUE`, such as `x-preview-*`.
    pub headers: Vec<Pattern>,
}

impl Match {
    /// Whether two requests for one URL can differ in whether they match.
    pub(crate) fn reads_fields(&self) -> bool {
        !self.cookies.is_empty() || !self.headers.is_empty()
    }
}

/// What tells one cached object from another, beside scheme, host, path, route and cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct KeyRule {
    pub query: QueryRule,
    /// Request headers whose values are added to the key. `*` in a name matches any text.
    #[serde(deserialize_with = "lower_case")]
    pub headers: Vec<String>,
    /// Cookies whose values are added to the key. Giving a list, even an empty one, declares that
    /// no other cookie changes the response. `*` in a name matches any text.
    pub cookies: Option<Vec<String>>,
}

/// Which query parameters are in the key. The origin always gets the query as it was sent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct QueryRule {
    /// Only parameters whose names match one of these count.
    pub keep: Option<Vec<Pattern>>,
    /// Parameters whose names match one of these, such as `utm_*`, do not count.
    pub drop: Vec<Pattern>,
    /// The order of differently named parameters does not count.
    pub sort: bool,
}

impl Rule {
    /// What applies to a request that no rule matches.
    pub const NONE: &Rule = &Rule {
        matching: Match {
            host: None,
            path: None,
            methods: Vec::new(),
            query: Vec::new(),
            cookies: Vec::new(),
            headers: Vec::new(),
        },
        bypass: false,
        ttl: None,
        default_ttl: None,
        error_ttl: None,
        stale_while_revalidate: None,
        stale_if_error: None,
        key: KeyRule {
            query: QueryRule {
                keep: None,
                drop: Vec::new(),
                sort: false,
            },
            headers: Vec::new(),
            cookies: None,
        },
        credentials: Credentials::Bypass,
        partition_ttl: None,
        max_lease: None,
        revokes: None,
    };

    /// Whether requests with this safe method change something all the same, as a "delete" link does.
    pub(crate) fn takes_for_write(&self, method: &[u8]) -> bool {
        self.revokes.is_some()
            && self
                .matching
                .methods
                .iter()
                .any(|listed| listed.as_bytes() == method)
    }

    /// The greatest age at which a copy that is kept for one user's credentials is used.
    pub(crate) fn partition_life(&self) -> Millis {
        self.partition_ttl.map_or(USUAL_PARTITION_TTL, Millis::from)
    }

    /// The first part of the rule that is wrong, and why.
    fn fault(&self) -> Option<(&'static str, &'static str)> {
        let Match {
            host,
            path,
            methods,
            query: wanted_parameters,
            cookies: wanted_cookies,
            headers: wanted_headers,
        } = &self.matching;
        let KeyRule {
            query,
            headers,
            cookies,
        } = &self.key;
        let are_conditions = |conditions: &[Pattern]| {
            let names_a_field =
                |Pattern(text): &Pattern| is_name(text.split('=').next().unwrap_or_default());
            conditions.len() <= MAX_NAMES && conditions.iter().all(names_a_field)
        };
        let is_host = |Pattern(host): &Pattern| {
            !host.is_empty() && !host.contains(|c: char| c == '/' || c.is_ascii_uppercase())
        };
        let is_path = |Pattern(path): &Pattern| path.starts_with(['/', '*']) && !path.contains('?');
        let is_method =
            |method: &String| *method == method.to_ascii_uppercase() && !method.contains('*');
        let parameters = query.drop.len() + query.keep.as_ref().map_or(0, Vec::len);
        let checks = [
            (
                host.as_ref().is_none_or(is_host),
                ".match.host",
                "must be a lower-case host with no scheme or path",
            ),
            (
                path.as_ref().is_none_or(is_path),
                ".match.path",
                "must start with / or * and have no query",
            ),
            (
                are_names(methods) && methods.iter().all(is_method),
                ".match.methods",
                "must be upper-case methods such as GET",
            ),
            (
                wanted_parameters.len() <= MAX_NAMES,
                ".match.query",
                "may name at most 64 parameters",
            ),
            (
                are_conditions(wanted_cookies),
                ".match.cookies",
                "must be at most 64 of NAME or NAME=VALUE, such as \"logged_in_*\"",
            ),
            (
                are_conditions(wanted_headers),
                ".match.headers",
                "must be at most 64 of NAME or NAME=VALUE, such as \"x-preview=1\"",
            ),
            (
                self.partition_ttl.is_none() || self.credentials == Credentials::Partition,
                ".partition_ttl",
                "needs \"credentials\": \"partition\" in the same rule",
            ),
            (
                (SECOND..=DAY).contains(&self.partition_life()),
                ".partition_ttl",
                "must be from 1s to 1d",
            ),
            (
                self.revokes
                    .as_ref()
                    .is_none_or(|paths| paths.len() <= MAX_NAMES && paths.iter().all(is_path)),
                ".revokes",
                "must be at most 64 paths that start with / or * and have no query",
            ),
            (
                self.ttl.and(self.default_ttl).is_none(),
                "",
                "may have ttl or default_ttl, not both",
            ),
            (
                are_names(headers),
                ".key.headers",
                "must be at most 64 header names",
            ),
            (
                cookies.as_deref().is_none_or(are_names),
                ".key.cookies",
                "must be at most 64 cookie names",
            ),
            (
                parameters <= MAX_NAMES,
                ".key.query",
                "may name at most 64 parameters",
            ),
        ];
        checks
            .into_iter()
            .find(|(holds, ..)| !holds)
            .map(|(_, part, problem)| (part, problem))
    }
}

/// A field's or a cookie's name, in which `*` may stand for any text.
fn is_name(name: &str) -> bool {
    let is_token_byte = |b: u8| b.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&b);
    !name.is_empty() && name.bytes().all(is_token_byte)
}

pub(super) fn are_names(names: &[String]) -> bool {
    names.len() <= MAX_NAMES && names.iter().all(|name| is_name(name))
}

pub(super) fn check(rules: &[Rule]) -> Result<(), ConfigError> {
    if rules.len() > MAX_RULES {
        return Err(ConfigError::new(
            "rules",
            format!("may have at most {MAX_RULES} entries"),
        ));
    }
    rules
        .iter()
        .enumerate()
        .try_for_each(|(index, rule)| match rule.fault() {
            Some((part, problem)) => {
                Err(ConfigError::new(format!("rules[{index}]{part}"), problem))
            }
            None => Ok(()),
        })
}

pub(super) fn lower_case<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<String>, D::Error> {
    let names = Vec::<String>::deserialize(deserializer)?;
    Ok(names.iter().map(|name| name.to_ascii_lowercase()).collect())
}
