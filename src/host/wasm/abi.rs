//! The host functions for which the `proxy-wasm` crate's own will not do, behind safe wrappers.
//!
//! | Functions | Why not the crate's |
//! | --- | --- |
//! | Shared data | It takes keys as UTF-8, and the store's are bytes. |
//! | Reading headers | It panics on a name that is not UTF-8, and makes two allocations of each field. |
//! | The properties that every request reads | It builds each path anew, which costs a hit 2%. |
//! | Changing headers | It panics if the stream has lost them, as after a reset. |
//! | Replying | It takes fields as UTF-8, and cannot set the details for access logs. |
//! | The monotonic clock, randomness and the environment | They are WASI's, which it does not cover. |

#![allow(unsafe_code)]

use std::ptr::null_mut;

use proxy_wasm::types::MapType;

const OK: u32 = 0;
/// `%RESPONSE_CODE_DETAILS%` of a local reply, in access logs.
pub const DETAILS: &str = "tenure";

#[link(wasm_import_module = "env")]
unsafe extern "C" {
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
    fn proxy_get_property(
        path: *const u8,
        len: usize,
        out: *mut *mut u8,
        out_len: *mut usize,
    ) -> u32;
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
}

#[link(wasm_import_module = "wasi_snapshot_preview1")]
unsafe extern "C" {
    fn random_get(out: *mut u8, len: usize) -> u32;
    fn clock_time_get(clock: u32, precision: u64, time: *mut u64) -> u32;
    fn environ_sizes_get(count: *mut usize, bytes: *mut usize) -> u32;
    fn environ_get(pointers: *mut *mut u8, text: *mut u8) -> u32;
}

unsafe extern "C" {
    /// The crate's own entry point, in this module.
    safe fn proxy_on_vm_start(root: u32, configuration_size: usize) -> bool;
}

/// The crate gives a call's reply to the context that it last entered, and drops it if that has gone.
/// A call must outlive the stream that caused it, so this enters the root by an event that does nothing.
/// The crate panics if the root is handling an event already.
pub fn enter_root(root: u32) {
    proxy_on_vm_start(root, 0);
}

/// The build exports this in place of the crate's `proxy_on_done`. Tenure has no use for that event, and
/// Envoy saves a call into the VM for each request when it finds no such entry point.
#[unsafe(no_mangle)]
extern "C" fn __wrap_proxy_on_done() {}

/// The bytes that a host function returns through two pointers.
fn returned(call: impl FnOnce(*mut *mut u8, *mut usize) -> u32) -> Option<Vec<u8>> {
    let mut data = null_mut();
    let mut len = 0;
    if call(&raw mut data, &raw mut len) != OK {
        return None;
    }
    if data.is_null() {
        return Some(Vec::new());
    }
    // SAFETY: the host got exactly `len` bytes from the crate's allocator, and filled them.
    Some(unsafe { Vec::from_raw_parts(data, len, len) })
}

fn number(call: impl FnOnce(*mut u64) -> u32) -> u64 {
    let mut value = 0;
    call(&raw mut value);
    value
}

// SAFETY, for every call below: each pointer comes with the length of its own slice, or points to a
// local of the type that the host writes, and the host keeps none beyond the call.

pub fn monotonic_nanos() -> u64 {
    const MONOTONIC: u32 = 1;
    number(|time| unsafe { clock_time_get(MONOTONIC, 0, time) })
}

pub fn random() -> u64 {
    number(|out: *mut u64| unsafe { random_get(out.cast(), size_of::<u64>()) })
}

/// `NAME=value` for each variable that Envoy passes to the VM, each ended by a NUL.
pub fn environment() -> Vec<u8> {
    let mut count = 0;
    let mut bytes = 0;
    unsafe { environ_sizes_get(&raw mut count, &raw mut bytes) };
    let mut pointers = vec![null_mut(); count];
    let mut text = vec![0; bytes];
    unsafe { environ_get(pointers.as_mut_ptr(), text.as_mut_ptr()) };
    text
}

pub fn map(map: MapType) -> Vec<u8> {
    returned(|out, len| unsafe { proxy_get_header_map_pairs(map as u32, out, len) })
        .unwrap_or_default()
}

pub fn set_map(map: MapType, pairs: &[u8]) {
    unsafe { proxy_set_header_map_pairs(map as u32, pairs.as_ptr(), pairs.len()) };
}

pub fn add_to_map(map: MapType, name: &str, value: &[u8]) {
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

pub fn replace_in_map(map: MapType, name: &str, value: &[u8]) {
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

pub fn remove_from_map(map: MapType, name: &str) {
    unsafe { proxy_remove_header_map_value(map as u32, name.as_ptr(), name.len()) };
}

/// `path` has a NUL between its parts.
pub fn property(path: &str) -> Vec<u8> {
    returned(|out, len| unsafe { proxy_get_property(path.as_ptr(), path.len(), out, len) })
        .unwrap_or_default()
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

pub fn reply(status: u16, headers: &[u8], body: &[u8]) {
    const NOT_GRPC: i32 = -1;
    unsafe {
        proxy_send_local_response(
            status.into(),
            DETAILS.as_ptr(),
            DETAILS.len(),
            body.as_ptr(),
            body.len(),
            headers.as_ptr(),
            headers.len(),
            NOT_GRPC,
        )
    };
}
