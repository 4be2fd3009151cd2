//! A filter that makes the calls into Envoy that Tenure cannot do without, and nothing else. It shows
//! how near to a native filter any wasm cache with Tenure's key could come.
//!
//! Its configuration is the size of the body that it answers with, or 0 to pass requests through.

#![cfg(target_arch = "wasm32")]
#![allow(unsafe_code)]

#[allow(dead_code)]
#[path = "../../src/host/wasm/abi.rs"]
mod abi;

use std::hint::black_box;
use std::sync::OnceLock;

use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext, RootContext};
use proxy_wasm::types::{Action, MapType};

const STAMP: &[u8] = b"stamp";
const FIELDS: [(&str, &str); 5] = [
    ("content-type", "application/octet-stream"),
    ("cache-control", "max-age=86400"),
    ("date", "Thu, 01 Jan 2026 00:00:00 GMT"),
    ("age", "1"),
    ("cache-status", "probe; hit; ttl=86399"),
];

/// The encoded fields and the body of its answer, if it gives one.
static ANSWER: OnceLock<(Vec<u8>, Vec<u8>)> = OnceLock::new();

fn encoded_fields() -> Vec<u8> {
    let texts = FIELDS.iter().flat_map(|&(name, value)| [name, value]);
    let numbers = [FIELDS.len()]
        .into_iter()
        .chain(texts.clone().map(str::len));
    let ended = texts.flat_map(|text| text.bytes().chain([0]));
    numbers.flat_map(usize::to_le_bytes).chain(ended).collect()
}

proxy_wasm::main! {{
    proxy_wasm::set_root_context(|_| Box::new(Probe));
    proxy_wasm::set_http_context(|_, _| Box::new(Probe));
}}

struct Probe;

impl Context for Probe {}

impl RootContext for Probe {
    fn on_configure(&mut self, _length: usize) -> bool {
        let text = String::from_utf8(self.get_plugin_configuration().unwrap_or_default());
        let size: Option<usize> = text.ok().and_then(|text| text.parse().ok());
        if let Some(size @ 1..) = size {
            ANSWER.get_or_init(|| (encoded_fields(), vec![b'x'; size]));
        }
        size.is_some() && abi::set_shared(STAMP, &[], 0)
    }
}

impl HttpContext for Probe {
    fn on_http_request_headers(&mut self, _fields: usize, _is_last: bool) -> Action {
        let _unused = black_box((
            abi::map(MapType::HttpRequestHeaders),
            abi::property("xds\0route_name"),
            abi::property("xds\0cluster_name"),
            abi::property("metadata"),
            abi::shared(STAMP),
            hostcalls::get_current_time(),
        ));
        let Some((fields, body)) = ANSWER.get() else {
            return Action::Continue;
        };
        abi::reply(200, fields, body);
        Action::Pause
    }

    fn on_http_response_headers(&mut self, _fields: usize, _is_last: bool) -> Action {
        if ANSWER.get().is_none() {
            black_box(abi::map(MapType::HttpResponseHeaders));
            let member = b"probe; fwd=uri-miss; fwd-status=200; detail=private";
            abi::add_to_map(MapType::HttpResponseHeaders, "cache-status", member);
        }
        Action::Continue
    }
}
