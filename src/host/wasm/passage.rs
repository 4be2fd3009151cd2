//! Getting the cache's responses through Envoy as if they had come by their route.
//!
//! A wasm filter can answer only with a local reply, which Envoy formats and sends through the later
//! filters, although the stored response has had their work. So a hit begins as a stand-in, and when
//! that comes back through this filter its head and body become the stored ones.
//!
//! Nothing here holds a head. If a later filter were delaying the body, Envoy would end the response
//! without it as soon as the head went on.

use proxy_wasm::types::MapType;
use rustc_hash::FxHashMap;

use super::evidence::{self, Chain, Fault, Features, Findings, RouteId};
use super::inspection::{Inspection, TRACED_STATUS, Trace};
use super::restore::{self, MARKER, Returned};
use super::shared::Shared;
use super::{abi, stream};
use crate::config::{MIB, Settings, Shortcuts};
use crate::http::{Headers, Reason, conditional};
use crate::proxy::{
    Body, Evidence, Flow, Response, Route, Shortcut, Side, StreamId, edits, metadata,
};
use crate::time::Millis;

const STAND_IN: &[u8] = b"\n";
/// The status, length and type that Envoy gives every local reply.
const STAND_IN_FIELDS: usize = 3;
/// As [`Headers::encode`] writes none.
const NO_FIELDS: &[u8] = &[0; 4];
/// A longer body is cut off rather than read to its end, when its client is to have a 304 instead.
const MAX_DISCARDED: u64 = MIB;

pub fn monotonic() -> Millis {
    abi::monotonic_nanos() / 1_000_000
}

fn has_page(request: &Headers, response: &Headers) -> bool {
    response.status() == Some(200)
        && response.number("content-length") != Some(0)
        && request.get(":method") == Some(b"GET")
}

/// What is known of the route that a request had when the cache first edited it.
#[derive(Clone, Copy, Default, PartialEq)]
enum Routing {
    #[default]
    Untouched,
    Edited(RouteId),
    /// The cache means it to take another.
    Steered,
}

#[derive(Default)]
struct Stream {
    routing: Routing,
    /// What the stand-in is to become.
    awaited: Option<Response>,
    /// What takes the place of the next chunk. Those after it are emptied.
    body: Option<Body>,
    /// A stand-in has a body to become, and no chunk has come.
    is_owed_body: bool,
    inspection: Option<Box<Inspection>>,
}

impl Stream {
    fn stand_in_status(&self) -> u16 {
        match &self.inspection {
            Some(inspection) if inspection.trace == Trace::Wanted => TRACED_STATUS,
            _ => 200,
        }
    }
}

pub struct Passage {
    shared: Shared,
    shortcuts: Shortcuts,
    late_body_size: u64,
    cache_name: String,
    credential_headers: Vec<String>,
    chain: Chain,
    streams: FxHashMap<StreamId, Stream>,
}

/// The events that come before the cache has seen a response, or after.
impl Passage {
    pub fn new(shared: Shared, settings: &Settings) -> Self {
        Self {
            shared,
            shortcuts: settings.shortcuts,
            late_body_size: settings.late_body_size.0,
            cache_name: settings.cache_name().to_owned(),
            credential_headers: settings.credential_headers.clone(),
            chain: Chain::default(),
            streams: FxHashMap::default(),
        }
    }

    /// Whether the response is the cache's own or is withheld, so that the cache is not to see it.
    pub fn intercept(&mut self, id: StreamId, field_count: usize, has_body: bool) -> bool {
        let Some(state) = self.streams.get_mut(&id) else {
            return false;
        };
        let is_plain = field_count == STAND_IN_FIELDS
            && has_body
            && state.routing == Routing::Untouched
            && state.inspection.is_none();
        match state.awaited.take() {
            Some(response) if is_plain => {
                stream::set_response_head(&response.head);
                state.body = Some(response.body);
                true
            }
            awaited => self.intercept_any(id, awaited, has_body),
        }
    }

    #[inline(never)]
    fn intercept_any(&mut self, id: StreamId, awaited: Option<Response>, has_body: bool) -> bool {
        let is_rerouted = self.check_route(id);
        match awaited {
            Some(response) => self.restore(id, response, has_body, is_rerouted),
            // Access to that route was never judged.
            None if is_rerouted => self.refuse(id, Reason::Rerouted),
            None => return false,
        }
        true
    }

    /// Envoy chooses the route again after an edit, but shows the result only with the response.
    fn check_route(&mut self, id: StreamId) -> bool {
        let Routing::Edited(before) = self.stream(id).routing else {
            return false;
        };
        let is_rerouted = evidence::id_of(&stream::route()) != before;
        if is_rerouted {
            if !self.chain.has(before, Fault::EditReroutes, monotonic()) {
                log::warn!(
                    "a request took another route once Tenure had edited it, so that route's requests are now left as they are"
                );
            }
            self.learn_fault(before, Fault::EditReroutes);
            self.stream(id).routing = Routing::Steered;
        }
        is_rerouted
    }

    fn restore(&mut self, id: StreamId, response: Response, has_body: bool, is_rerouted: bool) {
        if response.has_content() && !has_body {
            self.learn_of_lost_body();
            return self.refuse(id, Reason::Chain);
        }
        let seen = stream::headers(Side::Response);
        let returned = Returned::split(&seen);
        let added = response.added_by_proxy.as_deref();
        let mut head = response.headers();
        let status = self.stream(id).stand_in_status();
        let is_altered = seen.status() != Some(status)
            || seen.get("content-type") != Some(b"text/plain")
            || seen.number("content-length")
                != Some(self.stand_in(&mut response.body.clone()).len() as u64)
            || restore::names(&returned.by_others)
                .iter()
                .any(|name| !restore::is_listed(name.as_bytes(), added.unwrap_or_default()));
        if !is_rerouted && !returned.is_empty() {
            let fresh = returned.fresh(&head, added, || stream::headers(Side::Request));
            restore::renew(&mut head, added, &fresh);
        }
        stream::set_response_head(&head.encode());
        let state = self.stream(id);
        if let Some(inspection) = &mut state.inspection {
            inspection.head = stream::headers(Side::Response);
            let findings = &mut inspection.findings;
            findings
                .faults
                .extend(is_altered.then_some(Fault::ChangesReplies));
            findings.saw_reply = status == 200;
            if !is_rerouted {
                findings.route_fields = returned.by_route;
            }
        }
        state.body = Some(response.body);
    }

    fn refuse(&mut self, id: StreamId, reason: Reason) {
        let refusal = Response::retry(&format!("{}; detail={}", self.cache_name, reason.token()));
        stream::set_response_head(&refusal.head);
        let state = self.stream(id);
        state.inspection = None;
        state.body = Some(refusal.body);
    }

    fn learn_of_lost_body(&mut self) {
        let route = evidence::id_of(&stream::route());
        if !self.chain.has(route, Fault::LosesBodies, monotonic()) {
            log::warn!("the filters of a route take bodies past Tenure, so it now gets no hits");
        }
        self.learn_fault(route, Fault::LosesBodies);
    }

    /// For a head that is about to go on.
    pub fn release_head(&mut self, id: StreamId) {
        if let Some(inspection) = self.inspection(id)
            && inspection.trace == Trace::Wanted
            && inspection.head.status() == Some(200)
            && stream::recorded_status() != Some(200)
        {
            inspection.trace = Trace::Begun;
        }
    }

    /// After the cache has seen the chunk.
    pub fn on_chunk(&mut self, id: StreamId, mut length: usize, is_last: bool) {
        let Some(state) = self.streams.get_mut(&id) else {
            return;
        };
        if let Some(body) = &mut state.body {
            state.is_owed_body = false;
            let chunk = body.next_chunk(usize::MAX);
            stream::replace_chunk(length, chunk);
            length = chunk.len();
        }
        if state.inspection.is_some() {
            self.inspect_chunk(id, length, is_last);
        } else if is_last {
            self.streams.remove(&id);
        }
    }

    #[inline(never)]
    fn inspect_chunk(&mut self, id: StreamId, length: usize, is_last: bool) {
        let Some(inspection) = self.inspection(id) else {
            return;
        };
        let was_passed_by = !inspection.has_begun && stream::bytes_sent() > Some(0);
        inspection.count_chunk(length, is_last);
        if inspection.trace == Trace::Begun {
            inspection.trace = Trace::Done;
            if stream::recorded_status() != Some(200) {
                let faults = [Fault::ChangesResponses, Fault::EditsBodies];
                inspection.findings.faults.extend(faults);
            }
        }
        if was_passed_by {
            self.learn_of_lost_body();
        }
    }

    pub fn on_trailers(&mut self, id: StreamId) {
        if let Some(inspection) = self.inspection(id) {
            inspection.count_chunk(0, true);
        }
    }

    pub fn on_end(&mut self, id: StreamId) {
        if !self.streams.is_empty()
            && let Some(state) = self.streams.remove(&id)
        {
            self.finish(state);
        }
    }

    #[inline(never)]
    fn finish(&mut self, state: Stream) {
        if state.is_owed_body && stream::is_finished_by(abi::DETAILS) {
            self.learn_of_lost_body();
        }
        let Some(inspection) = state.inspection else {
            return;
        };
        let sent = stream::headers(Side::Response);
        if sent.is_empty() || state.awaited.is_some() {
            return;
        }
        let route = inspection.route;
        let names_user = inspection.names_user;
        let mut findings = inspection.finish(&sent, stream::bytes_sent());
        findings.kept_route = (state.routing == Routing::Edited(route)).then_some(names_user);
        self.chain
            .learn(&self.shared, route, &findings, monotonic());
    }

    pub fn on_tick(&mut self) {
        self.chain.reload(&self.shared);
    }

    fn stream(&mut self, id: StreamId) -> &mut Stream {
        self.streams.entry(id).or_default()
    }

    fn inspection(&mut self, id: StreamId) -> Option<&mut Inspection> {
        self.streams.get_mut(&id)?.inspection.as_deref_mut()
    }

    fn learn_fault(&mut self, route: RouteId, fault: Fault) {
        let findings = Findings {
            faults: vec![fault],
            ..Findings::default()
        };
        self.chain
            .learn(&self.shared, route, &findings, monotonic());
    }
}

/// What the cache asks for.
impl Passage {
    pub fn evidence(&mut self, route: &Route, shortcut: Shortcut) -> Evidence {
        match shortcut {
            Shortcut::Answer if !self.chain.has_anywhere(Fault::LosesBodies) => {
                return Evidence::For;
            }
            Shortcut::Answer | Shortcut::EditRequest { .. } => {}
            _ if self.shortcuts == Shortcuts::Never => return Evidence::Against,
            Shortcut::Call => return Evidence::For,
            Shortcut::Reroute
            | Shortcut::TrustBody
            | Shortcut::Relay
            | Shortcut::Replace { .. } => {}
        }
        self.chain.reload(&self.shared);
        let route = evidence::id_of(route);
        match self.chain.evidence(route, shortcut, monotonic()) {
            Evidence::Lacking if self.shortcuts == Shortcuts::Assume => Evidence::For,
            evidence => evidence,
        }
    }

    /// Before the cache changes a request's headers. `route` gives the one that it has.
    pub fn note_edit(&mut self, id: StreamId, route: impl FnOnce() -> RouteId) {
        let state = self.stream(id);
        if state.routing == Routing::Untouched {
            state.routing = Routing::Edited(route());
        }
    }

    pub fn note_steering(&mut self, id: StreamId) {
        self.stream(id).routing = Routing::Steered;
    }

    /// After the response's head has been replaced. Envoy may have joined some of its lines.
    pub fn note_head(&mut self, id: StreamId) {
        if let Some(inspection) = self.inspection(id) {
            inspection.head = stream::headers(Side::Response);
        }
    }

    /// Earlier filters may act on some paths only, so each response that could be validated is inspected.
    pub fn observe(&mut self, id: StreamId, route: &Route, request: &Headers, response: &Headers) {
        let route = evidence::id_of(route);
        let features = Features::of(request, response);
        let now = monotonic();
        let may_be_replaced = conditional::has_validator(response)
            && !self.chain.has(route, Fault::ChangesResponses, now);
        let is_due = self.chain.is_due(route, &features, now);
        // Nothing else would show that a part of such a body has gone past this filter.
        let is_unsized = !response.contains("content-length");
        if !may_be_replaced && !is_due && !is_unsized {
            return;
        }
        // A head comes before its body, unless a later filter has held it to work on that.
        let was_held = is_due && has_page(request, response) && stream::is_received();
        let inspection = self.inspect(id, route, request, response, features);
        let faults = &mut inspection.findings.faults;
        faults.extend(was_held.then_some(Fault::EditsBodies));
    }

    pub fn observe_answer(
        &mut self,
        id: StreamId,
        route: &Route,
        request: &Headers,
        response: &Headers,
    ) -> bool {
        let route = evidence::id_of(route);
        let features = Features::of(request, response);
        let now = monotonic();
        let names_user = || edits::names_user(request, false, &self.credential_headers);
        if !self.chain.is_due(route, &features, now)
            && !self.wants_trace(route, request, response)
            && !self.chain.wants_reply(route, names_user)
        {
            return false;
        }
        // This request goes no further, so an edit can safely show whether edits change its route.
        if !self.chain.has(route, Fault::EditReroutes, now) {
            self.note_edit(id, || route);
            abi::remove_from_map(MapType::HttpRequestHeaders, MARKER);
        }
        self.inspect(id, route, request, response, features).trace == Trace::Wanted
    }

    fn wants_trace(&self, route: RouteId, request: &Headers, response: &Headers) -> bool {
        let may_get_less = |(name, _): (&[u8], &[u8])| name.starts_with(b"if-") || name == b"range";
        !self.chain.has_traced(route, response)
            && has_page(request, response)
            && !request.iter().any(may_get_less)
    }

    fn inspect(
        &mut self,
        id: StreamId,
        route: RouteId,
        request: &Headers,
        response: &Headers,
        features: Features,
    ) -> &mut Inspection {
        let mut inspection = Box::new(Inspection::new(route, response));
        inspection.features = features;
        if self.wants_trace(route, request, response) {
            inspection.trace = Trace::Wanted;
        }
        if matches!(self.stream(id).routing, Routing::Edited(_)) {
            let is_authenticated = metadata::authentication(&stream::metadata()).is_some();
            inspection.names_user =
                edits::names_user(request, is_authenticated, &self.credential_headers);
        }
        self.stream(id).inspection.insert(inspection)
    }

    fn stand_in<'a>(&self, body: &'a mut Body) -> &'a [u8] {
        if body.is_empty() || body.len() as u64 >= self.late_body_size {
            STAND_IN
        } else {
            body.next_chunk(usize::MAX)
        }
    }

    pub fn respond(&mut self, id: StreamId, response: Response) {
        let mut body = response.body.clone();
        let stand_in = self.stand_in(&mut body);
        let may_be_changed = self.chain.has_anywhere(Fault::ChangesReplies);
        let state = self.stream(id);
        if may_be_changed || state.inspection.is_some() {
            let status = state.stand_in_status();
            abi::reply(status, &Headers::from([(MARKER, "1")]).encode(), stand_in);
        } else {
            abi::reply(200, NO_FIELDS, stand_in);
        }
        state.is_owed_body = response.has_content();
        state.awaited = Some(response);
    }

    pub fn respond_instead(&mut self, id: StreamId, response: Response, has_body: bool) -> Flow {
        let route = evidence::id_of(&stream::route());
        let replaced = stream::headers(Side::Response);
        let mut head = response.headers();
        let is_download = head.status() == Some(304)
            && replaced.status() == Some(200)
            && has_body
            && replaced
                .number("content-length")
                .is_none_or(|length| length > MAX_DISCARDED);
        if (response.has_content() && !has_body) || (is_download && self.may_cut_off(route)) {
            self.reply_directly(id, route, head, response.body);
            return Flow::Stop;
        }
        let added = response.added_by_proxy.as_deref();
        let is_known = |name: &[u8]| {
            self.chain.is_route_field(route, name)
                || restore::is_listed(name, added.unwrap_or_default())
        };
        restore::renew(&mut head, added, &restore::added_to(&replaced, is_known));
        stream::set_response_head(&head.encode());
        self.note_head(id);
        if has_body {
            self.stream(id).body = Some(response.body);
        }
        Flow::Continue
    }

    fn may_cut_off(&self, route: RouteId) -> bool {
        let has = |fault| self.chain.has(route, fault, monotonic());
        self.shortcuts != Shortcuts::Never
            && !has(Fault::ChangesResponses)
            && !has(Fault::ChangesReplies)
    }

    /// Envoy sends a local reply that replaces a response straight to the client.
    fn reply_directly(&mut self, id: StreamId, route: RouteId, head: Headers, mut body: Body) {
        let mut fields = head.clone();
        fields.retain(|name, _| {
            !matches!(name, b":status" | b"content-length")
                && !self.chain.is_route_field(route, name)
        });
        let mut inspection = Box::new(Inspection::new(route, &head));
        inspection.is_direct = true;
        inspection.count_chunk(body.len(), true);
        self.stream(id).inspection = Some(inspection);
        self.chain.count_replacement(route);
        let status = head.status().unwrap_or(200);
        abi::reply(status, &fields.encode(), body.next_chunk(usize::MAX));
    }
}
