//! Tests of the built filter in real Envoy. `make test` provides both; `harness` shows how to write one.

pub mod harness;

mod authority_load;
mod budget;
mod cases;
mod collapsing;
mod conformance;
mod crawl;
mod credentials;
mod differential;
mod disk;
mod fleet;
mod history;
mod hits;
mod invalidation;
mod isolation;
mod late_bodies;
mod leases;
mod limits;
mod mirrors;
mod operators;
mod plain_envoy;
mod protocols;
mod purging;
mod ranges;
mod retention;
mod revoking;
mod routing;
mod rules;
mod separation;
mod soak;
mod stale;
mod storing;
mod tier;
mod upgrade;
mod validation;
mod wsmd5;
