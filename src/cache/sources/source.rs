//! What every source is to the rest of the cache.

use crate::cache::fetch::Fetch;
use crate::cache::instance::Cache;
use crate::cache::response::Handling;
use crate::proxy::{CallId, Host, Reply, Response};

pub trait Source<H: Host> {
    /// Whether concurrent misses of one object wait for one of them before this source is offered any.
    fn collapses(&self) -> bool {
        true
    }

    fn offer(&mut self, cache: &mut Cache<H>, fetch: &mut Fetch) -> Progress<H>;

    fn on_tick(&mut self, _cache: &mut Cache<H>) {}

    /// Whether the source has made this call for itself, and not for a miss.
    fn awaits(&self, _call: CallId) -> bool {
        false
    }

    fn on_reply(&mut self, _cache: &mut Cache<H>, _call: CallId, _reply: Option<Reply>) {}
}

/// What a source has done with a miss.
pub enum Progress<H: Host> {
    /// Nothing, so the next source is offered it.
    Declined,
    /// It has made a call, whose reply decides.
    Asking(CallId, OnReply<H>),
    Answered(Response),
    /// It has prepared the client's own request to go on.
    Forwarded(OnResponse<H>),
}

pub type OnReply<H> = Box<dyn FnOnce(&mut Cache<H>, &mut Fetch, Option<Reply>) -> Progress<H>>;

/// Takes the response's head from the host. The flag tells whether a body follows.
pub type OnResponse<H> = Box<dyn FnOnce(&mut Cache<H>, &mut Fetch, bool) -> Handling>;
