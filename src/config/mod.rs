//! The filter's settings: typed, bounded, and checked when they are loaded.

mod consistency;
mod error;
mod mirrors;
mod pattern;
mod replacement;
mod rules;
#[cfg(not(target_arch = "wasm32"))]
mod schema;
mod secret;
mod tier;
mod units;

use serde::Deserialize;

pub use consistency::{Consistency, Leases, Revoke, Role, Unleased};
pub use error::ConfigError;
pub use mirrors::{Dedup, Mirrors, Place, Prefix, TrustMd5};
pub use pattern::Pattern;
pub use replacement::{Cost, Gdsp, PolicyName, Slru};
pub use rules::{Credentials, KeyRule, Match, QueryRule, Rule};
pub use secret::Secret;
pub use tier::{Tier, Topic};
pub use units::{ByteSize, Duration, GIB, KIB, MIB};

use crate::time::{DAY, MINUTE, Millis, SECOND};
use error::within;

const MAX_SETTINGS_BYTES: usize = 1024 * 1024;
const MAX_NAME_LEN: usize = 64;

/// Everything that an operator can set. All of it is optional.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object of settings")]
pub struct Settings {
    /// Names the cache in Cache-Status and in metrics. Filters with one name share one store.
    pub name: Option<String>,
    /// The memory for bodies, headers and index together.
    pub capacity: ByteSize,
    /// Larger bodies are not kept in memory.
    pub max_object_size: ByteSize,
    /// The filters after Tenure see the bodies of smaller hits. What they do to them is undone.
    pub late_body_size: ByteSize,
    /// What is evicted when the cache is full.
    pub policy: PolicyName,
    pub gdsp: Gdsp,
    pub slru: Slru,
    /// What becomes of a response that sets a cookie.
    pub set_cookie: SetCookie,
    /// Request headers that name a user or hold a secret, beside those that Tenure knows by their names.
    #[serde(deserialize_with = "rules::lower_case")]
    pub credential_headers: Vec<String>,
    /// The bearer token for PURGE requests, which are refused without one.
    pub purge_token: Option<Secret>,
    pub adaptive_ttl: AdaptiveTtl,
    /// How long an expired response is served while it is refreshed, unless the origin says.
    pub stale_while_revalidate: Duration,
    /// How long an expired response stands in for an origin's error, unless the origin says.
    pub stale_if_error: Duration,
    /// Ignores no-cache, max-age and min-fresh in requests.
    pub ignore_client_no_cache: bool,
    /// The most variants kept of one URL.
    pub max_variants: u8,
    /// How long a fetch may make no progress before a request that waits for it takes over; 0 turns collapsing off.
    pub collapse_timeout: Duration,
    pub refresh: Refresh,
    /// When Tenure saves work in ways that other filters could make visible.
    pub shortcuts: Shortcuts,
    /// The first rule that matches a request applies to it.
    pub rules: Vec<Rule>,
    pub role: Role,
    /// When a stored response may be reused.
    pub consistency: Consistency,
    pub leases: Leases,
    pub sidecar: Option<Sidecar>,
    pub mirrors: Mirrors,
    pub dedup: Dedup,
    pub tier: Option<Tier>,
    /// What the filter does if it refuses these settings, or finds no token where they say.
    pub on_invalid_settings: OnInvalidSettings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: None,
            capacity: ByteSize(256 * MIB),
            max_object_size: ByteSize(16 * MIB),
            late_body_size: ByteSize(0),
            policy: PolicyName::default(),
            gdsp: Gdsp::default(),
            slru: Slru::default(),
            set_cookie: SetCookie::default(),
            credential_headers: Vec::new(),
            purge_token: None,
            adaptive_ttl: AdaptiveTtl::default(),
            stale_while_revalidate: Duration(0),
            stale_if_error: Duration(0),
            ignore_client_no_cache: false,
            max_variants: 16,
            collapse_timeout: Duration(5 * SECOND),
            refresh: Refresh::default(),
            shortcuts: Shortcuts::default(),
            rules: Vec::new(),
            role: Role::default(),
            consistency: Consistency::default(),
            leases: Leases::default(),
            sidecar: None,
            mirrors: Mirrors::default(),
            dedup: Dedup::default(),
            tier: None,
            on_invalid_settings: OnInvalidSettings::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum SetCookie {
    /// The response is not stored.
    #[default]
    Bypass,
    /// The response is stored without Set-Cookie; only the client that caused the fetch gets it.
    Strip,
    /// The response is stored whole, and every client gets the same cookie.
    Store,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum OnInvalidSettings {
    /// The filter does not start, and Envoy rejects the configuration that has it.
    #[default]
    Refuse,
    /// Requests pass through. This is for Istio and Envoy Gateway, where a filter that does not start fails them.
    Bypass,
}

/// Fetches that no client waits for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct Refresh {
    /// An Envoy cluster that leads back into this listener, so that they can take the real route.
    pub cluster: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Shortcuts {
    /// Once a route's responses have shown that they change nothing.
    #[default]
    OnEvidence,
    /// From the first request, until a response shows that they change something.
    Assume,
    /// For filters whose work Tenure cannot see.
    Never,
}

/// The lifetime of a response that states none: a share of the time since its Last-Modified.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct AdaptiveTtl {
    /// From 0, which turns adaptive TTL off, to 1.
    pub share: f64,
    pub min: Duration,
    pub max: Duration,
}

impl Default for AdaptiveTtl {
    fn default() -> Self {
        Self {
            share: 0.1,
            min: Duration(MINUTE),
            max: Duration(DAY),
        }
    }
}

impl AdaptiveTtl {
    pub fn lifetime(&self, unchanged_for: Millis) -> Millis {
        if self.share == 0.0 {
            return 0;
        }
        ((unchanged_for as f64 * self.share) as Millis)
            .max(self.min.0)
            .min(self.max.0)
    }
}

/// How the filter reaches `tenure serve`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct Sidecar {
    /// The Envoy cluster whose endpoints are the sidecar.
    pub cluster: String,
    /// The sidecar's bearer token.
    #[serde(default)]
    pub token: Option<Secret>,
}

pub(crate) fn without_byte_order_mark(json: &[u8]) -> &[u8] {
    json.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(json)
}

pub(crate) fn is_name(name: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(is_allowed)
        && name.len() <= MAX_NAME_LEN
}

impl Settings {
    /// Reads and checks settings in JSON. No text at all means the defaults.
    pub fn parse(json: &[u8]) -> Result<Self, ConfigError> {
        let json = without_byte_order_mark(json).trim_ascii_end();
        let refusal = match json.trim_ascii_start() {
            [] => return Ok(Self::default()),
            _ if json.len() > MAX_SETTINGS_BYTES => "the settings are larger than 1 MiB",
            [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [0, ..] | [_, 0, ..] => {
                "the settings are in UTF-16; save them as UTF-8"
            }
            [b'{', ..] => {
                let settings: Self = error::from_json(json)?;
                return settings.check().map(|()| settings);
            }
            _ => "the settings must be a JSON object, such as {\"capacity\": \"256MiB\"}",
        };
        Err(ConfigError::new("", refusal))
    }

    /// Replaces each token that names an environment variable with that variable's value.
    pub fn read_secrets(
        &mut self,
        env: &dyn Fn(&str) -> Option<String>,
    ) -> Result<(), ConfigError> {
        let sidecar_token = self
            .sidecar
            .as_mut()
            .and_then(|sidecar| sidecar.token.as_mut());
        let secrets = [
            ("purge_token", self.purge_token.as_mut()),
            ("sidecar.token", sidecar_token),
        ];
        for (path, secret) in secrets {
            if let Some(secret) = secret {
                secret
                    .read_from(env)
                    .map_err(|problem| ConfigError::new(path, problem))?;
            }
        }
        Ok(())
    }

    /// The name in Cache-Status and in metrics.
    pub fn cache_name(&self) -> &str {
        self.name.as_deref().unwrap_or("tenure")
    }

    fn check(&self) -> Result<(), ConfigError> {
        let name = self.cache_name();
        if !is_name(name) {
            let allowed = "a letter, then up to 63 letters, digits, '-', '_' or '.'";
            return Err(ConfigError::new(
                "name",
                format!("{name:?} is not {allowed}"),
            ));
        }
        within(
            "capacity",
            self.capacity,
            ByteSize(16 * KIB),
            ByteSize(1024 * GIB),
        )?;
        // A VM has 1 GiB, and holds a body more than once while storing it.
        within(
            "max_object_size",
            self.max_object_size,
            ByteSize(0),
            ByteSize(128 * MIB),
        )?;
        within("max_variants", self.max_variants, 1, 64)?;
        within(
            "collapse_timeout",
            self.collapse_timeout,
            Duration(0),
            Duration(MINUTE),
        )?;
        if self.refresh.cluster.as_deref() == Some("") {
            return Err(ConfigError::new(
                "refresh.cluster",
                "must name an Envoy cluster",
            ));
        }
        within("adaptive_ttl.share", self.adaptive_ttl.share, 0.0, 1.0)?;
        if self.adaptive_ttl.min > self.adaptive_ttl.max {
            let AdaptiveTtl { min, max, .. } = self.adaptive_ttl;
            let problem = format!("min ({min}) is above max ({max}); lower min or raise max");
            return Err(ConfigError::new("adaptive_ttl", problem));
        }
        within("slru.protected_share", self.slru.protected_share, 0.0, 1.0)?;
        if self
            .sidecar
            .as_ref()
            .is_some_and(|sidecar| sidecar.cluster.is_empty())
        {
            return Err(ConfigError::new(
                "sidecar.cluster",
                "must name an Envoy cluster",
            ));
        }
        within(
            "leases.write_timeout",
            self.leases.write_timeout,
            Duration(100),
            Duration(2 * MINUTE),
        )?;
        let needs = [
            ("role", self.role == Role::Origin),
            ("consistency", self.consistency.uses_leases()),
            ("mirrors", !self.mirrors.is_empty()),
        ];
        if let Some((path, _)) = needs
            .iter()
            .find(|(_, needs)| *needs && self.sidecar.is_none())
        {
            return Err(ConfigError::new(
                *path,
                "this needs `sidecar`, such as {\"cluster\": \"tenure\"}, which only `tenure up` adds by itself",
            ));
        }
        within(
            "dedup.timeout",
            self.dedup.timeout,
            Duration(10),
            Duration(MINUTE),
        )?;
        if let Some(tier) = &self.tier {
            tier.check()?;
            if self
                .sidecar
                .as_ref()
                .is_none_or(|sidecar| sidecar.token.is_none())
            {
                return Err(ConfigError::new(
                    "tier",
                    "this needs `sidecar` with a token, by which nodes know each other",
                ));
            }
        }
        if !rules::are_names(&self.credential_headers) {
            return Err(ConfigError::new(
                "credential_headers",
                "must be at most 64 header names, in which * matches any text",
            ));
        }
        rules::check(&self.rules)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(json: &str) -> String {
        Settings::parse(json.as_bytes()).unwrap_err().to_string()
    }

    #[test]
    fn nothing_means_the_defaults() {
        for json in ["", " \r\n", "{}", "\u{feff}{}\r\n"] {
            assert_eq!(
                Settings::parse(json.as_bytes()).unwrap(),
                Settings::default()
            );
        }
    }

    #[test]
    fn a_refusal_names_the_key_and_what_is_allowed() {
        for (json, parts) in [
            (
                r#"{"capasity": 1}"#,
                &["capasity", "did you mean `capacity`", "`policy`"][..],
            ),
            (
                r#"{"policy": "fifo"}"#,
                &["policy:", "fifo", "`gdsp`", "`lru`"],
            ),
            (r#"{"capacity": "lots"}"#, &["capacity:", "lots", "256MiB"]),
            (r#"{"capacity": -1}"#, &["capacity:", "256MiB"]),
            (r#"{"capacity": "1KiB"}"#, &["capacity:", "1KiB", "16KiB"]),
            (r#"{"name": "a b"}"#, &["name:", "letter"]),
            (
                r#"{"rules": [{}, {"ttl": "5 years"}]}"#,
                &["rules[1].ttl:", "30s"],
            ),
            (
                r#"{"rules": [{"match": {"path": "api"}}]}"#,
                &["rules[0].match.path:", "/"],
            ),
            (
                r#"{"rules": [{"match": {"headers": ["x-preview: 1"]}}]}"#,
                &["rules[0].match.headers:", "NAME=VALUE"],
            ),
            (
                r#"{"rules": [{"credentials": "share"}]}"#,
                &["rules[0].credentials:", "`partition`"],
            ),
            (
                r#"{"rules": [{"partition_ttl": "5m"}]}"#,
                &["rules[0].partition_ttl:", "\"partition\""],
            ),
            (
                r#"{"rules": [{"credentials": "partition", "partition_ttl": "2d"}]}"#,
                &["rules[0].partition_ttl:", "1d"],
            ),
            (
                r#"{"rules": [{"revokes": ["posts"]}]}"#,
                &["rules[0].revokes:", "/"],
            ),
            (
                r#"{"credential_headers": ["x y"]}"#,
                &["credential_headers:", "header names"],
            ),
            (
                r#"{"policy": "lru", "policy": "lfu"}"#,
                &["duplicate", "policy"],
            ),
            ("{} {}", &["trailing"]),
            ("[]", &["JSON object"]),
            ("{\0}\0", &["UTF-16"]),
        ] {
            let message = refusal(json);
            assert!(
                parts.iter().all(|part| message.contains(part)),
                "{json}: {message}"
            );
        }
    }

    #[test]
    fn a_token_appears_in_no_message() {
        for json in [r#"{"purge_token": 31337}"#, r#"{"purge_token": "31337 x"}"#] {
            assert!(!refusal(json).contains("31337"));
        }
        let settings = Settings::parse(br#"{"purge_token": "31337"}"#).unwrap();
        assert!(!format!("{settings:?}").contains("31337"));
    }

    #[test]
    fn a_token_can_come_from_the_environment() {
        let mut settings = Settings::parse(br#"{"purge_token": {"env": "PURGE"}}"#).unwrap();
        assert!(
            !settings
                .purge_token
                .as_ref()
                .unwrap()
                .authorizes(b"Bearer ")
        );
        let unset = settings.read_secrets(&|_| None).unwrap_err().to_string();
        assert!(
            unset.contains("purge_token") && unset.contains("PURGE"),
            "{unset}"
        );
        settings
            .read_secrets(&|name| Some(format!("{name}-1\n")))
            .unwrap();
        let token = settings.purge_token.unwrap();
        assert!(token.authorizes(b"bearer PURGE-1") && !token.authorizes(b"Bearer PURGE-2"));
    }
}
