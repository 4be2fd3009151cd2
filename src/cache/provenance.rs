//! Who a stored response was fetched for, and whether today's settings would say the same.

use serde::{Deserialize, Serialize};

use super::{Found, Host, Request, Worker, key};
use crate::config::{Rule, Settings};
use crate::consistency::Asking;
use crate::http::credentials::is_personal;
use crate::http::fields::is_of_one_hop;
use crate::http::sharing::Requester;

/// Vary fields that choose a format. A route that set one of them would not be naming a user.
const NEGOTIATED: [&str; 4] = ["accept", "accept-encoding", "accept-language", "origin"];

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Provenance {
    pub requester: Requester,
    /// A fingerprint of the settings that `requester` and the key were worked out with.
    settings: u32,
    /// Absent if no lease was asked for, so that nothing is known of whether its origin grants any.
    pub asking: Option<Asking>,
    /// The route added nothing to its request, so a version that the sidecar fetched can replace it.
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

    /// Keeps what a 304 does not change. A date confirms a response without showing whose it is.
    pub fn inherit(&mut self, old: Self, is_by_date: bool, fingerprints: Fingerprints) {
        self.takes_updates = old.takes_updates;
        if is_by_date && old.settings == fingerprints.for_a_user {
            self.settings = old.settings;
        }
    }
}

impl<H: Host> Worker<H> {
    pub(super) fn fingerprints_for(&self, request: &Request) -> Fingerprints {
        let position = request.rule.unwrap_or(self.settings.rules.len());
        self.fingerprints.get(position).copied().unwrap_or_default()
    }

    /// None if that is not known well enough to share the response without the origin's word.
    pub(super) fn fetched_for(&self, request: &Request, found: &Found) -> Option<Requester> {
        let head = &found.object.head;
        let Some(provenance) = head.notes.provenance else {
            // The first release recorded nothing, so assume a user wherever that is the only doubt.
            let is_plain = head
                .selector
                .fields()
                .all(|name| NEGOTIATED.contains(&name))
                && !head.headers.iter().any(|(name, _)| is_of_one_hop(name))
                && self.destinations.is_fixed(&request.route);
            return is_plain.then_some(Requester::Credentials);
        };
        let Fingerprints {
            for_anyone,
            for_a_user,
        } = self.fingerprints_for(request);
        let is_current = provenance.settings == for_anyone || provenance.settings == for_a_user;
        is_current.then_some(provenance.requester)
    }
}
