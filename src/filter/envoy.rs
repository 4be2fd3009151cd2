//! Envoy as the cache's [`Host`].

use std::cell::RefCell;
use std::io::Write;
use std::net::SocketAddr;

use rustc_hash::FxHashMap;
use sha2::{Digest, Sha256};

use super::abi::{self, Buffer, Map};
use super::queues;
use crate::cache::metrics::Kind;
use crate::cache::{CallId, Host, Route, Side, StreamId};
use crate::http::Headers;
use crate::store::{FORMAT, Place, Queue, SharedData, Version};
use crate::time::Millis;

const NANOS_PER_MILLI: u64 = 1_000_000;
const MAX_KEY_LEN: usize = 48;
/// Where a filter can put an address for an ORIGINAL_DST cluster, as Istio's waypoints do.
const DESTINATION_STATE: &[u8] =
    b"filter_state\0envoy.network.transport_socket.original_dst_address\0";

thread_local! {
    /// Envoy keeps each definition for the life of the VM, so each change of settings would add its own.
    static METRICS: RefCell<FxHashMap<String, u32>> = RefCell::default();
}

#[derive(Clone, Copy)]
pub struct Envoy {
    /// Starts every key of shared data, since all plugins of an Istio proxy share one namespace. It
    /// is short so that Envoy need not allocate for the key.
    prefix: [u8; 10],
}

impl Envoy {
    pub fn new(store_name: &[u8]) -> Self {
        let mut prefix = [b'T', FORMAT, 0, 0, 0, 0, 0, 0, 0, 0];
        prefix
            .iter_mut()
            .skip(2)
            .zip(Sha256::digest(store_name))
            .for_each(|(byte, hash)| *byte = hash);
        Self { prefix }
    }

    fn with_key<T>(&self, place: Place, use_key: impl FnOnce(&[u8]) -> T) -> T {
        let (kind, page, position, name) = match place {
            Place::Page(page) => (b'p', page, 0, ""),
            Place::Slot(page, position) => (b's', page, position, ""),
            Place::Group(group) => (b'g', 0, group, ""),
            Place::Root => (b'r', 0, 0, ""),
            Place::Stamp(stamp) => (b't', 0, stamp, ""),
            Place::Record(name) => (b'n', 0, 0, name),
        };
        let [low, high] = page.to_le_bytes();
        let mut key = [0; MAX_KEY_LEN];
        let mut rest = key.as_mut_slice();
        let parts = [
            &self.prefix[..],
            &[kind, low, high, position],
            name.as_bytes(),
        ];
        let length = parts.iter().map(|part| rest.write(part).unwrap_or(0)).sum();
        use_key(key.get(..length).unwrap_or_default())
    }
}

impl SharedData for Envoy {
    fn read(&self, place: Place) -> (Vec<u8>, Version) {
        let found = self.with_key(place, abi::shared);
        found.map_or((Vec::new(), Version::ABSENT), |(value, cas)| {
            (value, Version(cas))
        })
    }

    fn write(&self, place: Place, value: &[u8], expected: Option<Version>) -> bool {
        self.with_key(place, |key| {
            abi::set_shared(key, value, expected.map_or(0, |version| version.0))
        })
    }
}

fn map_of(side: Side) -> Map {
    match side {
        Side::Request => Map::Request,
        Side::Response => Map::Response,
    }
}

fn parsed<T: std::str::FromStr>(property: &[u8]) -> Option<T> {
    str::from_utf8(&abi::property(property)).ok()?.parse().ok()
}

fn overridden_destination() -> Option<SocketAddr> {
    let address = parsed(&[DESTINATION_STATE, b"ip"].concat())?;
    let port = abi::property(&[DESTINATION_STATE, b"port"].concat());
    Some(SocketAddr::new(
        address,
        u16::from_le_bytes(*port.first_chunk()?),
    ))
}

impl Host for Envoy {
    const REPLACES_CHUNKS: bool = true;

    fn now(&self) -> Millis {
        abi::wall_nanos() / NANOS_PER_MILLI
    }

    fn monotonic(&self) -> Millis {
        abi::monotonic_nanos() / NANOS_PER_MILLI
    }

    fn random(&self) -> u64 {
        abi::random()
    }

    fn focus(&self, stream: StreamId) -> bool {
        abi::focus(stream)
    }

    fn route(&self) -> Route {
        Route {
            name: abi::property(b"xds\0route_name"),
            cluster: abi::property(b"xds\0cluster_name"),
        }
    }

    fn metadata(&self) -> Vec<u8> {
        abi::property(b"metadata")
    }

    fn destination(&self) -> Option<SocketAddr> {
        overridden_destination().or_else(|| parsed(b"destination\0address"))
    }

    fn endpoint(&self) -> Option<SocketAddr> {
        parsed(b"upstream\0address")
    }

    fn headers(&self, side: Side) -> Headers {
        Headers::decode(abi::map(map_of(side))).unwrap_or_default()
    }

    fn set_headers(&self, side: Side, headers: &Headers) {
        abi::set_map(map_of(side), &headers.encode());
    }

    fn add_header(&self, side: Side, name: &str, value: &[u8]) {
        abi::add_to_map(map_of(side), name, value);
    }

    fn set_header(&self, side: Side, name: &str, value: &[u8]) {
        abi::replace_in_map(map_of(side), name, value);
    }

    fn remove_header(&self, side: Side, name: &str) {
        abi::remove_from_map(map_of(side), name);
    }

    fn body_chunk(&self, length: usize) -> Vec<u8> {
        abi::buffer(Buffer::ResponseBody, length)
    }

    fn replace_body_chunk(&self, length: usize, chunk: &[u8]) {
        abi::set_buffer(Buffer::ResponseBody, length, chunk);
    }

    fn resume(&self, side: Side) {
        abi::proxy_continue_stream((side == Side::Response).into());
    }

    fn reply(&self, status: u16, fields: &[u8], body: &[u8]) {
        abi::reply(status, fields, body);
    }

    fn call(
        &self,
        cluster: &[u8],
        headers: &Headers,
        body: &[u8],
        timeout: Millis,
    ) -> Option<CallId> {
        abi::call(
            cluster,
            &headers.encode(),
            body,
            timeout.try_into().unwrap_or(u32::MAX),
        )
    }

    fn open_queue(&self) -> Option<Queue> {
        queues::open()
    }

    fn close_queue(&self, queue: Queue) {
        queues::close(queue);
    }

    fn wake(&self, queue: Queue, key: u64) {
        abi::enqueue(queue, &key.to_le_bytes());
    }

    fn define_metric(&self, kind: Kind, name: &str) -> u32 {
        let define = || abi::define_metric((kind == Kind::Gauge).into(), name);
        METRICS.with_borrow_mut(|metrics| *metrics.entry(name.to_owned()).or_insert_with(define))
    }

    fn add_to_counter(&self, metric: u32, amount: u64) {
        abi::proxy_increment_metric(metric, amount.try_into().unwrap_or(i64::MAX));
    }

    fn set_gauge(&self, metric: u32, value: u64) {
        abi::proxy_record_metric(metric, value);
    }
}

/// Sends the `log` crate's records to Envoy's log.
pub struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        // Envoy counts up from trace, and the crate down from it.
        abi::log(
            log::Level::Trace as u32 - record.level() as u32,
            &format!("tenure: {}", record.args()),
        );
    }

    fn flush(&self) {}
}
