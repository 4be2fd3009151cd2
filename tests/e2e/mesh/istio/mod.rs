//! `examples/istio` under istiod and pilot-agent, with no cluster and no iptables.

mod gateway;
mod istiod;
mod kubernetes;
mod pod;
mod policies;
mod sidecars;
