//! Telling neighbours what this node holds, and learning what they do, through the sidecar.

use super::{Call, Host, Metric, Reply, Worker, link};
use crate::store::{Place, Version};
use crate::tier::{Exchange, SUMMARIES_PATH, Summaries, Summary};
use crate::time::{Millis, SECOND};

/// When the next summary is due. The worker that moves it on makes that summary.
const DUE: &str = "summary-due";
const RECEIVED: &str = "summaries";
/// Written after [`RECEIVED`], which is too large to read on every tick.
const RECEIVED_STAMP: Place = Place::Record("summaries-stamp");
/// About a millisecond of work.
const PAGES_PER_TICK: u32 = 256;
const TIMEOUT: Millis = 5 * SECOND;

#[derive(Default)]
pub struct Summarising {
    /// A summary in the making, and the next page for it.
    building: Option<(Summary, u32)>,
    received: Summaries,
    stamp: Option<Version>,
}

impl Summarising {
    pub fn may_hold(&self, node: &str, key: u64) -> bool {
        self.received
            .get(node)
            .is_some_and(|summary| summary.may_hold(key))
    }
}

impl<H: Host> Worker<H> {
    pub(super) fn tend_summaries(&mut self) -> Option<()> {
        let (tier, state) = (
            self.settings.tier.as_ref()?,
            &mut self.peering.as_mut()?.summarising,
        );
        let wanted = || tier.neighbours.values().flatten();
        wanted().next()?;
        let stamp = Some(self.host.read(RECEIVED_STAMP).1);
        if std::mem::replace(&mut state.stamp, stamp) != stamp {
            state.received = self.host.record(RECEIVED).unwrap_or_default();
            let bytes = state
                .received
                .values()
                .map(|summary| summary.bytes() as u64)
                .sum();
            self.metrics.set(&self.host, Metric::SummaryBytes, bytes);
        }
        let now = self.host.monotonic();
        let take_turn =
            |due: &mut Millis| (*due <= now).then(|| *due = now + tier.summary_interval.0);
        let (mut summary, first) = state.building.take().or_else(|| {
            self.host.update_record(DUE, || 0, take_turn).ok()?.1?;
            Some((Summary::sized_for(self.store.usage().objects), 0))
        })?;
        let next = first + PAGES_PER_TICK;
        if self
            .store
            .visit_keys(first..next, |key| summary.insert(key))
        {
            state.building = Some((summary, next));
            return None;
        }
        let exchange = Exchange {
            node: self.settings.cache_name().to_owned(),
            summary,
            wanted: wanted().cloned().collect(),
        };
        self.calls.insert(
            link::post(
                &self.host,
                &self.settings,
                SUMMARIES_PATH,
                &exchange,
                TIMEOUT,
            )?,
            Call::Summaries,
        );
        Some(())
    }

    /// After a failure the old summaries stay: an outdated match only costs a probe.
    pub(super) fn on_summaries(&mut self, reply: Option<Reply>) {
        match link::read::<Summaries>(reply)
            .and_then(|summaries| postcard::to_allocvec(&summaries).ok())
        {
            Some(bytes) => {
                self.host.write(Place::Record(RECEIVED), &bytes, None);
                self.host.write(RECEIVED_STAMP, &[], None);
            }
            None => self.metrics.count(Metric::SidecarFailures),
        }
    }
}
