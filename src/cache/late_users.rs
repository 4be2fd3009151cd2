//! Users who come to light only after the cache has seen their request: in the metadata of a later
//! filter, or in a header that such a filter or the route sets, as from a client's certificate.

use super::fetch::Fetch;
use super::metadata::Authentication;
use super::{Host, Notes, Request, Worker, key};
use crate::config::Credentials;
use crate::http::credentials::{SET_LATER, is_personal, names_a_user};
use crate::http::sharing::{self, Requester, Terms};
use crate::http::{Headers, Reason, storable};
use crate::store::Head;

impl<H: Host> Worker<H> {
    /// Whether the request is already taken for a user's, or its rule ignores credentials.
    fn is_accounted_for(&self, request: &Request, requester: Requester) -> bool {
        requester == Requester::Credentials
            || request.rule(&self.settings).credentials == Credentials::Ignore
            || key::is_partitioned(&request.key)
    }

    /// Takes a request for a user's if its route has lately added a user's header after the cache.
    pub(super) fn expect_late_user(&self, request: &mut Request) {
        if self.rewritten.has(&request.route, SET_LATER)
            && self.may_get_a_user(request, request.requester)
        {
            request.requester = Requester::Credentials;
            request.authenticated_by = Some(SET_LATER.into());
        }
    }

    /// Whether a user's header that is added later would change who may share the response. It would
    /// not if the key has a secret, which already keeps users apart.
    pub(super) fn may_get_a_user(&self, request: &Request, requester: Requester) -> bool {
        !self.is_accounted_for(request, requester) && !key::has_secret(&request.key)
    }

    /// Notes a user whom only a filter after this one has recognised.
    pub(super) fn is_authenticated_late(
        &self,
        fetch: &mut Fetch,
        authentication: Option<Authentication>,
    ) -> bool {
        if self.is_accounted_for(&fetch.request, fetch.requester) {
            return false;
        }
        let Some(found) = authentication else {
            return false;
        };
        fetch.request.authenticated_by = Some(found.filter);
        fetch.requester = Requester::Credentials;
        true
    }

    /// Judges a response again if its request was forwarded with a header that names a user.
    pub(super) fn check_forwarded_user(
        &mut self,
        fetch: &Fetch,
        head: &mut Head<Notes>,
        forwarded: &Headers,
    ) -> Result<(), Reason> {
        let is_new_user = |(name, value): (&[u8], &[u8])| {
            !value.is_empty()
                && names_a_user(name, &self.settings.credential_headers)
                && !fetch
                    .request
                    .headers
                    .iter()
                    .any(|field| field == (name, value))
        };
        if !self.may_get_a_user(&fetch.request, fetch.requester)
            || !forwarded.iter().any(is_new_user)
        {
            return Ok(());
        }
        if fetch.requester == Requester::Anonymous {
            self.rewritten
                .learn(&self.host, &fetch.request.route, SET_LATER);
            self.refresh_rewritten();
        }
        let stated = storable::stated(
            &head.headers,
            head.freshness.received,
            head.freshness.initial_age,
        );
        if let Terms::Refused(reason) = sharing::terms(Requester::Credentials, &stated) {
            self.end_unstored(fetch, reason);
            return Err(reason);
        }
        if let Some(provenance) = &mut head.notes.provenance {
            provenance.requester = Requester::Credentials;
        }
        Ok(())
    }

    /// The origin's word that a response is for everyone does not cover what Envoy has added about
    /// this user. Envoy adds such fields to each hit anew.
    pub(super) fn drop_echoes(&self, request: &Request, head: &mut Head<Notes>) {
        let listed = &self.settings.credential_headers;
        let is_echo = |value: &[u8]| {
            let mut fields = request.headers.iter();
            fields.any(|(name, own)| own == value && is_personal(name, listed))
        };
        for name in head.notes.added_by_envoy.iter().flatten() {
            if names_a_user(name.as_bytes(), listed) || head.headers.lines(name).any(is_echo) {
                head.headers.remove(name);
            }
        }
    }
}
