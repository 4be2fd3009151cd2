//! The filter's metrics. A worker counts in its own memory, and tells Envoy on each tick.

use super::host::Host;
pub use super::host::Kind;
use crate::http::Reason;

macro_rules! metrics {
    ($($kind:ident $variant:ident $name:literal $meaning:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Metric {
            $(#[doc = $meaning] $variant,)*
        }

        impl Metric {
            /// The kind, name and meaning of each.
            pub const ALL: &[(Kind, &str, &str)] = &[$((Kind::$kind, $name, $meaning),)*];
        }
    };
}

metrics! {
    Counter Hits "hits" "Requests answered from the store with no fetch of their own.",
    Counter Misses "misses" "Requests that were looked up and then forwarded, validations included.",
    Counter Bypasses "bypasses" "Requests forwarded without a lookup, writes included.",
    Counter Collapsed "collapsed" "Hits that waited for another request's fetch.",
    Counter Revalidations "revalidations" "Stored responses that the origin confirmed.",
    Counter Refreshes "refreshes" "Fetches made in the background.",
    Counter ServedBytes "served_bytes" "Body bytes sent from the store.",
    Counter Stores "stores" "Responses stored.",
    Counter Evictions "evictions" "Objects evicted to make room.",
    Counter Purges "purges" "Purges carried out.",
    Counter PurgesRefused "purges_refused" "PURGE requests refused.",
    Counter Invalidations "invalidations" "URLs and groups that writes invalidated.",
    Counter BytesNotStored "bytes_not_stored" "Body bytes that were held already for another object.",
    Counter BytesNotDownloaded "bytes_not_downloaded" "Body bytes that a mirror's digest saved downloading.",
    Counter PeerRequests "peer_requests" "Misses sent to their owner in the tier.",
    Counter Probes "probes" "Requests to other clusters of the tier.",
    Counter ProbeHits "probe_hits" "Those that found the object.",
    Counter LeasesGranted "leases_granted" "Responses that came with a lease.",
    Counter LeasesDeclined "leases_declined" "Responses from an origin that grants leases which came without one.",
    Counter Notices "notices" "Revocations, fleet purges and updates heard from the sidecar.",
    Counter Updates "updates" "New versions that the sidecar delivered.",
    Counter WritesConfirmed "writes_confirmed" "In the origin role, writes whose revocation was in force before they were answered.",
    Counter WritesUnconfirmed "writes_unconfirmed" "In the origin role, the other writes.",
    Counter SidecarFailures "sidecar_failures" "Calls to the sidecar that failed or timed out.",
    Gauge Connected "connected" "1 while the volume lease holds.",
    Gauge SummaryBytes "summary_bytes" "The size of the neighbours' summaries.",
    Gauge Objects "objects" "Objects in the store.",
    Gauge StoredBytes "stored_bytes" "Bodies, headers and index.",
    Gauge CapacityBytes "capacity_bytes" "The `capacity` in force.",
    Gauge FailedWorkers "failed_workers" "Workers on which the filter has failed.",
}

/// The name of a reason's counter.
pub fn reason_name(reason: Reason) -> String {
    format!("reason_{}", reason.token().replace('-', "_"))
}

struct Tally {
    id: u32,
    unreported: u64,
}

/// Each [`Metric`], then each [`Reason`].
pub struct Metrics(Vec<Tally>);

impl Metrics {
    pub fn new(host: &impl Host, cache_name: &str) -> Self {
        // Istio makes a label of what follows `cache.`, up to the next dot.
        let prefix = format!("tenure.cache.{}.", cache_name.replace('.', "_"));
        let named = Metric::ALL
            .iter()
            .map(|&(kind, name, _)| (kind, name.to_owned()));
        let reasons = Reason::ALL
            .iter()
            .map(|&reason| (Kind::Counter, reason_name(reason)));
        let define = |(kind, name)| Tally {
            id: host.define_metric(kind, &format!("{prefix}{name}")),
            unreported: 0,
        };
        Self(named.chain(reasons).map(define).collect())
    }

    pub fn count(&mut self, metric: Metric) {
        self.add(metric, 1);
    }

    pub fn add(&mut self, metric: Metric, amount: u64) {
        self.add_at(metric as usize, amount);
    }

    pub fn count_reason(&mut self, reason: Reason) {
        self.add_at(Metric::ALL.len() + reason as usize, 1);
    }

    fn add_at(&mut self, at: usize, amount: u64) {
        if let Some(tally) = self.0.get_mut(at) {
            tally.unreported += amount;
        }
    }

    pub fn set(&self, host: &impl Host, metric: Metric, value: u64) {
        if let Some(tally) = self.0.get(metric as usize) {
            host.set_gauge(tally.id, value);
        }
    }

    pub fn report(&mut self, host: &impl Host) {
        for tally in self.0.iter_mut().filter(|tally| tally.unreported > 0) {
            host.add_to_counter(tally.id, std::mem::take(&mut tally.unreported));
        }
    }
}
