//! One adapter for each way that Envoy can load the filter. Every workaround for a host is in its adapter.

mod wasm;
