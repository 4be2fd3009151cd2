//! Tenure, an HTTP cache for Envoy and Istio.

pub mod time;

#[cfg(not(target_arch = "wasm32"))]
pub mod cli;
#[cfg(not(target_arch = "wasm32"))]
pub mod sidecar;
#[cfg(not(target_arch = "wasm32"))]
pub mod simulate;
