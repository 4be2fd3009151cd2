//! Unsafe requests, and what they invalidate (RFC 9111 section 4.4, RFC 9875 section 3).

use super::fetch::{Fetch, Way};
use super::lookup::Need;
use super::request::Context;
use super::{Call, Flow, Host, Metric, Reply, Request, Side, Stream, StreamId, Worker, key, link};
use crate::consistency::{OUTCOME_FIELD, Report};
use crate::http::directives::ResponseDirectives;
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Headers, Purge, Reason, Scope, Url, tags};
use crate::store::{Contention, Doubt, Turn};

pub struct Write {
    headers: Headers,
    url: Url,
}

impl Write {
    /// Whether the response is what a GET would now get (RFC 9110 section 9.3.3).
    fn answers_a_get(&self, response: &Headers) -> bool {
        let named = |reference| {
            self.url
                .resolve_on_same_host(key::scheme(&self.headers), reference)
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
}

impl<H: Host> Worker<H> {
    pub(super) fn begin_write(&mut self, id: StreamId, headers: Headers) -> Flow {
        let Ok(url) = key::url(&headers) else {
            return self.pass(id, Forward::Method, Reason::Method);
        };
        self.metrics.count(Metric::Bypasses);
        self.streams
            .insert(id, Stream::Writing(Box::new(Write { headers, url })));
        Flow::Continue
    }

    pub(super) fn on_written(&mut self, id: StreamId, write: Write, has_body: bool) -> Flow {
        let response = self.host.headers(Side::Response);
        let scopes = tags::invalidated_by(key::scheme(&write.headers), &write.url, &response);
        let flow = self.invalidate(scopes, id);
        // A write's response has no lease, so nothing would revoke it.
        let may_store = flow == Flow::Continue && !self.settings.consistency.uses_leases();
        let status = if may_store && write.answers_a_get(&response) {
            self.store_for_get(id, write, &response, has_body)
        } else {
            CacheStatus::forwarded(Forward::Method, Some(Reason::Method))
        };
        self.annotate(&status);
        flow
    }

    pub(super) fn on_invalidation_broadcast(&mut self, id: StreamId, reply: Option<Reply>) {
        let is_confirmed = link::read::<Report>(reply).is_some();
        if self.host.focus(id) {
            if !is_confirmed {
                self.host
                    .set_header(Side::Response, OUTCOME_FIELD, b"unconfirmed");
            }
            self.host.resume(Side::Response);
        }
    }

    /// The client left before the response came, so the write may or may not have happened. Anyone can
    /// do that to any URL, so its objects keep their bodies.
    pub(super) fn on_write_lost(&mut self, write: &Write) {
        let outcome = self.doubt_url(&write.url);
        self.count_invalidation(outcome);
        if self.peering.is_some() {
            self.broadcast(&self.for_peers(Scope::Url(write.url.clone()), true), None);
        }
    }

    fn count_invalidation(&mut self, outcome: Result<(), Contention>) {
        match outcome {
            Ok(()) => self.metrics.count(Metric::Invalidations),
            Err(error) => log::warn!("a write's invalidation failed: {error}"),
        }
    }

    fn for_peers(&self, scope: Scope, soft: bool) -> Vec<Purge> {
        let scopes = match &scope {
            Scope::Url(url) => self
                .stored_under(url)
                .into_iter()
                .map(|(url, _)| Scope::Url(url))
                .collect(),
            _ => vec![scope],
        };
        scopes
            .into_iter()
            .map(|scope| Purge { scope, soft })
            .collect()
    }

    /// In a tier, the write's response waits until the other nodes have done the same.
    fn invalidate(&mut self, scopes: Vec<Scope>, id: StreamId) -> Flow {
        let mut purges = Vec::new();
        for scope in scopes {
            // A host stands for more groups than can be listed, and most of its objects are in none.
            let is_widened = matches!(scope, Scope::Host(_));
            let outcome = if is_widened {
                self.note_purge(&scope)
                    .and_then(|()| self.store.doubt(Doubt::Within(&scope)))
            } else {
                self.purge(&Purge::hard(scope.clone()))
            };
            self.count_invalidation(outcome);
            if self.peering.is_some() {
                purges.extend(self.for_peers(scope, is_widened));
            }
        }
        if purges.is_empty() {
            return Flow::Continue;
        }
        if self.broadcast(&purges, Some(Call::Invalidation(id))) {
            return Flow::Stop;
        }
        self.host
            .set_header(Side::Response, OUTCOME_FIELD, b"unconfirmed");
        Flow::Continue
    }

    fn store_for_get(
        &mut self,
        id: StreamId,
        mut write: Write,
        response: &Headers,
        has_body: bool,
    ) -> CacheStatus {
        write.headers.set(":method", "GET");
        let context = Context::read(&self.host);
        let request = match Request::new(write.headers, context, &self.settings) {
            Ok(request) => request,
            Err(reason) => return CacheStatus::forwarded(Forward::Method, Some(reason)),
        };
        let (now, ticket) = (self.host.now(), self.store.ticket(&request.key));
        let need = Need::miss(Forward::Method, None);
        let fetch = Fetch {
            way: Way::Route,
            ..Fetch::new(request, need, ticket, Turn::Alone, now)
        };
        CacheStatus {
            forward_status: None,
            ..self.begin_capture(id, fetch, response, has_body, now)
        }
    }
}
