//! Users who come to light only after the cache has seen their request: in the metadata of a later
//! filter, or in a header that such a filter or the route sets, as from a client's certificate.

use crate::cache::fetch::Fetch;
use crate::cache::instance::Cache;
use crate::cache::key;
use crate::cache::notes::Head;
use crate::cache::request::Request;
use crate::cache::routes::Fact;
use crate::config::{Credentials, Settings};
use crate::http::credentials::{SET_LATER, is_personal, names_a_user};
use crate::http::sharing::{self, Requester, Terms};
use crate::http::{Headers, Reason, fields, storable};
use crate::proxy::Host;
use crate::proxy::metadata::Authentication;

/// Whether the request is already taken for a user's, or its rule ignores credentials.
fn is_accounted_for(settings: &Settings, request: &Request, requester: Requester) -> bool {
    requester == Requester::Credentials
        || request.rule(settings).credentials == Credentials::Ignore
        || key::is_partitioned(&request.key)
}

/// Whether a user's header that is added later would change who may share the response. It would
/// not if the key has a secret, which already keeps users apart.
fn may_get_a_user(settings: &Settings, request: &Request, requester: Requester) -> bool {
    !is_accounted_for(settings, request, requester) && !key::has_secret(&request.key)
}

/// Takes a request for a user's if its route has lately added a user's header after the cache.
pub fn expect_late_user<H: Host>(cache: &Cache<H>, request: &mut Request) {
    if cache.routes.holds(&request.route, Fact::NamesUser)
        && may_get_a_user(&cache.settings, request, request.requester)
    {
        request.requester = Requester::Credentials;
        request.authenticated_by = Some(SET_LATER.into());
    }
}

/// Notes a user whom only a filter after this one has recognised.
pub fn is_authenticated_late(
    settings: &Settings,
    fetch: &mut Fetch,
    authentication: Option<Authentication>,
) -> bool {
    let Some(found) = authentication else {
        return false;
    };
    if is_accounted_for(settings, &fetch.request, fetch.requester) {
        return false;
    }
    fetch.request.authenticated_by = Some(found.filter);
    fetch.requester = Requester::Credentials;
    true
}

/// Judges a response again if its request was forwarded with a header that names a user.
pub fn check_forwarded<H: Host>(
    cache: &mut Cache<H>,
    fetch: &Fetch,
    head: &mut Head,
    forwarded: &Headers,
) -> Result<(), Reason> {
    let request = &fetch.request;
    let is_new_user = |(name, value): (&[u8], &[u8])| {
        !value.is_empty()
            && !request.headers.iter().any(|field| field == (name, value))
            && names_a_user(name, &cache.settings.credential_headers)
    };
    if !forwarded.iter().any(is_new_user)
        || !may_get_a_user(&cache.settings, request, fetch.requester)
    {
        return Ok(());
    }
    if fetch.requester == Requester::Anonymous {
        cache
            .routes
            .learn(&cache.host, &request.route, Fact::NamesUser);
    }
    let freshness = head.freshness;
    let stated = storable::stated(&head.headers, freshness.received, freshness.initial_age);
    if let Terms::Refused(reason) = sharing::terms(Requester::Credentials, &stated) {
        return Err(reason);
    }
    if let Some(provenance) = &mut head.notes.provenance {
        provenance.requester = Requester::Credentials;
    }
    Ok(())
}

/// The origin's word that a response is for everyone does not cover what Envoy has added about this
/// user or this request. Envoy adds such fields to each hit anew.
pub fn drop_echoes(settings: &Settings, request: &Request, head: &mut Head) {
    let Some(added) = head.notes.added_by_proxy.clone() else {
        return;
    };
    if added.is_empty() {
        return;
    }
    let listed = &settings.credential_headers;
    let mut unkeyed = request.headers.clone();
    unkeyed.retain(|name, _| {
        let is_selecting = head.selector.fields().any(|field| field.as_bytes() == name);
        !key::is_always_keyed(name) && !is_selecting
    });
    for name in added.iter() {
        let is_echo = |value: &[u8]| {
            let mut own = request.headers.iter();
            own.any(|(name, own)| own == value && is_personal(name, listed))
                || fields::echoes(&unkeyed, name.as_bytes(), value)
        };
        if names_a_user(name.as_bytes(), listed) || head.headers.lines(name).any(is_echo) {
            head.headers.remove(name);
        }
    }
}
