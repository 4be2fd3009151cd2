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

/// What matters of the settings to any request.
fn for_anyone(settings: &Settings, rule: &Rule) -> u32 {
    key::fingerprint((
        &settings.credential_headers,
        settings.set_cookie,
        &rule.key.headers,
    ))
}

/// What matters of them to one with cookies or credentials.
fn for_a_user(settings: &Settings, rule: &Rule) -> u32 {
    key::fingerprint((
        for_anyone(settings, rule),
        rule.credentials,
        &rule.key.cookies,
    ))
}

impl Provenance {
    pub fn new(
        request: &Request,
        requester: Requester,
        asking: Option<Asking>,
        settings: &Settings,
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
                for_anyone(settings, rule)
            } else {
                for_a_user(settings, rule)
            },
            asking,
            takes_updates: false,
        }
    }

    /// Keeps what a 304 does not change. A date confirms a response without showing whose it is.
    pub fn inherit(&mut self, old: Self, is_by_date: bool, settings: &Settings, rule: &Rule) {
        self.takes_updates = old.takes_updates;
        if is_by_date && old.settings == for_a_user(settings, rule) {
            self.settings = old.settings;
        }
    }
}

impl<H: Host> Worker<H> {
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
        let rule = request.rule(&self.settings);
        let is_current = provenance.settings == for_anyone(&self.settings, rule)
            || provenance.settings == for_a_user(&self.settings, rule);
        is_current.then_some(provenance.requester)
    }
}
