//! A miss that is forwarded before its key is known, since its response is expected to be unstorable.

use super::allowance::Hold;
use super::fetch::Fetch;
use super::fill;
use super::instance::Cache;
use super::lookup::Miss;
use super::request::{Context, Request, STATE_BYTES};
use crate::config::Consistency;
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Headers, Reason, Url, rules, storable};
use crate::proxy::Host;
use crate::proxy::metrics::Metric;
use crate::store::Ticket;
use crate::time::Millis;

pub struct Unkeyed {
    headers: Headers,
    _hold: Hold,
    ticket: Ticket,
    requested: Millis,
}

impl Unkeyed {
    /// Gives the headers back if the request has to be looked up.
    #[inline(never)]
    pub fn begin<H: Host>(cache: &mut Cache<H>, headers: Headers) -> Result<Self, Headers> {
        let settings = &cache.settings;
        let has_one_source = settings.tier.is_none() && settings.mirrors.is_empty();
        if !has_one_source || settings.consistency != Consistency::Ttl {
            return Err(headers);
        }
        let Ok(url) = Url::of(&headers) else {
            return Err(headers);
        };
        if rules::matching_rule(&settings.rules, &headers, &url) != Ok(None) {
            return Err(headers);
        }
        let Some(hold) = cache
            .allowances
            .requests
            .hold(STATE_BYTES + headers.byte_size() as u64)
        else {
            return Err(headers);
        };
        let requested = cache.host.now();
        let Some((ticket, passes)) = cache.store.vacancy(&url, requested) else {
            return Err(headers);
        };
        if !passes && !cache.unstorable.is_first(ticket.key_hash()) {
            return Err(headers);
        }
        cache.metrics.count(Metric::Misses);
        if let Some(leases) = &mut cache.leases {
            leases.count_read(None, false);
        }
        Ok(Self {
            headers,
            _hold: hold,
            ticket,
            requested,
        })
    }

    /// The fetch that this has been, unless its response cannot be stored.
    pub fn into_fetch<H: Host>(
        self,
        cache: &Cache<H>,
        response: &Headers,
    ) -> Result<Fetch, CacheStatus> {
        let refusal = |reason: Reason| CacheStatus {
            forward_status: response.status(),
            ..CacheStatus::forwarded(Forward::UriMiss, Some(reason))
        };
        storable::check_shareable(response).map_err(refusal)?;
        let context = Context::read(&cache.host);
        let mut request = Request::new(self.headers, context, &cache.settings).map_err(refusal)?;
        if !request.is_allowed(&cache.allowances.requests) {
            return Err(refusal(Reason::Busy));
        }
        fill::expect_late_user(cache, &mut request);
        let ticket = cache.store.narrow(self.ticket, &request.key);
        let miss = Miss::new(Forward::UriMiss, None);
        let mut fetch = Fetch::new(request, miss, ticket, self.requested);
        fetch.is_routed = true;
        Ok(fetch)
    }
}
