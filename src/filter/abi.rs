//! The proxy-wasm 0.2.1 and WASI functions that the filter imports, behind safe wrappers.
//!
//! The filter speaks the ABI itself because the SDK decodes each header into two new strings, panics
//! on bytes that are not UTF-8 and on most host errors, and exports every callback. Envoy skips a
//! callback that is not exported.

use std::ptr::null_mut;

const OK: u32 = 0;

/// Whose headers.
#[derive(Clone, Copy)]
pub enum Map {
    Request = 0,
    Response = 2,
    Call = 6,
}

#[derive(Clone, Copy)]
pub enum Buffer {
    ResponseBody = 1,
    CallBody = 4,
    PluginConfiguration = 7,
}

#[link(wasm_import_module = "env")]
unsafe extern "C" {
    fn proxy_log(level: u32, text: *const u8, len: usize) -> u32;
    fn proxy_get_current_time_nanoseconds(time: *mut u64) -> u32;
    fn proxy_get_property(
        path: *const u8,
        len: usize,
        out: *mut *mut u8,
        out_len: *mut usize,
    ) -> u32;
    fn proxy_get_buffer_bytes(
        buffer: u32,
        start: usize,
        max: usize,
        out: *mut *mut u8,
        out_len: *mut usize,
    ) -> u32;
    fn proxy_set_buffer_bytes(
        buffer: u32,
        start: usize,
        replaced: usize,
        value: *const u8,
        len: usize,
    ) -> u32;
    fn proxy_get_header_map_pairs(map: u32, out: *mut *mut u8, out_len: *mut usize) -> u32;
    fn proxy_set_header_map_pairs(map: u32, pairs: *const u8, len: usize) -> u32;
    fn proxy_add_header_map_value(
        map: u32,
        name: *const u8,
        len: usize,
        value: *const u8,
        value_len: usize,
    ) -> u32;
    fn proxy_replace_header_map_value(
        map: u32,
        name: *const u8,
        len: usize,
        value: *const u8,
        value_len: usize,
    ) -> u32;
    fn proxy_remove_header_map_value(map: u32, name: *const u8, len: usize) -> u32;
    fn proxy_get_shared_data(
        key: *const u8,
        len: usize,
        out: *mut *mut u8,
        out_len: *mut usize,
        cas: *mut u32,
    ) -> u32;
    fn proxy_set_shared_data(
        key: *const u8,
        len: usize,
        value: *const u8,
        value_len: usize,
        cas: u32,
    ) -> u32;
    fn proxy_register_shared_queue(name: *const u8, len: usize, queue: *mut u32) -> u32;
    fn proxy_dequeue_shared_queue(queue: u32, out: *mut *mut u8, out_len: *mut usize) -> u32;
    fn proxy_enqueue_shared_queue(queue: u32, value: *const u8, len: usize) -> u32;
    fn proxy_define_metric(kind: u32, name: *const u8, len: usize, metric: *mut u32) -> u32;
    fn proxy_send_local_response(
        status: u32,
        details: *const u8,
        details_len: usize,
        body: *const u8,
        body_len: usize,
        headers: *const u8,
        headers_len: usize,
        grpc_status: i32,
    ) -> u32;
    fn proxy_http_call(
        cluster: *const u8,
        cluster_len: usize,
        headers: *const u8,
        headers_len: usize,
        body: *const u8,
        body_len: usize,
        trailers: *const u8,
        trailers_len: usize,
        timeout_ms: u32,
        call: *mut u32,
    ) -> u32;
    pub safe fn proxy_set_tick_period_milliseconds(period: u32) -> u32;
    pub safe fn proxy_continue_stream(side: u32) -> u32;
    pub safe fn proxy_increment_metric(metric: u32, amount: i64) -> u32;
    pub safe fn proxy_record_metric(metric: u32, value: u64) -> u32;
    safe fn proxy_set_effective_context(context: u32) -> u32;
}

#[link(wasm_import_module = "wasi_snapshot_preview1")]
unsafe extern "C" {
    fn random_get(out: *mut u8, len: usize) -> u32;
    fn clock_time_get(clock: u32, precision: u64, time: *mut u64) -> u32;
    fn environ_sizes_get(count: *mut usize, bytes: *mut usize) -> u32;
    fn environ_get(pointers: *mut *mut u8, text: *mut u8) -> u32;
}

/// The host calls this for room to return bytes in. [`returned`] takes the room back.
#[unsafe(no_mangle)]
extern "C" fn proxy_on_memory_allocate(size: usize) -> *mut u8 {
    Box::into_raw(Box::<[u8]>::new_uninit_slice(size)).cast()
}

/// The bytes that a host function returns through two pointers.
fn returned(call: impl FnOnce(*mut *mut u8, *mut usize) -> u32) -> Option<Vec<u8>> {
    let (mut data, mut len) = (null_mut(), 0);
    (call(&raw mut data, &raw mut len) == OK).then(|| {
        if data.is_null() {
            return Vec::new();
        }
        // SAFETY: the host got exactly `len` bytes from `proxy_on_memory_allocate`, and filled them.
        unsafe { Vec::from_raw_parts(data, len, len) }
    })
}

fn number<T: Default>(call: impl FnOnce(*mut T) -> u32) -> Option<T> {
    let mut value = T::default();
    (call(&raw mut value) == OK).then_some(value)
}

// SAFETY, for every call below: each pointer comes with the length of its own slice, or points to a
// local of the type that the host writes, and the host keeps none beyond the call.

pub fn log(level: u32, text: &str) {
    unsafe { proxy_log(level, text.as_ptr(), text.len()) };
}

pub fn wall_nanos() -> u64 {
    number(|time| unsafe { proxy_get_current_time_nanoseconds(time) }).unwrap_or_default()
}

pub fn monotonic_nanos() -> u64 {
    const MONOTONIC: u32 = 1;
    number(|time| unsafe { clock_time_get(MONOTONIC, 0, time) }).unwrap_or_default()
}

pub fn random() -> u64 {
    number(|out: *mut u64| unsafe { random_get(out.cast(), size_of::<u64>()) }).unwrap_or_default()
}

/// `NAME=value` for each variable that Envoy passes to the VM, each ended by a NUL.
pub fn environment() -> Vec<u8> {
    let (mut count, mut bytes) = (0, 0);
    unsafe { environ_sizes_get(&raw mut count, &raw mut bytes) };
    let (mut pointers, mut text) = (vec![null_mut(); count], vec![0; bytes]);
    unsafe { environ_get(pointers.as_mut_ptr(), text.as_mut_ptr()) };
    text
}

pub fn focus(context: u32) -> bool {
    proxy_set_effective_context(context) == OK
}

/// The parts of `path` are separated by NUL.
pub fn property(path: &[u8]) -> Vec<u8> {
    returned(|out, len| unsafe { proxy_get_property(path.as_ptr(), path.len(), out, len) })
        .unwrap_or_default()
}

pub fn buffer(buffer: Buffer, length: usize) -> Vec<u8> {
    returned(|out, len| unsafe { proxy_get_buffer_bytes(buffer as u32, 0, length, out, len) })
        .unwrap_or_default()
}

/// Replaces the first `length` bytes.
pub fn set_buffer(buffer: Buffer, length: usize, value: &[u8]) {
    unsafe { proxy_set_buffer_bytes(buffer as u32, 0, length, value.as_ptr(), value.len()) };
}

pub fn map(map: Map) -> Vec<u8> {
    returned(|out, len| unsafe { proxy_get_header_map_pairs(map as u32, out, len) })
        .unwrap_or_default()
}

pub fn set_map(map: Map, pairs: &[u8]) {
    unsafe { proxy_set_header_map_pairs(map as u32, pairs.as_ptr(), pairs.len()) };
}

pub fn add_to_map(map: Map, name: &str, value: &[u8]) {
    unsafe {
        proxy_add_header_map_value(
            map as u32,
            name.as_ptr(),
            name.len(),
            value.as_ptr(),
            value.len(),
        )
    };
}

pub fn replace_in_map(map: Map, name: &str, value: &[u8]) {
    unsafe {
        proxy_replace_header_map_value(
            map as u32,
            name.as_ptr(),
            name.len(),
            value.as_ptr(),
            value.len(),
        )
    };
}

pub fn remove_from_map(map: Map, name: &str) {
    unsafe { proxy_remove_header_map_value(map as u32, name.as_ptr(), name.len()) };
}

pub fn shared(key: &[u8]) -> Option<(Vec<u8>, u32)> {
    let mut cas = 0;
    let value = returned(|out, len| unsafe {
        proxy_get_shared_data(key.as_ptr(), key.len(), out, len, &raw mut cas)
    });
    Some((value?, cas))
}

/// A `cas` of 0 writes unconditionally.
pub fn set_shared(key: &[u8], value: &[u8], cas: u32) -> bool {
    unsafe {
        proxy_set_shared_data(key.as_ptr(), key.len(), value.as_ptr(), value.len(), cas) == OK
    }
}

pub fn register_queue(name: &str) -> Option<u32> {
    number(|queue| unsafe { proxy_register_shared_queue(name.as_ptr(), name.len(), queue) })
}

pub fn dequeue(queue: u32) -> Option<Vec<u8>> {
    returned(|out, len| unsafe { proxy_dequeue_shared_queue(queue, out, len) })
}

pub fn enqueue(queue: u32, value: &[u8]) {
    unsafe { proxy_enqueue_shared_queue(queue, value.as_ptr(), value.len()) };
}

pub fn define_metric(kind: u32, name: &str) -> u32 {
    number(|metric| unsafe { proxy_define_metric(kind, name.as_ptr(), name.len(), metric) })
        .unwrap_or_default()
}

pub fn reply(status: u16, headers: &[u8], body: &[u8]) {
    /// `%RESPONSE_CODE_DETAILS%` in access logs.
    const DETAILS: &str = "tenure";
    const NOT_GRPC: i32 = -1;
    let (details, details_len) = (DETAILS.as_ptr(), DETAILS.len());
    let (body, body_len) = (body.as_ptr(), body.len());
    unsafe {
        proxy_send_local_response(
            status.into(),
            details,
            details_len,
            body,
            body_len,
            headers.as_ptr(),
            headers.len(),
            NOT_GRPC,
        )
    };
}

pub fn call(cluster: &[u8], headers: &[u8], body: &[u8], timeout_ms: u32) -> Option<u32> {
    let no_trailers = [0u8; 4];
    number(|call| unsafe {
        proxy_http_call(
            cluster.as_ptr(),
            cluster.len(),
            headers.as_ptr(),
            headers.len(),
            body.as_ptr(),
            body.len(),
            no_trailers.as_ptr(),
            no_trailers.len(),
            timeout_ms,
            call,
        )
    })
}
