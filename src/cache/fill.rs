//! What is kept of a response, and the one way by which it gets into the store (RFC 9111 sections 3 and 4.3.4).

use std::rc::Rc;

use super::capture::Body;
use super::fetch::{Fetch, Way};
use super::provenance::Provenance;
use super::refresh::Rewrite;
use super::request::SUBSET;
use super::rewritten::ROUTE;
use super::{
    Found, Host, Metric, Notes, Object, Request, Side, StreamId, Worker, metadata, peers,
    rewritten, route_fields,
};
use crate::consistency::OUTCOME_FIELD;
use crate::http::freshness::{Freshness, initial_age};
use crate::http::sharing::Requester;
use crate::http::storable::Exchange;
use crate::http::{Headers, Reason, fields};
use crate::store::{Fetched, Head};
use crate::time::Millis;

/// What follows a response, once its stream has ended and Envoy shows the request as it was forwarded.
pub enum Sequel {
    /// Store it, with how to refresh it.
    Store(Box<(Head<Notes>, Body)>),
    /// Store the head that a 304 has given to a stored body.
    Freshen(Box<(Head<Notes>, Rc<Vec<u8>>)>),
    /// Fetch the whole object that it was a part of.
    FetchWhole { length: u64 },
    /// See whether the route still sets this field, for which it was refused.
    Watch(String),
}

impl<H: Host> Worker<H> {
    /// What would be kept of a response, if it may be stored.
    pub(super) fn judge(
        &mut self,
        fetch: &mut Fetch,
        response: &Headers,
        now: Millis,
    ) -> Result<Head<Notes>, Reason> {
        if fetch.request.directives.no_store {
            return Err(Reason::RequestNoStore);
        }
        if response.contains(OUTCOME_FIELD) {
            return Err(Reason::Write);
        }
        if fetch.way == Way::Owner {
            fetch.requester = fetch.requester.max(peers::owners_word(response)?);
        }
        let mut head = self.judge_message(fetch, response, now)?;
        if fetch.way == Way::Route {
            // Most responses that are refused are refused above, and so cost no further call to Envoy.
            let metadata = self.host.metadata();
            fetch.endpoint_fields = self.fields_naming_endpoint(fetch, &metadata)?;
            let found = metadata::read(&metadata);
            self.check_route(&fetch.request, found.subset.as_deref())?;
            if self.is_authenticated_late(fetch, found.authentication) {
                head = self.judge_message(fetch, response, now)?;
            }
        }
        for name in &fetch.endpoint_fields {
            head.selector.add(name, &fetch.request.headers);
        }
        if fetch.way != Way::Route && rewritten::selecting(&head).next().is_some() {
            self.refresh_rewritten();
        }
        let request = &fetch.request;
        let forwarded = fetch
            .background
            .as_ref()
            .map(|rewrite| rewrite.apply(&request.headers));
        let is_rewritten = |name: &&str| {
            self.rewritten.has(&request.route, name)
                || forwarded
                    .as_ref()
                    .is_some_and(|forwarded| rewritten::differs(name, &request.headers, forwarded))
        };
        if let Some(name) = rewritten::selecting(&head).find(is_rewritten) {
            fetch.sequel = Some(Sequel::Watch(name.to_owned()));
            return Err(Reason::VaryRewritten);
        }
        Ok(head)
    }

    /// Refuses the response if Envoy has changed the route or subset that is in the key. That can
    /// happen after the lookup, since Envoy chooses a cleared route again only when it is needed.
    fn check_route(&mut self, request: &Request, subset: Option<&str>) -> Result<(), Reason> {
        // A peer's request is sent on by a route of the tier's own.
        let is_rerouted = (!request.is_from_peer && self.host.route() != request.route)
            || subset != request.headers.text(SUBSET);
        if is_rerouted {
            self.rewritten.learn(&self.host, &request.route, ROUTE);
        }
        self.refresh_rewritten();
        match is_rerouted || self.rewritten.has(&request.route, ROUTE) {
            true => Err(Reason::Rerouted),
            false => Ok(()),
        }
    }

    fn judge_message(
        &self,
        fetch: &Fetch,
        response: &Headers,
        now: Millis,
    ) -> Result<Head<Notes>, Reason> {
        let (request, lease) = (&fetch.request, fetch.lease_on(response));
        let exchange = Exchange {
            request: &request.headers,
            response,
            requested: fetch.requested,
            received: now,
            leased: lease.is_some_and(|lease| lease.is_granted()),
        };
        let storable = exchange.judge_for(
            fetch.requester,
            &self.settings,
            request.rule(&self.settings),
        )?;
        let asking = fetch.asked.map(|asked| asked.asking);
        Ok(Head {
            key: request.key.clone(),
            selector: storable.selector,
            tags: storable.tags,
            freshness: storable.freshness,
            headers: storable.headers,
            digest: None,
            notes: Notes {
                lease,
                rewrite: self.fit_to_keep(fetch.background.clone()),
                added_by_envoy: route_fields::added_by_envoy(response),
                provenance: Some(Provenance::new(
                    request,
                    fetch.requester,
                    asking,
                    &self.settings,
                    self.fingerprints_for(request),
                )),
                ..Notes::default()
            },
        })
    }

    /// Updates a stored response from a 304 or a HEAD response, and gives the result as this client is
    /// to see it. That may leave the fetch with a sequel.
    pub(super) fn freshen(
        &mut self,
        fetch: &mut Fetch,
        stale: &Found,
        response: &Headers,
        now: Millis,
    ) -> (Rc<Object>, Result<(), Reason>) {
        self.metrics.count(Metric::Revalidations);
        let Object { head: old, body } = &*stale.object;
        let headers = fields::updated(&old.headers, response);
        let added_by_envoy = route_fields::merged(
            &old.notes.added_by_envoy,
            route_fields::added_by_envoy(response),
        );
        let outcome = self
            .judge_update(fetch, old, &headers, now)
            .and_then(|mut head| {
                head.notes.added_by_envoy = added_by_envoy.clone();
                if fetch.way == Way::Aside || rewritten::selecting(&head).next().is_none() {
                    return self.put(fetch, head, body.clone(), now);
                }
                fetch.sequel = Some(Sequel::Freshen(Box::new((head, body.clone()))));
                Ok(())
            });
        outcome.unwrap_or_else(|reason| self.end_unstored(fetch, reason));
        let head = Head {
            freshness: Freshness {
                received: now,
                initial_age: initial_age(response, fetch.requested, now),
                ..old.freshness
            },
            notes: Notes {
                added_by_envoy,
                ..Notes::default()
            },
            headers: headers.iter().filter(|(name, _)| *name != b"age").collect(),
            ..old.clone()
        };
        let body = body.clone();
        (Rc::new(Object { head, body }), outcome)
    }

    /// `headers` are the stored ones as the origin has just updated them.
    fn judge_update(
        &mut self,
        fetch: &mut Fetch,
        old: &Head<Notes>,
        headers: &Headers,
        now: Millis,
    ) -> Result<Head<Notes>, Reason> {
        let fetched_for = fetch.need.fetched_for;
        // Only an entity tag shows that this requester would have had the same response.
        let is_by_date = !old.headers.contains("etag");
        if is_by_date {
            fetch.requester = fetch
                .requester
                .max(fetched_for.unwrap_or(Requester::Credentials));
        }
        let mut head = self.judge(fetch, headers, now)?;
        // A user's confirmation gains nobody anything here, and would cost the others their lease.
        if fetch.replaced().is_none() && !head.freshness.is_reusable_unasked() {
            return Err(match fetch.requester {
                Requester::Cookies => Reason::Cookie,
                _ => Reason::Credentials.for_request(&fetch.request.headers),
            });
        }
        head.digest = old.digest;
        // What the route did to a user's request must not be repeated on behalf of anyone else.
        if fetched_for.is_some_and(|earlier| earlier <= fetch.requester) {
            head.notes.rewrite = self.fit_to_keep(old.notes.rewrite.clone());
        }
        if let (Some(new), Some(old)) = (&mut head.notes.provenance, old.notes.provenance) {
            new.inherit(old, is_by_date, self.fingerprints_for(&fetch.request));
        }
        Ok(head)
    }

    pub(super) fn keep_for_sequel(&mut self, id: StreamId, fetch: Fetch) {
        if fetch.sequel.is_some() {
            self.settling.insert(id, fetch);
        }
    }

    /// Carries out a fetch's sequel, as its stream ends.
    pub(super) fn settle(&mut self, mut fetch: Fetch) {
        let (now, forwarded) = (self.host.now(), self.host.headers(Side::Request));
        let rewrite = |fetch: &Fetch| {
            let response = self.host.headers(Side::Response);
            // A call cannot name a subset of endpoints.
            (!forwarded.is_empty() && !fetch.request.headers.contains(SUBSET))
                .then(|| Rewrite::between(&fetch.request.headers, &forwarded, &response))
        };
        let outcome = match fetch.sequel.take() {
            Some(Sequel::Store(whole)) => {
                let (mut head, body) = *whole;
                let rewrite = self
                    .needs_rewrite(&fetch, &head)
                    .then(|| rewrite(&fetch))
                    .flatten();
                if let Some(provenance) = &mut head.notes.provenance {
                    provenance.takes_updates = fetch.endpoint_fields.is_empty()
                        && rewrite.as_ref().is_some_and(Rewrite::adds_nothing);
                }
                if self.may_be_refreshed(&fetch, &head) {
                    head.notes.rewrite = self.fit_to_keep(rewrite);
                }
                self.check_vary(&fetch, &head, &forwarded)
                    .and_then(|()| self.check_forwarded_user(&fetch, &mut head, &forwarded))
                    .and_then(|()| self.store_whole(&fetch, head, body, now))
            }
            Some(Sequel::Freshen(update)) => {
                let (head, body) = *update;
                self.check_vary(&fetch, &head, &forwarded).and_then(|()| {
                    self.put(&fetch, head, body, now)
                        .inspect_err(|&reason| self.end_unstored(&fetch, reason))
                })
            }
            Some(Sequel::FetchWhole { length }) => {
                let rewrite = rewrite(&fetch);
                return self.fetch_whole(fetch, length, rewrite, now);
            }
            Some(Sequel::Watch(name)) => {
                self.is_learnt_as_rewritten(&fetch, &name, &forwarded);
                Ok(())
            }
            None => Ok(()),
        };
        outcome.unwrap_or_else(|reason| self.metrics.count_reason(reason));
    }

    /// Whether storing a response has to wait until its forwarded request can be read.
    pub(super) fn needs_forwarded_request(&self, fetch: &Fetch, head: &Head<Notes>) -> bool {
        self.may_get_a_user(&fetch.request, fetch.requester)
            || self.needs_rewrite(fetch, head)
            || rewritten::selecting(head).next().is_some()
    }

    fn needs_rewrite(&self, fetch: &Fetch, head: &Head<Notes>) -> bool {
        self.may_be_refreshed(fetch, head)
            || head.notes.lease.is_some_and(|lease| lease.is_granted())
    }

    /// Ends the fetch, unless the origin got what the cache saw of each field that selects the response.
    fn check_vary(
        &mut self,
        fetch: &Fetch,
        head: &Head<Notes>,
        forwarded: &Headers,
    ) -> Result<(), Reason> {
        // Envoy shows no request of a stream that it has replaced, as for an internal redirect.
        let mut is_keyed = !forwarded.is_empty() || rewritten::selecting(head).next().is_none();
        for name in rewritten::selecting(head) {
            is_keyed &= !self.is_learnt_as_rewritten(fetch, name, forwarded);
        }
        if is_keyed {
            return Ok(());
        }
        self.end_unstored(fetch, Reason::VaryRewritten);
        Err(Reason::VaryRewritten)
    }

    fn is_learnt_as_rewritten(&mut self, fetch: &Fetch, name: &str, forwarded: &Headers) -> bool {
        let differs =
            !forwarded.is_empty() && rewritten::differs(name, &fetch.request.headers, forwarded);
        if differs {
            self.rewritten.learn(&self.host, &fetch.request.route, name);
            self.refresh_rewritten();
        }
        differs
    }

    /// On success this also ends the fetch.
    pub(super) fn put(
        &mut self,
        fetch: &Fetch,
        mut head: Head<Notes>,
        body: Rc<Vec<u8>>,
        now: Millis,
    ) -> Result<(), Reason> {
        self.drop_echoes(&fetch.request, &mut head);
        if self.peering.is_some() && fetch.has_newer_than(&head) {
            return Err(Reason::Superseded);
        }
        let is_new_body = fetch
            .need
            .stale
            .as_ref()
            .is_none_or(|stale| stale.object.head.digest != head.digest);
        let (length, max_variants) = (body.len() as u64, self.settings.max_variants);
        let fetched = Fetched {
            head,
            body,
            ticket: fetch.ticket,
            requested: fetch.requested,
            max_variants,
        };
        let stored = self.store.put(fetched, fetch.turn.claim(), now)?;
        self.metrics.count(Metric::Stores);
        if stored.body_was_held && is_new_body {
            self.metrics.add(Metric::BytesNotStored, length);
        }
        self.wake(&stored.waiting, &fetch.ticket);
        Ok(())
    }
}
