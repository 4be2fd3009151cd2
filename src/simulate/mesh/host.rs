//! A proxy that exists only in memory, for the real filter to run in.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::cache::metrics::Kind;
use crate::cache::{CallId, Host, Route, Side, StreamId};
use crate::http::Headers;
use crate::random::Random;
use crate::store::{Memory, Place, Queue, SharedData, Version};
use crate::time::{DAY, Millis};

/// The wall clock when a simulation begins: in 2024.
pub const EPOCH: Millis = 20_000 * DAY;
pub const UPSTREAM: &[u8] = b"upstream";

/// A process's view of the simulation's time.
#[derive(Clone)]
pub struct Clock {
    pub time: Rc<Cell<Millis>>,
    pub rate: f64,
}

impl Clock {
    pub fn read(&self) -> Millis {
        (self.time.get() as f64 * self.rate) as Millis
    }
}

/// A request or a response.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Message {
    pub fn with_status(status: u16) -> Self {
        Self {
            headers: Headers::from([(":status", status.to_string().as_str())]),
            body: Vec::new(),
        }
    }
}

/// What a filter has asked for, to be done once it has returned.
pub enum Action {
    Reply(StreamId, Message),
    Resume(StreamId, Side),
    Call {
        id: CallId,
        is_upstream: bool,
        request: Message,
        timeout: Millis,
    },
    Wake(Queue, u64),
}

pub struct State {
    data: Memory,
    clock: Clock,
    random: RefCell<Random>,
    focus: Cell<StreamId>,
    last_call: Cell<CallId>,
    /// Each stream's request and response.
    pub streams: RefCell<FxHashMap<StreamId, [Message; 2]>>,
    /// What filters before this one have noted about each stream.
    pub metadata: RefCell<FxHashMap<StreamId, Vec<u8>>>,
    pub actions: RefCell<Vec<Action>>,
}

#[derive(Clone)]
pub struct Virtual(pub Rc<State>);

impl Virtual {
    pub fn new(data: Memory, clock: Clock, seed: u64) -> Self {
        let (focus, last_call, streams, metadata, actions) = Default::default();
        Self(Rc::new(State {
            data,
            clock,
            random: RefCell::new(Random::new(seed)),
            focus,
            last_call,
            streams,
            metadata,
            actions,
        }))
    }

    fn with<T: Default>(&self, side: Side, act: impl FnOnce(&mut Message) -> T) -> T {
        let mut streams = self.0.streams.borrow_mut();
        streams
            .get_mut(&self.0.focus.get())
            .map(|stream| act(&mut stream[side as usize]))
            .unwrap_or_default()
    }

    fn act(&self, action: Action) {
        self.0.actions.borrow_mut().push(action);
    }
}

impl SharedData for Virtual {
    fn read(&self, place: Place) -> (Vec<u8>, Version) {
        self.0.data.read(place)
    }

    fn write(&self, place: Place, value: &[u8], expected: Option<Version>) -> bool {
        self.0.data.write(place, value, expected)
    }
}

impl Host for Virtual {
    fn now(&self) -> Millis {
        EPOCH + self.monotonic()
    }

    fn monotonic(&self) -> Millis {
        self.0.clock.read()
    }

    fn random(&self) -> u64 {
        self.0.random.borrow_mut().bits()
    }

    fn focus(&self, stream: StreamId) -> bool {
        self.0.focus.set(stream);
        self.0.streams.borrow().contains_key(&stream)
    }

    fn route(&self) -> Route {
        Route {
            name: Vec::new(),
            cluster: UPSTREAM.to_vec(),
        }
    }

    fn metadata(&self) -> Vec<u8> {
        let metadata = self.0.metadata.borrow();
        metadata
            .get(&self.0.focus.get())
            .cloned()
            .unwrap_or_default()
    }

    fn headers(&self, side: Side) -> Headers {
        self.with(side, |message| message.headers.clone())
    }

    fn set_headers(&self, side: Side, headers: &Headers) {
        self.with(side, |message| message.headers = headers.clone());
    }

    fn add_header(&self, side: Side, name: &str, value: &[u8]) {
        self.with(side, |message| message.headers.push(name, value));
    }

    fn set_header(&self, side: Side, name: &str, value: &[u8]) {
        self.with(side, |message| message.headers.set(name, value));
    }

    fn remove_header(&self, side: Side, name: &str) {
        self.with(side, |message| message.headers.remove(name));
    }

    fn body_chunk(&self, _length: usize) -> Vec<u8> {
        self.with(Side::Response, |message| message.body.clone())
    }

    fn resume(&self, side: Side) {
        self.act(Action::Resume(self.0.focus.get(), side));
    }

    fn reply(&self, status: u16, fields: &[u8], body: &[u8]) {
        let mut reply = Message {
            body: body.to_vec(),
            ..Message::with_status(status)
        };
        reply
            .headers
            .extend(Headers::decode(fields.to_vec()).unwrap_or_default().iter());
        self.act(Action::Reply(self.0.focus.get(), reply));
    }

    fn call(
        &self,
        cluster: &[u8],
        headers: &Headers,
        body: &[u8],
        timeout: Millis,
    ) -> Option<CallId> {
        let id = self.0.last_call.get() + 1;
        self.0.last_call.set(id);
        let request = Message {
            headers: headers.clone(),
            body: body.to_vec(),
        };
        self.act(Action::Call {
            id,
            is_upstream: cluster == UPSTREAM,
            request,
            timeout,
        });
        Some(id)
    }

    fn wake(&self, queue: Queue, key: u64) {
        self.act(Action::Wake(queue, key));
    }

    fn define_metric(&self, _: Kind, _: &str) -> u32 {
        0
    }

    fn add_to_counter(&self, _: u32, _: u64) {}

    fn set_gauge(&self, _: u32, _: u64) {}
}
