//! A filter that makes the calls into Envoy that Tenure cannot do without, and nothing else. It shows
//! how near to a native filter any wasm cache with Tenure's key could come.
//!
//! Its configuration is the size of the body that it answers with, or 0 to pass requests through.

#![cfg(target_arch = "wasm32")]
#![allow(unsafe_code)]

#[allow(dead_code)]
#[path = "../../src/filter/abi.rs"]
mod abi;

use std::hint::black_box;
use std::sync::OnceLock;

use abi::{Buffer, Map};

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

#[unsafe(no_mangle)]
extern "C" fn proxy_abi_version_0_2_1() {}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_configure(_root: u32, length: usize) -> u32 {
    let text = String::from_utf8(abi::buffer(Buffer::PluginConfiguration, length));
    let size: Option<usize> = text.ok().and_then(|text| text.parse().ok());
    if let Some(size @ 1..) = size {
        ANSWER.get_or_init(|| (encoded_fields(), vec![b'x'; size]));
    }
    (size.is_some() && abi::set_shared(STAMP, &[], 0)).into()
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_request_headers(_stream: u32, _count: usize, _is_last: u32) -> u32 {
    black_box((
        abi::map(Map::Request),
        abi::property(b"xds\0route_name"),
        abi::property(b"xds\0cluster_name"),
        abi::shared(STAMP),
        abi::wall_nanos(),
    ));
    let answer = ANSWER
        .get()
        .map(|(fields, body)| abi::reply(200, fields, body));
    answer.is_some().into()
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_response_headers(_stream: u32, _count: usize, _is_last: u32) -> u32 {
    if ANSWER.get().is_none() {
        black_box(abi::map(Map::Response));
        abi::add_to_map(
            Map::Response,
            "cache-status",
            b"probe; fwd=uri-miss; fwd-status=200; detail=private",
        );
    }
    0
}

// Misses need the callbacks below, and Envoy makes them for every request once they are exported.

#[unsafe(no_mangle)]
extern "C" fn proxy_on_context_create(_context: u32, _root: u32) {}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_response_body(_stream: u32, _length: usize, _is_last: u32) -> u32 {
    0
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_log(_stream: u32) {}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_delete(_context: u32) {}
