//! One worker of a simulated Envoy: it takes streams through the filter as Envoy would.

use rustc_hash::FxHashMap;

use super::caller::{Caller, Exchange};
use super::host::{Action, Message, Virtual};
use crate::cache::{self, CallId, Filter, Flow, Host, Reply, Side, StreamId};
use crate::config::Settings;
use crate::store::Queue;
use crate::time::{Millis, SECOND};

const ROUTE_TIMEOUT: Millis = 15 * SECOND;

/// What a worker wants of the network.
pub enum Output {
    Send {
        exchange: Exchange,
        is_upstream: bool,
        request: Message,
        timeout: Millis,
    },
    Respond(Caller, Message),
    Wake(Queue, u64),
}

struct Stream {
    caller: Caller,
    has_response: bool,
}

pub struct Proxy {
    host: Virtual,
    filter: Box<dyn Filter>,
    streams: FxHashMap<StreamId, Stream>,
    last_stream: StreamId,
    outputs: Vec<Output>,
}

impl Proxy {
    pub fn new(host: Virtual, settings: Settings, queue: Queue) -> Self {
        let filter =
            cache::start(host.clone(), settings, queue).expect("nothing contends in a simulation");
        Self {
            host,
            filter,
            streams: FxHashMap::default(),
            last_stream: 0,
            outputs: Vec::new(),
        }
    }

    pub fn filter(&mut self) -> &mut dyn Filter {
        self.filter.as_mut()
    }

    pub fn on_request(&mut self, caller: Caller, request: Message) {
        self.last_stream += 1;
        let id = self.last_stream;
        self.streams.insert(
            id,
            Stream {
                caller,
                has_response: false,
            },
        );
        self.host
            .0
            .streams
            .borrow_mut()
            .insert(id, [request, Message::default()]);
        self.host.focus(id);
        if self.filter.on_request_headers(id, false) == Flow::Continue {
            self.forward(id);
        }
    }

    /// With no response, the exchange has timed out. Only the first outcome of each counts.
    pub fn on_outcome(&mut self, exchange: Exchange, response: Option<Message>) {
        match exchange {
            Exchange::Stream(id) => {
                self.on_response(id, response.unwrap_or_else(|| Message::with_status(504)))
            }
            Exchange::Call(id) => self.on_call_reply(id, response),
        }
    }

    fn on_call_reply(&mut self, id: CallId, response: Option<Message>) {
        let reply = response.map(|Message { headers, body }| Reply {
            headers,
            body,
            has_trailers: false,
        });
        self.filter.on_call_reply(id, reply);
    }

    fn forward(&mut self, id: StreamId) {
        self.host.focus(id);
        let request = Message {
            headers: self.host.headers(Side::Request),
            body: Vec::new(),
        };
        let exchange = Exchange::Stream(id);
        self.outputs.push(Output::Send {
            exchange,
            is_upstream: true,
            request,
            timeout: ROUTE_TIMEOUT,
        });
    }

    fn set_response(&mut self, id: StreamId, response: Message) {
        if let Some([_, held]) = self.host.0.streams.borrow_mut().get_mut(&id) {
            *held = response;
        }
        self.host.focus(id);
    }

    fn on_response(&mut self, id: StreamId, response: Message) {
        if self
            .streams
            .get_mut(&id)
            .is_none_or(|stream| std::mem::replace(&mut stream.has_response, true))
        {
            return;
        }
        let has_body = !response.body.is_empty();
        self.set_response(id, response);
        if self.filter.on_response_headers(id, 0, has_body) == Flow::Continue {
            self.finish(id);
        }
    }

    fn finish(&mut self, id: StreamId) {
        self.host.focus(id);
        let length = self.host.body_chunk(0).len();
        if length > 0 {
            self.filter.on_response_body(id, length, true);
        }
        self.filter.on_stream_end(id);
        let messages = self.host.0.streams.borrow_mut().remove(&id);
        if let Some(([_, response], stream)) = messages.zip(self.streams.remove(&id)) {
            self.outputs.push(Output::Respond(stream.caller, response));
        }
    }

    /// Does what the filter has asked for, and gives what concerns others.
    pub fn take_outputs(&mut self) -> Vec<Output> {
        loop {
            let actions = self.host.0.actions.take();
            if actions.is_empty() {
                return std::mem::take(&mut self.outputs);
            }
            actions.into_iter().for_each(|action| self.perform(action));
        }
    }

    fn perform(&mut self, action: Action) {
        match action {
            // Envoy sends a reply that replaces a response past the filter.
            Action::Reply(id, reply)
                if self
                    .streams
                    .get(&id)
                    .is_some_and(|stream| stream.has_response) =>
            {
                self.set_response(id, reply);
                self.finish(id);
            }
            Action::Reply(id, reply) => self.on_response(id, reply),
            Action::Resume(id, Side::Request) => self.forward(id),
            Action::Resume(id, Side::Response) => self.finish(id),
            Action::Call {
                id,
                is_upstream,
                request,
                timeout,
            } => {
                self.outputs.push(Output::Send {
                    exchange: Exchange::Call(id),
                    is_upstream,
                    request,
                    timeout,
                });
            }
            Action::Wake(queue, key) => self.outputs.push(Output::Wake(queue, key)),
        }
    }
}
