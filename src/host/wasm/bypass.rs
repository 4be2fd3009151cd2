//! The filter that runs in place of one whose settings were refused.
//!
//! Under Istio and Envoy Gateway a plugin that does not start fails every request, even if it may fail open.

use rustc_hash::FxHashSet;

use super::envoy::Envoy;
use super::roster;
use crate::config::{Role, Settings};
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Headers, Reason, tags};
use crate::origin_role::Origin;
use crate::proxy::metrics::Metrics;
use crate::proxy::{CallId, Filter, Flow, Host, Reply, Side, StreamId};
use crate::store::Queue;

pub struct Bypass {
    envoy: Envoy,
    metrics: Metrics,
    cache_status: String,
    writes: FxHashSet<StreamId>,
    /// In the origin role, it declines leases and says whether a write was confirmed.
    origin: Option<Origin<Envoy>>,
}

impl Bypass {
    pub fn new(envoy: Envoy, remains: Settings, queue: Queue) -> Self {
        let status = CacheStatus::forwarded(Forward::Bypass, Some(Reason::InvalidSettings));
        Self {
            metrics: Metrics::new(&envoy, remains.cache_name()),
            cache_status: status.render(remains.cache_name()),
            writes: FxHashSet::default(),
            origin: (remains.role == Role::Origin)
                .then(|| Origin::new(envoy.clone(), remains, queue)),
            envoy,
        }
    }
}

impl Filter for Bypass {
    fn on_request_headers(&mut self, id: StreamId, has_body: bool) -> Flow {
        self.metrics.count_reason(Reason::InvalidSettings);
        let request = self.envoy.headers(Side::Request);
        let method = request.get(":method").unwrap_or_default();
        // The application must not get the token, nor say that it has purged.
        if method == b"PURGE" && self.origin.is_none() {
            let fields = Headers::from([("cache-control", "no-store")]);
            let text = b"nothing was purged, since the cache's settings are refused\n";
            self.envoy.reply(503, &fields.encode(), text);
            return Flow::Stop;
        }
        if !tags::is_safe(method) {
            self.writes.insert(id);
        }
        match &mut self.origin {
            Some(origin) => origin.on_request_headers(id, has_body),
            None => Flow::Continue,
        }
    }

    fn on_response_headers(&mut self, id: StreamId, field_count: usize, has_body: bool) -> Flow {
        if let Some(origin) = &mut self.origin {
            return origin.on_response_headers(id, field_count, has_body);
        }
        self.envoy
            .add_header(Side::Response, "cache-status", self.cache_status.as_bytes());
        Flow::Continue
    }

    fn on_stream_end(&mut self, id: StreamId) {
        if self.writes.remove(&id) {
            roster::note_lapse(&self.envoy);
        }
        if let Some(origin) = &mut self.origin {
            origin.on_stream_end(id);
        }
    }

    fn on_call_reply(&mut self, id: CallId, reply: Option<Reply>) {
        if let Some(origin) = &mut self.origin {
            origin.on_call_reply(id, reply);
        }
    }

    fn on_wake(&mut self, key: u64) {
        if let Some(origin) = &mut self.origin {
            origin.on_wake(key);
        }
    }

    fn on_tick(&mut self) {
        self.metrics.report(&self.envoy);
        if let Some(origin) = &mut self.origin {
            origin.on_tick();
        }
    }

    fn on_removal(&mut self) {
        self.metrics.report(&self.envoy);
        if let Some(origin) = &mut self.origin {
            origin.on_removal();
        }
    }
}
