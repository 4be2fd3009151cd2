//! A response between its head and the end of its stream.

use super::fetch::{Failure, Fetch};
use super::fill;
use super::instance::Cache;
use super::response::{Cut, Filling};
use crate::http::Reason;
use crate::http::fields::is_of_one_hop;
use crate::proxy::Host;

pub struct Transfer {
    pub fetch: Box<Fetch>,
    pub filling: Filling,
    pub cut: Option<Cut>,
}

impl Transfer {
    /// Whether nothing is left to do, with the body or after it.
    pub fn is_idle(&self) -> bool {
        let fetch = &self.fetch;
        matches!(self.filling, Filling::Nothing)
            && !fetch.is_edited
            && fetch.watched.is_none()
            && fetch.turn.claim().is_none()
    }

    /// Whether it matters if the proxy starts the stream again.
    pub fn may_be_redirected(&self) -> bool {
        match &self.filling {
            Filling::Complete(pending) if pending.head.headers.status() != Some(200) => true,
            _ => self.fetch.is_edited,
        }
    }

    pub fn on_chunk<H: Host>(&mut self, cache: &mut Cache<H>, length: usize, is_last: bool) {
        self.fetch.progress.advance(length, is_last);
        let mut chunk = None;
        if let Some(cut) = &mut self.cut {
            let whole = chunk.insert(cache.host.body_chunk(length));
            cache.host.replace_body_chunk(length, &cut.apply(whole));
        }
        let Filling::Capturing(capture) = &mut self.filling else {
            return;
        };
        let read = || chunk.unwrap_or_else(|| cache.host.body_chunk(length));
        match capture.add(length, cache.largest_body(), read) {
            Err(reason) => self.abandon(cache, reason),
            Ok(()) if is_last => self.complete(),
            Ok(()) => {}
        }
    }

    /// A hit can carry no trailers, but loses nothing with those in which Envoy's decompressor counts bytes.
    pub fn on_trailers<H: Host>(&mut self, cache: &mut Cache<H>) {
        let Filling::Capturing(capture) = &mut self.filling else {
            return;
        };
        match (
            cache.host.trailers(),
            &mut capture.head.notes.added_by_proxy,
        ) {
            (Some(trailers), Some(added))
                if trailers.iter().all(|(name, _)| is_of_one_hop(name)) =>
            {
                let decoded = "content-encoding".to_owned();
                *added = added.iter().cloned().chain([decoded]).collect();
                self.fetch.progress.advance(0, true);
                self.complete();
            }
            _ => self.abandon(cache, Reason::Trailers),
        }
    }

    pub fn on_end<H: Host>(mut self, cache: &mut Cache<H>, is_redirected: bool) {
        match std::mem::replace(&mut self.filling, Filling::Nothing) {
            Filling::Nothing => fill::check_watched(cache, &self.fetch),
            Filling::Capturing(_) => self.abandon(cache, Reason::Incomplete),
            // The proxy now shows another request than the one that was forwarded.
            Filling::Complete(_) if is_redirected => self.abandon(cache, Reason::Rerouted),
            Filling::Complete(pending) => {
                if let Err(reason) = fill::store_routed(cache, &mut self.fetch, *pending) {
                    cache.metrics.count_reason(reason);
                }
            }
        }
        self.fetch.release(cache, Failure::Passing);
    }

    fn complete(&mut self) {
        let filling = std::mem::replace(&mut self.filling, Filling::Nothing);
        if let Filling::Capturing(capture) = filling {
            self.filling = Filling::Complete(Box::new(capture.finish()));
        }
    }

    fn abandon<H: Host>(&mut self, cache: &mut Cache<H>, reason: Reason) {
        self.filling = Filling::Nothing;
        cache.metrics.count_reason(reason);
        fill::refuse(cache, &mut self.fetch, reason);
    }
}
