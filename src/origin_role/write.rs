//! A request that changes something, and how far its revocation reaches.

use crate::config::{Revoke, Settings};
use crate::consistency::Outcome;
use crate::http::rules::{matching_rule, rule_at};
use crate::http::{Headers, Url, tags};

pub struct Write {
    scheme: String,
    url: Url,
    is_post: bool,
    rule: Option<usize>,
    reach: Revoke,
}

impl Write {
    /// None for a request that changes nothing.
    pub fn of(request: &Headers, settings: &Settings) -> Option<Self> {
        let method = request.get(":method").unwrap_or_default();
        let is_safe = tags::is_safe(method) || method == b"CONNECT";
        if is_safe
            && !settings
                .rules
                .iter()
                .any(|rule| rule.takes_for_write(method))
        {
            return None;
        }
        let text = |name| String::from_utf8_lossy(request.get(name).unwrap_or_default());
        let scheme = request.scheme().to_owned();
        let url = Url::new(&scheme, &text(":authority"), &text(":path"));
        // If the rules cannot be told for this path, nothing is known to narrow it.
        let (rule, reach) = match matching_rule(&settings.rules, request, &url) {
            Ok(rule) => (rule, settings.leases.revoke),
            Err(_) => (None, Revoke::Service),
        };
        (!is_safe || rule_at(settings, rule).takes_for_write(method)).then_some(Self {
            is_post: method == b"POST",
            scheme,
            url,
            rule,
            reach,
        })
    }

    pub fn outcome(&self, response: Option<&Headers>, settings: &Settings) -> Outcome {
        let mut outcome = Outcome::of(settings.cache_name(), &self.scheme, &self.url, response);
        outcome.widen(
            self.is_post,
            rule_at(settings, self.rule).revokes.as_deref(),
            self.reach,
        );
        outcome
    }
}
