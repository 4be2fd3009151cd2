//! What Envoy shows of the stream in focus, and the plain changes that can be made to it.

use std::net::SocketAddr;

use proxy_wasm::hostcalls;
use proxy_wasm::types::{BufferType, MapType};

use super::abi;
use crate::http::Headers;
use crate::proxy::{Route, Side};

/// Where a filter can put an address for an ORIGINAL_DST cluster, as Istio's waypoints do.
const DESTINATION_STATE: &str = "envoy.network.transport_socket.original_dst_address";

pub fn property(path: &[&str]) -> Vec<u8> {
    let value = hostcalls::get_property(path.to_vec());
    value.ok().flatten().unwrap_or_default()
}

fn parsed<T: std::str::FromStr>(path: &[&str]) -> Option<T> {
    str::from_utf8(&property(path)).ok()?.parse().ok()
}

pub fn route() -> Route {
    Route {
        name: abi::property("xds\0route_name"),
        cluster: abi::property("xds\0cluster_name"),
    }
}

pub fn metadata() -> Vec<u8> {
    abi::property("metadata")
}

pub fn destination() -> Option<SocketAddr> {
    let overridden = || {
        let address = parsed(&["filter_state", DESTINATION_STATE, "ip"])?;
        let port = property(&["filter_state", DESTINATION_STATE, "port"]);
        let port = u16::from_le_bytes(*port.first_chunk()?);
        Some(SocketAddr::new(address, port))
    };
    overridden().or_else(|| parsed(&["destination", "address"]))
}

pub fn endpoint() -> Option<SocketAddr> {
    parsed(&["upstream", "address"])
}

fn number(path: &[&str]) -> Option<u64> {
    Some(u64::from_le_bytes(*property(path).first_chunk()?))
}

/// How many bytes of the response's body have left for the client.
pub fn bytes_sent() -> Option<u64> {
    number(&["response", "size"])
}

/// The status that the response began with, and then the one with which its head has left.
pub fn recorded_status() -> Option<u64> {
    number(&["response", "code"])
}

/// Whether the stream has ended with a response that has these details, and was not cut short.
pub fn is_finished_by(details: &str) -> bool {
    property(&["response", "code_details"]) == details.as_bytes()
        && number(&["response", "flags"]) == Some(0)
}

/// Whether the origin's response has arrived to its last byte.
pub fn is_received() -> bool {
    !property(&["response", "backend_latency"]).is_empty()
}

pub fn map_of(side: Side) -> MapType {
    match side {
        Side::Request => MapType::HttpRequestHeaders,
        Side::Response => MapType::HttpResponseHeaders,
    }
}

pub fn fields(map: MapType) -> Headers {
    Headers::decode(abi::map(map)).unwrap_or_default()
}

pub fn headers(side: Side) -> Headers {
    fields(map_of(side))
}

pub fn set_response_head(encoded: &[u8]) {
    abi::set_map(MapType::HttpResponseHeaders, encoded);
}

pub fn buffer(buffer: BufferType, length: usize) -> Vec<u8> {
    if length == 0 {
        return Vec::new();
    }
    let bytes = hostcalls::get_buffer(buffer, 0, length);
    bytes.ok().flatten().unwrap_or_default()
}

/// Only while Envoy is showing a chunk of this length.
pub fn replace_chunk(length: usize, chunk: &[u8]) {
    let _always_ok = hostcalls::set_buffer(BufferType::HttpResponseBody, 0, length, chunk);
}

pub fn resume(side: Side) {
    let _always_ok = match side {
        Side::Request => hostcalls::resume_http_request(),
        Side::Response => hostcalls::resume_http_response(),
    };
}

pub fn focus(stream: u32) -> bool {
    hostcalls::set_effective_context(stream).is_ok()
}
