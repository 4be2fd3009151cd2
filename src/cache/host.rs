//! What passes between the cache and the proxy that it runs in.

use std::net::SocketAddr;

use super::metrics::Kind;
use crate::http::Headers;
use crate::store::{Queue, SharedData};
use crate::time::Millis;

/// One request and its response.
pub type StreamId = u32;
/// A request of the cache's own.
pub type CallId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Request,
    Response,
}

/// What becomes of the headers that an event brought.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Continue,
    /// They are held back: until [`Host::resume`], or for good after [`Host::reply`].
    Stop,
}

/// Where the proxy would send a request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Route {
    pub name: Vec<u8>,
    pub cluster: Vec<u8>,
}

/// The response to a call. A call that failed or timed out has none.
#[derive(Clone, Debug)]
pub struct Reply {
    pub headers: Headers,
    pub body: Vec<u8>,
    pub has_trailers: bool,
}

/// Methods on headers and replies concern the stream of the current event, or the one in focus.
pub trait Host: SharedData + Clone {
    /// Whether it has [`Host::replace_body_chunk`].
    const REPLACES_CHUNKS: bool = false;

    fn now(&self) -> Millis;
    /// A clock that never steps, and is the same on all workers.
    fn monotonic(&self) -> Millis;
    fn random(&self) -> u64;

    /// False if the stream is gone.
    fn focus(&self, stream: StreamId) -> bool;
    fn route(&self) -> Route;
    /// What filters have noted about the request, as an `envoy.config.core.v3.Metadata` message.
    fn metadata(&self) -> Vec<u8> {
        Vec::new()
    }
    /// The address that the request was meant for before the proxy took it.
    fn destination(&self) -> Option<SocketAddr> {
        None
    }
    /// The address that the response came from.
    fn endpoint(&self) -> Option<SocketAddr> {
        None
    }
    fn headers(&self, side: Side) -> Headers;
    fn set_headers(&self, side: Side, headers: &Headers);
    fn add_header(&self, side: Side, name: &str, value: &[u8]);
    fn set_header(&self, side: Side, name: &str, value: &[u8]);
    fn remove_header(&self, side: Side, name: &str);
    /// The part of the response's body that has just arrived.
    fn body_chunk(&self, length: usize) -> Vec<u8>;
    fn replace_body_chunk(&self, _length: usize, _chunk: &[u8]) {}
    fn resume(&self, side: Side);
    /// Answers the client. `fields` are as [`Headers::encode`] writes them.
    fn reply(&self, status: u16, fields: &[u8], body: &[u8]);

    /// Sends a request straight to a cluster.
    fn call(
        &self,
        cluster: &[u8],
        headers: &Headers,
        body: &[u8],
        timeout: Millis,
    ) -> Option<CallId>;
    /// A queue for this filter, from a host that gave it none at the start.
    fn open_queue(&self) -> Option<Queue> {
        None
    }
    /// Gives back what [`Host::open_queue`] gave.
    fn close_queue(&self, _queue: Queue) {}
    /// Has the owner of `queue` look again at the requests that wait for `key`.
    fn wake(&self, queue: Queue, key: u64);

    fn define_metric(&self, kind: Kind, name: &str) -> u32;
    fn add_to_counter(&self, metric: u32, amount: u64);
    fn set_gauge(&self, metric: u32, value: u64);
}

/// What the proxy tells a filter.
pub trait Filter {
    fn on_request_headers(&mut self, id: StreamId, has_body: bool) -> Flow;
    fn on_response_headers(&mut self, id: StreamId, field_count: usize, has_body: bool) -> Flow;
    /// The body streams on to the client whatever happens here.
    fn on_response_body(&mut self, _id: StreamId, _length: usize, _is_last: bool) {}
    fn on_response_trailers(&mut self, _id: StreamId) {}
    /// The stream is over, whether or not it got a whole response. Its headers can still be read.
    fn on_stream_end(&mut self, id: StreamId);
    fn on_call_reply(&mut self, id: CallId, reply: Option<Reply>);
    /// A fetch of this key has ended, on this worker or another.
    fn on_wake(&mut self, _key: u64) {}
    fn on_tick(&mut self);
}
