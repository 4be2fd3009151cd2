//! Whether a response may be stored, and what is kept of its head.

use std::rc::Rc;

use super::users;
use crate::cache::fetch::Fetch;
use crate::cache::instance::Cache;
use crate::cache::notes::{Head, Notes, selecting};
use crate::cache::provenance::Provenance;
use crate::cache::request::Request;
use crate::cache::routes::Fact;
use crate::consistency::OUTCOME_FIELD;
use crate::http::storable::Exchange;
use crate::http::{Headers, Reason, fields, range};
use crate::proxy::{Host, metadata};
use crate::time::Millis;

pub fn judge<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    response: &Headers,
    now: Millis,
) -> Result<Head, Reason> {
    if fetch.request.directives.no_store {
        return Err(Reason::RequestNoStore);
    }
    if let Some(reason) = fetch.refusal {
        return Err(reason);
    }
    if response.contains(OUTCOME_FIELD) {
        return Err(Reason::Write);
    }
    // Most responses that are refused are refused here, and so cost no further call to the proxy.
    let mut head = judge_message(cache, fetch, response, now)?;
    cache.routes.reload(&cache.host);
    if fetch.is_routed {
        let encoded = cache.host.metadata();
        let request = &mut fetch.request;
        fetch.endpoint_fields = cache.destinations.fields_naming_endpoint(
            &cache.host,
            &mut request.headers,
            &request.route,
            &encoded,
        )?;
        if encoded.len() != request.metadata_size {
            cache
                .routes
                .learn(&cache.host, &request.route, Fact::Judges);
        }
        let found = metadata::read(&encoded);
        check_route(cache, request, found.subset)?;
        if users::is_authenticated_late(&cache.settings, fetch, found.authentication) {
            head = judge_message(cache, fetch, response, now)?;
        }
    }
    for name in &fetch.endpoint_fields {
        head.selector.add(name, &fetch.request.headers);
    }
    let is_set = |name: &&str| cache.routes.holds(&fetch.request.route, Fact::Sets(name));
    if let Some(name) = selecting(&head).find(is_set) {
        fetch.watched = Some(name.to_owned());
        return Err(Reason::VaryRewritten);
    }
    Ok(head)
}

/// Refuses the response if Envoy has changed the route or subset that is in the key. That can
/// happen after the lookup, since Envoy chooses a cleared route again only when it is needed.
fn check_route<H: Host>(
    cache: &mut Cache<H>,
    request: &Request,
    subset: Option<String>,
) -> Result<(), Reason> {
    // A peer's request is sent on by a route of the tier's own.
    let is_rerouted = (!request.is_from_peer() && cache.host.route() != request.route)
        || subset != request.subset;
    if is_rerouted {
        cache
            .routes
            .learn(&cache.host, &request.route, Fact::Reroutes);
    }
    if is_rerouted || cache.routes.holds(&request.route, Fact::Reroutes) {
        return Err(Reason::Rerouted);
    }
    Ok(())
}

fn judge_message<H: Host>(
    cache: &Cache<H>,
    fetch: &Fetch,
    response: &Headers,
    now: Millis,
) -> Result<Head, Reason> {
    let request = &fetch.request;
    let settings = &cache.settings;
    let lease = fetch.lease_on(response);
    let exchange = Exchange {
        request: &request.headers,
        response,
        requested: fetch.requested,
        received: now,
        leased: lease.is_some_and(|lease| lease.is_granted()),
    };
    let storable = exchange.judge_for(fetch.requester, settings, request.rule(settings))?;
    let provenance = Provenance::new(
        request,
        fetch.requester,
        fetch.asked.map(|asked| asked.asking),
        settings,
        cache.fingerprints_for(request),
    );
    Ok(Head {
        key: request.key.clone(),
        selector: storable.selector,
        tags: storable.tags,
        freshness: storable.freshness,
        headers: storable.headers,
        digest: None,
        notes: Notes {
            lease,
            added_by_proxy: names_added_by_proxy(response),
            provenance: Some(provenance),
            ..Notes::default()
        },
    })
}

pub fn names_added_by_proxy(response: &Headers) -> Option<Rc<[String]>> {
    let names = fields::added_by_proxy(response)?.map(|(name, _)| name);
    // An origin that offers ranges knows the length, so a filter has removed that to change the body.
    let is_resized = response.status() == Some(200)
        && range::is_offered(response)
        && !response.contains("content-length");
    Some(
        names
            .chain(is_resized.then_some(&b"content-length"[..]))
            .map(|name| String::from_utf8_lossy(name).into_owned())
            .collect(),
    )
}
