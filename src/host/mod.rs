//! One adapter for each way that Envoy can load the filter. Every workaround for a host is in its adapter.

#[cfg(target_arch = "wasm32")]
mod wasm;

/// The parts of the adapter that make no host call, for their tests.
#[cfg(all(test, not(target_arch = "wasm32")))]
#[allow(dead_code)]
mod wasm {
    mod evidence;
    mod restore;
    mod roster;
    mod salvage;
}
