//! Rules: settings for the requests that match a host, a path and a method.

use serde::{Deserialize, Deserializer};

use super::{ConfigError, Duration, Pattern};

const MAX_RULES: usize = 256;
const MAX_NAMES: usize = 64;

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
}

/// Which requests a rule is for. A part that is left out matches everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct Match {
    /// Such as `*.example.com`. Without a port it matches any port.
    pub host: Option<Pattern>,
    /// Such as `/static/*`. It is matched against the decoded path, without the query.
    pub path: Option<Pattern>,
    /// Such as `["GET"]`.
    pub methods: Vec<String>,
}

/// What tells one cached object from another, beside scheme, host, path, route and cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct KeyRule {
    pub query: QueryRule,
    /// Request headers whose values are added to the key.
    #[serde(deserialize_with = "lower_case")]
    pub headers: Vec<String>,
    /// Cookies whose values are added to the key. Giving a list, even an empty one, declares that
    /// no other cookie changes the response.
    pub cookies: Option<Vec<String>>,
}

/// Which query parameters are in the key. The origin always gets the query as it was sent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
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
    };

    /// The first part of the rule that is wrong, and why.
    fn fault(&self) -> Option<(&'static str, &'static str)> {
        let Match {
            host,
            path,
            methods,
        } = &self.matching;
        let KeyRule {
            query,
            headers,
            cookies,
        } = &self.key;
        let is_token = |name: &String| {
            let is_token_byte = |b: u8| b.is_ascii_alphanumeric() || b"!#$%&'+-.^_`|~".contains(&b);
            !name.is_empty() && name.bytes().all(is_token_byte)
        };
        let are_names = |names: &[String]| names.len() <= MAX_NAMES && names.iter().all(is_token);
        let is_host = |Pattern(host): &Pattern| {
            !host.is_empty() && !host.contains(|c: char| c == '/' || c.is_ascii_uppercase())
        };
        let is_path = |Pattern(path): &Pattern| path.starts_with(['/', '*']) && !path.contains('?');
        let is_upper_case = |method: &String| *method == method.to_ascii_uppercase();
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
                are_names(methods) && methods.iter().all(is_upper_case),
                ".match.methods",
                "must be upper-case methods such as GET",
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

fn lower_case<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let names = Vec::<String>::deserialize(deserializer)?;
    Ok(names.iter().map(|name| name.to_ascii_lowercase()).collect())
}
