//! Envoy as the cache's [`Host`].

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use proxy_wasm::hostcalls;
use proxy_wasm::types::{BufferType, MapType, MetricType};
use rustc_hash::FxHashMap;

use super::evidence::{self, RouteId};
use super::passage::{self, Passage};
use super::shared::Shared;
use super::{abi, queues, stream};
use crate::config::Settings;
use crate::http::Headers;
use crate::proxy::metrics::Kind;
use crate::proxy::{CallId, Evidence, Flow, Host, Response, Route, Shortcut, Side, StreamId};
use crate::store::{Place, Queue, SharedData, Version};
use crate::time::Millis;

thread_local! {
    /// Envoy keeps each definition for the life of the VM, so each change of settings would add its own.
    static METRICS: RefCell<FxHashMap<String, u32>> = RefCell::default();
}

#[derive(Clone)]
pub struct Envoy(Rc<State>);

struct State {
    shared: Shared,
    root: u32,
    /// The stream that calls concern.
    focus: Cell<StreamId>,
    is_root_event: Cell<bool>,
    /// The route that was last read, and whose it was.
    last_route: Cell<(StreamId, RouteId)>,
    passage: RefCell<Passage>,
}

impl Envoy {
    pub fn new(root: u32, store_name: &[u8], settings: &Settings) -> Self {
        let shared = Shared::new(store_name);
        Self(Rc::new(State {
            shared,
            root,
            focus: Cell::new(root),
            is_root_event: Cell::new(true),
            last_route: Cell::default(),
            passage: RefCell::new(Passage::new(shared, settings)),
        }))
    }

    /// Call at the start of each event, with its stream or else the root.
    pub fn enter(&self, context: u32) {
        self.0.focus.set(context);
        self.0.is_root_event.set(context == self.0.root);
    }

    /// Nothing that it does calls back into the filter, since Envoy puts that off until the event is over.
    pub fn passage<T>(&self, act: impl FnOnce(&mut Passage, StreamId) -> T) -> T {
        act(&mut self.0.passage.borrow_mut(), self.0.focus.get())
    }

    /// The map that the cache is about to change.
    fn edited(&self, side: Side) -> MapType {
        if side == Side::Request {
            let route = || match self.0.last_route.get() {
                (stream, route) if stream == self.0.focus.get() => route,
                _ => evidence::id_of(&stream::route()),
            };
            self.passage(|passage, id| passage.note_edit(id, route));
        }
        stream::map_of(side)
    }
}

impl SharedData for Envoy {
    fn read(&self, place: Place) -> (Vec<u8>, Version) {
        self.0.shared.read(place)
    }

    fn write(&self, place: Place, value: &[u8], expected: Option<Version>) -> bool {
        self.0.shared.write(place, value, expected)
    }
}

impl Host for Envoy {
    const REPLACES_CHUNKS: bool = true;
    /// Envoy carries out what one event has asked for each from within the last, so some hundreds of local
    /// replies would overflow the stack and end the VM.
    const MAX_RESUMED: usize = 16;

    fn now(&self) -> Millis {
        let time = hostcalls::get_current_time().unwrap_or(UNIX_EPOCH);
        let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        since_epoch.as_millis() as Millis
    }

    fn monotonic(&self) -> Millis {
        passage::monotonic()
    }

    fn random(&self) -> u64 {
        abi::random()
    }

    fn focus(&self, id: StreamId) -> bool {
        self.0.focus.set(id);
        stream::focus(id)
    }

    fn route(&self) -> Route {
        let route = stream::route();
        let read = (self.0.focus.get(), evidence::id_of(&route));
        self.0.last_route.set(read);
        route
    }

    fn metadata(&self) -> Vec<u8> {
        stream::metadata()
    }

    fn destination(&self) -> Option<SocketAddr> {
        stream::destination()
    }

    fn endpoint(&self) -> Option<SocketAddr> {
        stream::endpoint()
    }

    fn endpoint_metadata(&self) -> Vec<u8> {
        stream::property(&["xds", "upstream_host_metadata"])
    }

    fn is_redirected(&self) -> bool {
        stream::property(&["response", "code_details"]) == b"internal_redirect"
    }

    fn evidence(&self, route: &Route, shortcut: Shortcut) -> Evidence {
        self.passage(|passage, _| passage.evidence(route, shortcut))
    }

    fn observe(&self, route: &Route, request: &Headers, response: &Headers) {
        self.passage(|passage, id| passage.observe(id, route, request, response));
    }

    fn observe_answer(&self, route: &Route, request: &Headers, response: &Headers) -> bool {
        self.passage(|passage, id| passage.observe_answer(id, route, request, response))
    }

    fn headers(&self, side: Side) -> Headers {
        stream::headers(side)
    }

    fn trailers(&self) -> Option<Headers> {
        Some(stream::fields(MapType::HttpResponseTrailers))
    }

    fn set_headers(&self, side: Side, headers: &Headers) {
        abi::set_map(self.edited(side), &headers.encode());
        if side == Side::Response {
            self.passage(Passage::note_head);
        }
    }

    fn add_header(&self, side: Side, name: &str, value: &[u8]) {
        abi::add_to_map(self.edited(side), name, value);
    }

    fn set_header(&self, side: Side, name: &str, value: &[u8]) {
        abi::replace_in_map(self.edited(side), name, value);
    }

    fn remove_header(&self, side: Side, name: &str) {
        abi::remove_from_map(self.edited(side), name);
    }

    fn steer(&self, name: &str, value: Option<&[u8]>) {
        self.passage(Passage::note_steering);
        match value {
            Some(value) => self.set_header(Side::Request, name, value),
            None => self.remove_header(Side::Request, name),
        }
    }

    fn body_chunk(&self, length: usize) -> Vec<u8> {
        stream::buffer(BufferType::HttpResponseBody, length)
    }

    fn replace_body_chunk(&self, length: usize, chunk: &[u8]) {
        stream::replace_chunk(length, chunk);
    }

    fn resume(&self, side: Side) {
        stream::resume(side);
    }

    fn reply(&self, status: u16, fields: &[u8], body: &[u8]) {
        // The request goes no further, so its route no longer matters.
        self.passage(Passage::note_steering);
        abi::reply(status, fields, body);
    }

    fn respond(&self, response: Response) {
        self.passage(|passage, id| passage.respond(id, response));
    }

    fn respond_instead(&self, response: Response, replaced_has_body: bool) -> Flow {
        self.passage(|passage, id| passage.respond_instead(id, response, replaced_has_body))
    }

    /// The crate carries only UTF-8, and the cache can do without any call that has other bytes.
    fn call(
        &self,
        cluster: &[u8],
        headers: &Headers,
        body: &[u8],
        timeout: Millis,
    ) -> Option<CallId> {
        let text = |bytes| str::from_utf8(bytes).ok();
        let fields = headers
            .iter()
            .map(|(name, value)| text(name).zip(text(value)));
        let fields = fields.collect::<Option<Vec<_>>>()?;
        if !self.0.is_root_event.get() {
            abi::enter_root(self.0.root);
        }
        let timeout = Duration::from_millis(timeout.min(i32::MAX as Millis));
        hostcalls::dispatch_http_call(text(cluster)?, fields, Some(body), Vec::new(), timeout).ok()
    }

    fn open_queue(&self) -> Option<Queue> {
        queues::open()
    }

    fn close_queue(&self, queue: Queue) {
        queues::close(queue);
    }

    fn wake(&self, queue: Queue, key: u64) {
        queues::send(queue, key);
    }

    fn define_metric(&self, kind: Kind, name: &str) -> u32 {
        let kind = match kind {
            Kind::Counter => MetricType::Counter,
            Kind::Gauge => MetricType::Gauge,
        };
        let define = || hostcalls::define_metric(kind, name).unwrap_or_default();
        METRICS.with_borrow_mut(|metrics| *metrics.entry(name.to_owned()).or_insert_with(define))
    }

    fn add_to_counter(&self, metric: u32, amount: u64) {
        let _defined = hostcalls::increment_metric(metric, amount.try_into().unwrap_or(i64::MAX));
    }

    fn set_gauge(&self, metric: u32, value: u64) {
        let _defined = hostcalls::record_metric(metric, value);
    }
}
