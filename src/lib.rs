//! Tenure, an HTTP cache for Envoy and Istio.

pub mod time;
