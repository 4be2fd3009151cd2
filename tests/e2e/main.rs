//! Tests of the built filter in real Envoy. `make test` provides both; `harness` shows how to write one.

pub mod harness;

mod plain_envoy;
