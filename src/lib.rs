//! Tenure, an HTTP cache for Envoy and Istio.
//!
//! Modules are listed from the top layer down, and import only from those after them.

// A panic takes down the VM and every request in it, so the code that runs there has none.
#![cfg_attr(
    target_arch = "wasm32",
    deny(
        clippy::unwrap_used,
        clippy::expect_used,
        clippy::panic,
        clippy::indexing_slicing,
        clippy::string_slice,
        clippy::unreachable
    )
)]

#[cfg(not(target_arch = "wasm32"))]
pub mod cli;

mod host;

#[cfg(not(target_arch = "wasm32"))]
pub mod sidecar;
#[cfg(not(target_arch = "wasm32"))]
pub mod simulate;

pub mod cache;
mod origin_role;
mod proxy;

pub mod consistency;
pub mod dedup;
pub mod tier;

pub mod store;

pub mod http;
pub mod policy;

pub mod config;
#[cfg(not(target_arch = "wasm32"))]
pub mod random;
pub mod time;

/// Property tests run the same cases every time.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
