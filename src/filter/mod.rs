//! The proxy-wasm adapter: the functions that Envoy calls, each handed on to a [`Filter`].
//!
//! One VM serves every filter on its thread that has this module, each with a root context of its own.

#![allow(unsafe_code)]

mod abi;
mod envoy;
mod queues;

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use self::abi::{Buffer, Map};
use self::envoy::{Envoy, Logger};
use crate::cache::{self, Filter, Flow, Reply, TICK};
use crate::config::Settings;
use crate::http::Headers;

#[derive(Default)]
struct Vm {
    /// Each with its root context, oldest first.
    workers: Vec<(u32, Box<dyn Filter>)>,
    /// The root context of each stream, unless that is the oldest. Mostly there is no other.
    roots: FxHashMap<u32, u32>,
}

impl Vm {
    fn worker(&mut self, root: u32) -> Option<&mut dyn Filter> {
        let (_, worker) = self.workers.iter_mut().find(|(id, _)| *id == root)?;
        Some(worker.as_mut())
    }

    fn worker_of(&mut self, stream: u32) -> Option<&mut dyn Filter> {
        match self.roots.get(&stream) {
            Some(&root) => self.worker(root),
            None => Some(self.workers.first_mut()?.1.as_mut()),
        }
    }
}

thread_local! {
    static VM: RefCell<Vm> = RefCell::default();
}

/// Envoy puts off whatever would re-enter the VM until the call in progress has returned.
fn with_vm<T>(event: impl FnOnce(&mut Vm) -> Option<T>) -> Option<T> {
    VM.with(|vm| event(&mut *vm.try_borrow_mut().ok()?))
}

fn with_root<T>(root: u32, event: impl FnOnce(&mut dyn Filter) -> T) -> Option<T> {
    with_vm(|vm| vm.worker(root).map(event))
}

fn with_stream<T>(stream: u32, event: impl FnOnce(&mut dyn Filter) -> T) -> Option<T> {
    with_vm(|vm| vm.worker_of(stream).map(event))
}

/// Anything but `CONTINUE` holds back the headers and whatever follows them.
const CONTINUE: u32 = 0;

/// Envoy gives no queue this number. A filter opens its own when it first needs one.
const NO_QUEUE: u32 = 0;

fn action(flow: Option<Flow>) -> u32 {
    (flow == Some(Flow::Stop)).into()
}

fn variable(name: &str) -> Option<String> {
    let environment = abi::environment();
    let mut assignments = environment
        .split(|&byte| byte == 0)
        .filter_map(|text| str::from_utf8(text).ok());
    assignments
        .find_map(|assignment| Some(assignment.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
}

fn configure(json: &[u8]) -> Result<Box<dyn Filter>, String> {
    let mut settings = Settings::parse(json).map_err(|error| error.to_string())?;
    settings
        .read_secrets(&variable)
        .map_err(|error| error.to_string())?;
    let mut store_name = settings
        .name
        .clone()
        .map_or_else(|| abi::property(b"plugin_name"), String::into_bytes);
    store_name.extend(
        cache::tier_secret(&settings)
            .into_iter()
            .flat_map(u128::to_le_bytes),
    );
    cache::start(Envoy::new(&store_name), settings, NO_QUEUE).map_err(|error| error.to_string())
}

#[unsafe(no_mangle)]
extern "C" fn proxy_abi_version_0_2_1() {}

#[unsafe(no_mangle)]
extern "C" fn _initialize() {
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(log::LevelFilter::Debug);
    }
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_context_create(context: u32, root: u32) {
    with_vm(|vm| {
        let is_implied = root == 0
            || vm
                .workers
                .first()
                .is_some_and(|(oldest, _)| *oldest == root);
        (!is_implied).then(|| vm.roots.insert(context, root))
    });
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_configure(root: u32, length: usize) -> u32 {
    let json = if length == 0 {
        Vec::new()
    } else {
        abi::buffer(Buffer::PluginConfiguration, length)
    };
    let worker =
        configure(&json).inspect_err(|error| log::error!("the settings are refused: {error}"));
    let configured = worker.map(|worker| {
        with_vm(|vm| {
            match vm.workers.iter_mut().find(|(id, _)| *id == root) {
                Some((_, earlier)) => *earlier = worker,
                None => vm.workers.push((root, worker)),
            }
            Some(())
        });
        abi::proxy_set_tick_period_milliseconds(TICK as u32);
    });
    configured.is_ok().into()
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_request_headers(stream: u32, _count: usize, is_last: u32) -> u32 {
    action(with_stream(stream, |worker| {
        worker.on_request_headers(stream, is_last == 0)
    }))
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_response_headers(stream: u32, count: usize, is_last: u32) -> u32 {
    action(with_stream(stream, |worker| {
        worker.on_response_headers(stream, count, is_last == 0)
    }))
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_response_body(stream: u32, length: usize, is_last: u32) -> u32 {
    with_stream(stream, |worker| {
        worker.on_response_body(stream, length, is_last != 0)
    });
    CONTINUE
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_response_trailers(stream: u32, _count: usize) -> u32 {
    with_stream(stream, |worker| worker.on_response_trailers(stream));
    CONTINUE
}

/// The only time after a request has left at which its headers can be read.
#[unsafe(no_mangle)]
extern "C" fn proxy_on_log(stream: u32) {
    with_stream(stream, |worker| worker.on_stream_end(stream));
}

/// A stream that Envoy replaces, as for an internal redirect, is deleted without being logged.
#[unsafe(no_mangle)]
extern "C" fn proxy_on_delete(context: u32) {
    with_vm(|vm| {
        if let Some(worker) = vm.worker_of(context) {
            worker.on_stream_end(context);
        }
        if vm.worker(context).is_some() {
            // Envoy would go on waking for a deleted root's timer.
            abi::proxy_set_tick_period_milliseconds(0);
            vm.workers.retain(|(root, _)| *root != context);
        }
        vm.roots.remove(&context)
    });
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_tick(root: u32) {
    with_root(root, |worker| worker.on_tick());
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_queue_ready(root: u32, queue: u32) {
    // One message at a time: Envoy calls this once for each.
    if let Some(key) = abi::dequeue(queue).and_then(|message| message.try_into().ok()) {
        with_root(root, |worker| worker.on_wake(u64::from_le_bytes(key)));
    }
}

#[unsafe(no_mangle)]
extern "C" fn proxy_on_http_call_response(
    root: u32,
    call: u32,
    fields: usize,
    length: usize,
    trailers: usize,
) {
    let reply = (fields > 0).then(|| Reply {
        headers: Headers::decode(abi::map(Map::Call)).unwrap_or_default(),
        body: if length == 0 {
            Vec::new()
        } else {
            abi::buffer(Buffer::CallBody, length)
        },
        has_trailers: trailers > 0,
    });
    with_root(root, |worker| worker.on_call_reply(call, reply));
}
