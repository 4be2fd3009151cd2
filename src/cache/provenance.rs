//! Who a stored response was fetched for, and whether today's settings would say the same.

use serde::{Deserialize, Serialize};

use super::key;
use super::request::Request;
use crate::config::{Rule, Settings};
use crate::consistency::Asking;
use crate::http::credentials::is_personal;
use crate::http::sharing::Requester;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Provenance {
    pub requester: Requester,
    /// A fingerprint of the settings that `requester` and the key were worked out with.
    settings: u32,
    /// Absent if no lease was asked for, so that nothing is known of whether its origin grants any.
    pub asking: Option<Asking>,
    /// The route added nothing to it or its request, so a version that the sidecar fetched can replace it.
    pub takes_updates: bool,
}

/// Fingerprints of the settings under which one rule's objects are stored.
#[derive(Clone, Copy, Default)]
pub struct Fingerprints {
    /// Of what matters to any request.
    for_anyone: u32,
    /// Of what matters to one with cookies or credentials.
    for_a_user: u32,
}

impl Fingerprints {
    /// For each rule, and then for requests that match none.
    pub fn of_rules(settings: &Settings) -> Vec<Self> {
        let mut all = Vec::new();
        let mut shared = key::fingerprint((&settings.credential_headers, settings.set_cookie));
        for rule in settings.rules.iter().chain([Rule::NONE]) {
            let for_anyone = key::fingerprint((shared, &rule.key.headers));
            all.push(Self {
                for_anyone,
                for_a_user: key::fingerprint((for_anyone, rule.credentials, &rule.key.cookies)),
            });
            // Such a rule takes some users away from those after it, which may have stored their pages.
            if rule.matching.reads_fields() {
                shared = key::fingerprint((shared, &rule.matching));
            }
        }
        all
    }
}

impl Provenance {
    pub fn new(
        request: &Request,
        requester: Requester,
        asking: Option<Asking>,
        settings: &Settings,
        fingerprints: Fingerprints,
    ) -> Self {
        let rule = request.rule(settings);
        let is_bare = rule.credentials == Default::default()
            && request.authenticated_by.is_none()
            && !request
                .headers
                .iter()
                .any(|(name, _)| is_personal(name, &settings.credential_headers));
        Self {
            requester,
            settings: if is_bare {
                fingerprints.for_anyone
            } else {
                fingerprints.for_a_user
            },
            asking,
            takes_updates: false,
        }
    }

    /// Whether the settings that it was worked out with are those in force.
    pub fn is_current(&self, fingerprints: Fingerprints) -> bool {
        self.settings == fingerprints.for_anyone || self.settings == fingerprints.for_a_user
    }

    /// Keeps what a 304 does not change. A date confirms a response without showing whose it is.
    pub fn inherit(&mut self, old: Self, is_by_date: bool, fingerprints: Fingerprints) {
        self.takes_updates = old.takes_updates;
        if is_by_date && old.settings == fingerprints.for_a_user {
            self.settings = old.settings;
        }
    }
}
