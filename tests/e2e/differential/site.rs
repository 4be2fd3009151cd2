//! Two origins that tell their answers apart, and that honour conditions and ranges as a web server does.

use std::collections::HashMap;
use std::io::Write;
use std::sync::{Arc, Mutex};

use flate2::write::GzEncoder;

use crate::harness::*;

/// One URL's behaviour.
#[derive(Clone)]
pub struct Page {
    pub status: u16,
    pub cache_control: &'static str,
    /// Whole responses arrive past their lifetime.
    pub is_stale: bool,
    pub offers_ranges: bool,
    pub size: usize,
    pub version: u32,
    /// The body of the 503 that it gives instead.
    pub outage: Option<&'static str>,
    pub gate: Option<Gate>,
}

impl Page {
    pub fn with(cache_control: &'static str) -> Self {
        Self {
            status: 200,
            cache_control,
            is_stale: false,
            offers_ranges: false,
            size: 300,
            version: 1,
            outage: None,
            gate: None,
        }
    }
}

/// What a chain needs of the site for its filter to have any work.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Quirk {
    #[default]
    None,
    Compresses,
    /// Every page is behind a 302.
    Redirects,
    /// The first attempt at every request fails.
    Flaky,
}

/// A request as an origin saw it.
#[derive(Clone, Debug)]
pub struct Visit {
    /// The endpoint, the host, the target and the route's own field.
    pub way: [String; 4],
    pub is_conditional: bool,
    pub got_whole_body: bool,
}

#[derive(Default)]
struct State {
    pages: HashMap<String, Page>,
    visits: Vec<(String, Visit)>,
}

pub struct Site {
    pub main: Origin,
    pub other: Origin,
    /// An `ext_authz` service that refuses requests with `x-deny`.
    pub guard: Origin,
    state: Arc<Mutex<State>>,
}

impl Site {
    pub fn start(quirk: Quirk) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let [main, other] = ["main", "other"].map(|name| {
            let (origin, state) = (Origin::start(), state.clone());
            origin.keep_no_record();
            origin.handle(move |request| serve(name, quirk, &state, request));
            origin
        });
        let guard = Origin::start();
        guard.handle(|request| {
            Reply::status(if request.headers.has("x-deny") {
                403
            } else {
                200
            })
        });
        Self {
            main,
            other,
            guard,
            state,
        }
    }

    pub fn publish(&self, id: &str, page: Page) {
        self.state.lock().unwrap().pages.insert(id.into(), page);
    }

    pub fn change(&self, id: &str, change: impl FnOnce(&mut Page)) {
        change(self.state.lock().unwrap().pages.get_mut(id).unwrap());
    }

    /// The visits to a page since the last call.
    pub fn take_visits(&self, id: &str) -> Vec<Visit> {
        let mut state = self.state.lock().unwrap();
        let visits = state.visits.extract_if(.., |(page, _)| page == id);
        visits.map(|(_, visit)| visit).collect()
    }

    pub fn has_visits(&self, id: &str) -> bool {
        let state = self.state.lock().unwrap();
        state.visits.iter().any(|(page, _)| page == id)
    }
}

/// A page's id is the last segment of its path, whatever a route has made of the rest.
fn serve(name: &str, quirk: Quirk, state: &Mutex<State>, request: &Request) -> Reply {
    let id = request.path().rsplit('/').next().unwrap();
    if id == "error.html" {
        return Reply::fresh("<body>our own error page</body>").header("content-type", "text/html");
    }
    let mut state = state.lock().unwrap();
    let Some(page) = state.pages.get_mut(id) else {
        return Reply::status(404).cache_control("no-store");
    };
    if quirk == Quirk::Redirects && !request.path().contains("/moved/") {
        let location = request.path().replace(id, &format!("moved/{id}"));
        return Reply::status(302).header("location", format!("http://{HOST}{location}"));
    }
    if quirk == Quirk::Flaky && request.value("x-envoy-attempt-count") == "1" {
        return Reply::status(503).body("try again");
    }
    if request.method == "PUT" {
        page.version += 1;
        return Reply::status(204);
    }
    let page = page.clone();
    let compresses = quirk == Quirk::Compresses;
    let (reply, got_whole_body) = answer(name, &page, compresses, request);
    let visit = Visit {
        way: [
            name.into(),
            request.value("host"),
            request.target.clone(),
            request.value("x-route"),
        ],
        is_conditional: request.headers.has("if-none-match")
            || request.headers.has("if-modified-since"),
        got_whole_body,
    };
    let side = if request.headers.has("x-plain") {
        "plain "
    } else {
        ""
    };
    state.visits.push((format!("{side}{id}"), visit));
    match &page.gate {
        Some(gate) => reply.held(gate),
        None => reply,
    }
}

fn answer(name: &str, page: &Page, compresses: bool, request: &Request) -> (Reply, bool) {
    if let Some(body) = page.outage {
        return (Reply::status(503).body(body), false);
    }
    let version = page.version;
    let padding = "some text. ".repeat(page.size / 11);
    let body = match page.size {
        0 => String::new(),
        _ => format!("<body>pin=1234 {name} v{version} {padding}</body>"),
    };
    let is_gzip = compresses
        && request.value("accept-encoding").contains("gzip")
        && !request.headers.has("range");
    // Both endpoints use one tag, so that the wrong one would confirm a response.
    let etag = format!("\"v{version}\"");
    let modified = format!("Mon, 01 Jan 2024 00:00:0{version} GMT");
    let head = |status| {
        let reply = Reply::status(status)
            .cache_control(page.cache_control)
            .header("etag", &etag)
            .header("last-modified", &modified)
            .header("x-secret", "for the route to remove");
        if compresses {
            reply.header("vary", "accept-encoding")
        } else {
            reply
        }
    };
    let is_current = match request.headers.get("if-none-match") {
        Some(tags) => tags.trim_start_matches("W/") == etag,
        None => request.value("if-modified-since") == modified,
    };
    if is_current && page.status == 200 {
        return (head(304), false);
    }
    let content = |status| {
        let mut reply = head(status)
            .header("content-type", "text/html")
            .header("x-both", "origin");
        if page.offers_ranges && !is_gzip {
            reply = reply.header("accept-ranges", "bytes");
        }
        if page.is_stale && status != 206 {
            reply = reply.header("age", "200");
        }
        reply
    };
    let range = request.value("range");
    let if_range = request.headers.get("if-range");
    if let Some((first, last)) = range
        .strip_prefix("bytes=")
        .and_then(|range| range.split_once('-'))
        && page.offers_ranges
        && if_range.is_none_or(|validator| validator == etag || validator == modified)
    {
        let part = &body[first.parse().unwrap()..=last.parse().unwrap()];
        let content_range = format!("bytes {first}-{last}/{}", body.len());
        return (
            content(206)
                .header("content-range", content_range)
                .body(part),
            false,
        );
    }
    let reply = content(page.status);
    if !is_gzip {
        return (reply.body(body), request.method == "GET");
    }
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(body.as_bytes()).unwrap();
    let reply = reply.header("content-encoding", "gzip");
    (
        reply.body(encoder.finish().unwrap()),
        request.method == "GET",
    )
}
