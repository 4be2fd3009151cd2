//! What passes between the cache and the proxy that it runs in.

use std::net::SocketAddr;

use super::response::Response;
use crate::http::Headers;
use crate::store::{Contention, Queue, SharedData};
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Counter,
    Gauge,
}

/// Something that the cache would like to do, which other filters or the route could make visible.
#[derive(Clone, Copy)]
pub enum Shortcut<'a> {
    /// Answer a request without forwarding it.
    Answer,
    /// Change a request's headers, and have it keep its route.
    EditRequest { names_user: bool },
    /// Let a request that came with one of the cache's steering fields be routed again without it.
    Reroute,
    /// Ask the route's cluster directly whether a stored response is current.
    Call,
    /// Take a body to be the same whether or not it has passed the later filters whole: when it comes
    /// from the sidecar, or when a range is cut from it.
    TrustBody,
    /// Take a body from another node, so that it passes the filters on both sides of the cache twice.
    Relay,
    /// Send this stored response in place of one that has no body.
    Replace {
        request: &'a Headers,
        response: &'a Headers,
        added_by_proxy: Option<&'a [String]>,
        /// It was fetched for a user, so what the filters did to it says nothing of other clients.
        may_be_guarded: bool,
    },
}

/// What a host has seen of whether a shortcut changes what clients get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    For,
    Against,
    Lacking,
}

/// Methods on headers and replies concern the stream of the current event, or the one in focus.
pub trait Host: SharedData + Clone {
    /// Whether it has [`Host::replace_body_chunk`].
    const REPLACES_CHUNKS: bool = false;
    /// How many held streams a filter may let go on during one event.
    const MAX_RESUMED: usize = 16;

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
    /// That endpoint's own metadata, encoded like the request's.
    fn endpoint_metadata(&self) -> Vec<u8> {
        Vec::new()
    }
    /// For a stream that is ending, whether the proxy is starting it again for another URL.
    fn is_redirected(&self) -> bool {
        false
    }

    fn evidence(&self, _route: &Route, _shortcut: Shortcut) -> Evidence {
        Evidence::For
    }
    /// Shows a storable response that is about to go to the client, for [`Host::evidence`] to learn from.
    fn observe(&self, _route: &Route, _request: &Headers, _response: &Headers) {}
    /// The same for a stored response that [`Host::respond`] is about to send. True if the host
    /// wants to be shown the next one too.
    fn observe_answer(&self, _route: &Route, _request: &Headers, _response: &Headers) -> bool {
        false
    }

    fn headers(&self, side: Side) -> Headers;
    /// The response's trailers, if the host can show them.
    fn trailers(&self) -> Option<Headers> {
        None
    }
    fn set_headers(&self, side: Side, headers: &Headers);
    fn add_header(&self, side: Side, name: &str, value: &[u8]);
    fn set_header(&self, side: Side, name: &str, value: &[u8]);
    fn remove_header(&self, side: Side, name: &str);
    /// Sets or removes a request field in order that the request take another route.
    fn steer(&self, name: &str, value: Option<&[u8]>) {
        match value {
            Some(value) => self.set_header(Side::Request, name, value),
            None => self.remove_header(Side::Request, name),
        }
    }
    /// The part of the response's body that has just arrived.
    fn body_chunk(&self, length: usize) -> Vec<u8>;
    fn replace_body_chunk(&self, _length: usize, _chunk: &[u8]) {}
    fn resume(&self, side: Side);
    /// Answers the client as the proxy does in its own name. `fields` are as [`Headers::encode`] writes them.
    fn reply(&self, status: u16, fields: &[u8], body: &[u8]);
    /// Answers a request that has not been forwarded, as if the response had come by its route.
    fn respond(&self, mut response: Response) {
        let mut fields = response.headers();
        let status = fields.status().unwrap_or(200);
        fields.remove(":status");
        fields.remove("content-length");
        let body = response.body.next_chunk(usize::MAX);
        self.reply(status, &fields.encode(), body);
    }
    /// Sends `response` in place of the one whose headers have just arrived.
    fn respond_instead(&self, response: Response, replaced_has_body: bool) -> Flow {
        if replaced_has_body || response.has_content() {
            self.respond(response);
            return Flow::Stop;
        }
        self.set_headers(Side::Response, &response.headers());
        Flow::Continue
    }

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
    /// The last event, unless the filter fails. No reply to its calls will come.
    fn on_removal(&mut self) {}
    /// On how many workers the filter has failed. The proxy may be letting their requests by.
    fn on_failed_workers(&mut self, _count: usize) {}
    /// A worker is spare if it has had no request while others have. It may then be the proxy's main
    /// thread, which stands still while it reads a configuration, so nobody should have to wait for it.
    fn set_spare(&mut self, _is_spare: bool) {}
    /// Writes may have gone by unseen. After an error this is called again.
    fn on_missed_writes(&mut self) -> Result<(), Contention> {
        Ok(())
    }
}
