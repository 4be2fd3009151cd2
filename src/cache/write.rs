//! Unsafe requests, and what they invalidate (RFC 9111 section 4.4, RFC 9875 section 3).

use super::fetch::Fetch;
use super::instance::Cache;
use super::lookup::Miss;
use super::purge;
use super::request::{Context, Request};
use super::response::{self, Filling};
use super::transfer::Transfer;
use crate::consistency::{OUTCOME_FIELD, Report};
use crate::http::directives::ResponseDirectives;
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Headers, Purge, Reason, Scope, Url, tags};
use crate::proxy::metrics::Metric;
use crate::proxy::{CallId, Host, Reply, Side, link};
use crate::store::Contention;

pub struct Write {
    headers: Headers,
    url: Url,
}

/// What follows a write's response head.
pub enum Written {
    Done,
    /// The response is held until the tier's other nodes have invalidated the URL too.
    Broadcast(CallId),
    /// The response is also what a GET would now get, and is on its way to the store.
    Storing(Transfer),
}

impl Write {
    pub fn new(headers: Headers) -> Option<Self> {
        let url = Url::of(&headers).ok()?;
        Some(Self { headers, url })
    }

    pub fn on_response<H: Host>(self, cache: &mut Cache<H>, has_body: bool) -> Written {
        let response = cache.host.headers(Side::Response);
        let scopes = tags::invalidated_by(self.headers.scheme(), &self.url, &response);
        let for_peers = invalidate(cache, scopes);
        let mut written = Written::Done;
        if !for_peers.is_empty() {
            match purge::broadcast(cache, &for_peers) {
                Some(call) => written = Written::Broadcast(call),
                None => say_unconfirmed(&cache.host),
            }
        }
        // A write's response has no lease, so nothing would revoke it.
        let may_store =
            matches!(written, Written::Done) && !cache.settings.consistency.uses_leases();
        if may_store && self.answers_a_get(&response) {
            return self.store_for_get(cache, &response, has_body);
        }
        cache.annotate(&CacheStatus::forwarded(
            Forward::Method,
            Some(Reason::Method),
        ));
        written
    }

    /// The client left before the response came, so the write may or may not have happened. Anyone can
    /// do that to any URL, so its objects keep their bodies.
    pub fn on_lost<H: Host>(&self, cache: &mut Cache<H>) {
        let outcome = purge::doubt_url(cache, &self.url);
        count_invalidation(cache, outcome);
        if cache.settings.tier.is_some() {
            let purges = for_peers(cache, Scope::Url(self.url.clone()), true);
            purge::broadcast(cache, &purges);
        }
    }

    /// Whether the response is what a GET would now get (RFC 9110 section 9.3.3).
    fn answers_a_get(&self, response: &Headers) -> bool {
        let named = |reference| {
            self.url
                .resolve_on_same_host(self.headers.scheme(), reference)
        };
        let has_lifetime = || {
            let directives = ResponseDirectives::of(response);
            directives.max_age.or(directives.s_maxage).is_some() || response.contains("expires")
        };
        self.headers.get(":method") == Some(b"POST")
            && response.status() == Some(200)
            && response.text("content-location").and_then(named).as_ref() == Some(&self.url)
            && has_lifetime()
    }

    fn store_for_get<H: Host>(
        mut self,
        cache: &mut Cache<H>,
        response: &Headers,
        has_body: bool,
    ) -> Written {
        self.headers.set(":method", "GET");
        let context = Context::read(&cache.host);
        let request = match Request::new(self.headers, context, &cache.settings) {
            Ok(request) => request,
            Err(reason) => {
                cache.annotate(&CacheStatus::forwarded(Forward::Method, Some(reason)));
                return Written::Done;
            }
        };
        let ticket = cache.store.ticket(&request.key);
        let miss = Miss::new(Forward::Method, None);
        let now = cache.host.now();
        let mut fetch = Box::new(Fetch::new(request, miss, ticket, now));
        fetch.is_routed = true;
        let outcome = response::begin_capture(cache, &mut fetch, response, has_body, now);
        let refusal = outcome.as_ref().err().copied();
        let status = CacheStatus {
            forward_status: None,
            ..response::status_after(cache, &fetch, response, refusal)
        };
        cache.annotate(&status);
        Written::Storing(Transfer {
            fetch,
            filling: outcome.unwrap_or(Filling::Nothing),
            cut: None,
        })
    }
}

/// Takes the sidecar's answer to [`Written::Broadcast`].
pub fn on_broadcast(host: &impl Host, reply: Option<Reply>) {
    if link::read::<Report>(reply).is_none() {
        say_unconfirmed(host);
    }
}

fn say_unconfirmed(host: &impl Host) {
    host.set_header(Side::Response, OUTCOME_FIELD, b"unconfirmed");
}

/// Gives the purges that do the same on a tier's other nodes.
fn invalidate<H: Host>(cache: &mut Cache<H>, scopes: Vec<Scope>) -> Vec<Purge> {
    let mut purges = Vec::new();
    for scope in scopes {
        // A host stands for more groups than can be listed, and most of its objects are in none.
        let is_widened = matches!(scope, Scope::Host(_));
        let outcome = if is_widened {
            purge::doubt_within(cache, &scope)
        } else {
            purge::carry_out(cache, &Purge::hard(scope.clone()))
        };
        count_invalidation(cache, outcome);
        if cache.settings.tier.is_some() {
            purges.extend(for_peers(cache, scope, is_widened));
        }
    }
    purges
}

fn count_invalidation<H: Host>(cache: &mut Cache<H>, outcome: Result<(), Contention>) {
    match outcome {
        Ok(()) => cache.metrics.count(Metric::Invalidations),
        Err(error) => log::warn!("a write's invalidation failed: {error}"),
    }
}

fn for_peers<H: Host>(cache: &Cache<H>, scope: Scope, soft: bool) -> Vec<Purge> {
    let Scope::Url(url) = &scope else {
        return vec![Purge { scope, soft }];
    };
    let purge_of = |(url, _)| Purge {
        scope: Scope::Url(url),
        soft,
    };
    let urls = purge::stored_under(cache, url).into_iter();
    urls.map(purge_of).collect()
}
