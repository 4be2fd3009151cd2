//! Finds filters and rules that do not do their work where they stand.

use serde_json::Value;

use super::plugins::{self, kind, name_of};
use crate::config::{Role, Settings};

const GUARDS: [&str; 6] = [
    "ApiKeyAuth",
    "BasicAuth",
    "ExtAuthz",
    "JwtAuthentication",
    "OAuth2",
    "RBAC",
];

/// A warning for each of the filters after Tenure that belongs before it.
pub fn of_filters(later: &[Value], settings: &Settings) -> Vec<String> {
    let holds_writes = settings.role == Role::Origin || settings.tier.is_some();
    let warning = |filter: &Value| match settings.role {
        Role::Cache if GUARDS.contains(&kind(filter).0) => Some(format!(
            "a hit skips the later filter `{}`, and so reaches clients that it would refuse; move it before Tenure",
            name_of(filter)
        )),
        Role::Origin if is_a_cache(filter) => Some(format!(
            "the origin role cannot revoke what the later filter `{}` has stored; put the cache first",
            name_of(filter)
        )),
        _ if holds_writes && delays_bodies(filter) => Some(format!(
            "Envoy loses the body of a write's response that Tenure holds while the later filter `{}` delays it; move that before Tenure",
            name_of(filter)
        )),
        _ => None,
    };
    later.iter().filter_map(warning).collect()
}

fn delays_bodies(filter: &Value) -> bool {
    match kind(filter) {
        ("BandwidthLimit", _) => true,
        ("HTTPFault", config) => {
            config.get("response_rate_limit").is_some() || config.get("responseRateLimit").is_some()
        }
        _ => false,
    }
}

fn is_a_cache(filter: &Value) -> bool {
    let is_tenures_cache = |plugin: plugins::Plugin| {
        let settings = plugin
            .settings
            .ok()
            .and_then(|json| Settings::parse(&json).ok());
        plugin.is_tenure && settings.is_some_and(|settings| settings.role == Role::Cache)
    };
    plugins::find(filter).into_iter().any(is_tenures_cache)
}

pub fn of_rules(settings: &Settings) -> Option<String> {
    let (_, all_but_last) = settings.rules.split_last()?;
    let at = all_but_last
        .iter()
        .position(|rule| rule.matching == Default::default())?;
    Some(format!(
        "rules[{at}] matches every request, so the rules after it never apply; move it to the end"
    ))
}
