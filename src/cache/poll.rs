//! Keeping a poll open at the sidecar, by which this store hears of revocations and purges.

use rustc_hash::FxHashMap;

use super::instance::Cache;
use super::leases::RECORD;
use super::notices;
use crate::consistency::{Claim, Delivery, Holder, Id, POLL_PATH, Tally};
use crate::proxy::metrics::Metric;
use crate::proxy::{CallId, Host, Reply, link};

#[derive(Default)]
pub struct Polls {
    /// This worker's polls. One that has outlived its claim may overlap with the next.
    open: FxHashMap<CallId, Claim>,
    /// The next poll is left to another worker, which claims it on its tick.
    pub is_spare: bool,
}

impl Polls {
    pub fn on_tick<H: Host>(&mut self, cache: &mut Cache<H>) {
        self.update_holder(cache, &|_| {});
    }

    pub fn awaits(&self, call: CallId) -> bool {
        self.open.contains_key(&call)
    }

    pub fn on_reply<H: Host>(&mut self, cache: &mut Cache<H>, call: CallId, reply: Option<Reply>) {
        let Some(claim) = self.open.remove(&call) else {
            return;
        };
        let Some(delivery) = link::read::<Delivery>(reply) else {
            return self.abandon(cache, &claim);
        };
        for notice in &delivery.notices {
            cache.metrics.count(Metric::Notices);
            if notices::apply(cache, notice, &claim, &delivery).is_err() {
                return self.abandon(cache, &claim);
            }
        }
        // The next poll is the acknowledgement that a write waits for, so it goes at once.
        self.update_holder(cache, &|holder| holder.complete(&claim, &delivery));
    }

    /// Lets another filter poll soon. Otherwise writes would wait until these claims had run out.
    pub fn give_up<H: Host>(&mut self, cache: &mut Cache<H>) {
        let now = cache.host.monotonic();
        for claim in std::mem::take(&mut self.open).values() {
            self.update_holder(cache, &|holder| holder.abandon(claim, now));
        }
    }

    /// Makes a change to the shared holder, gives it this worker's tally, and polls if it is time to.
    fn update_holder<H: Host>(&mut self, cache: &mut Cache<H>, change: &dyn Fn(&mut Holder)) {
        let host = &cache.host;
        let settings = &cache.settings;
        if settings.sidecar.is_none() {
            return;
        }
        let Some(leases) = &mut cache.leases else {
            return;
        };
        let reader = &mut leases.reader;
        let now = host.monotonic();
        let founded = || Holder::new(Id(host.random()));
        let updated = host.update_record(RECORD, founded, |holder| {
            change(holder);
            if reader.tally != Tally::default() {
                holder.absorb(&reader.tally, now);
            }
            reader.observe(holder.clone());
            if !self.is_spare && reader.wants_poll(now) {
                holder.claim_poll(settings.cache_name(), now)
            } else {
                None
            }
        });
        let Ok((holder, claim)) = updated else {
            // What the reader saw last was never saved, so it must not rely on it.
            return reader.observe(Holder::new(reader.holder().id()));
        };
        let is_connected = holder.volume().holds(now);
        cache
            .metrics
            .set(host, Metric::Connected, is_connected.into());
        reader.reported(holder);
        let Some(claim) = claim else {
            return;
        };
        match link::post(host, settings, POLL_PATH, &claim.poll, claim.timeout()) {
            Some(call) => {
                self.open.insert(call, claim);
            }
            None => self.abandon(cache, &claim),
        }
    }

    fn abandon<H: Host>(&mut self, cache: &mut Cache<H>, claim: &Claim) {
        cache.metrics.count(Metric::SidecarFailures);
        let now = cache.host.monotonic();
        self.update_holder(cache, &|holder| holder.abandon(claim, now));
    }
}
