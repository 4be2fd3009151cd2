//! Unsafe requests, and what they invalidate (RFC 9111 section 4.4, RFC 9875 section 3).

use super::fetch::Fetch;
use super::lookup::Need;
use super::{Call, Flow, Host, Metric, Reply, Request, Side, Stream, StreamId, Worker, key, link};
use crate::consistency::{OUTCOME_FIELD, Report};
use crate::http::directives::ResponseDirectives;
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Headers, Purge, Reason, Scope, Url, tags};
use crate::store::Turn;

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
        let flow = self.invalidate(scopes, Some(id));
        // A write's response has no lease, so nothing would revoke it.
        let may_store = flow == Flow::Continue && !self.settings.consistency.uses_leases();
        let outcome = if may_store && write.answers_a_get(&response) {
            self.store_for_get(id, write, &response, has_body)
        } else {
            Err(Reason::Method)
        };
        self.annotate(&CacheStatus {
            stored: outcome.is_ok(),
            ..CacheStatus::forwarded(Forward::Method, outcome.err())
        });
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

    /// The client left before the response came, so the write may or may not have happened.
    pub(super) fn on_write_lost(&mut self, write: &Write) {
        self.invalidate(vec![Scope::Url(write.url.clone())], None);
    }

    /// In a tier, the response of the stream `held` waits until the other nodes have done the same.
    fn invalidate(&mut self, scopes: Vec<Scope>, held: Option<StreamId>) -> Flow {
        let purges: Vec<_> = scopes.into_iter().map(Purge::hard).collect();
        for purge in &purges {
            match self.purge(purge) {
                Ok(()) => self.metrics.count(Metric::Invalidations),
                Err(error) => log::warn!("a write's invalidation failed: {error}"),
            }
        }
        if purges.is_empty() || self.peering.is_none() {
            return Flow::Continue;
        }
        if self.broadcast(&purges, held.map(Call::Invalidation)) {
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
    ) -> Result<(), Reason> {
        write.headers.set(":method", "GET");
        let request = Request::new(write.headers, self.host.route(), &self.settings)?;
        let (now, ticket) = (self.host.now(), self.store.ticket(&request.key));
        let fetch = Fetch::new(
            request,
            Need::miss(Forward::Method, None),
            ticket,
            Turn::Alone,
            now,
        );
        self.begin_capture(id, fetch, response, has_body, now)
    }
}
