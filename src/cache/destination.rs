//! Clusters whose endpoint each request chooses for itself (ORIGINAL_DST), as Istio's inbound,
//! headless and passthrough clusters are.
//!
//! Envoy does not tell a cluster's type, but it does tell which endpoint answered. If the request
//! named that endpoint, the response is stored as a variant for that destination alone.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use rustc_hash::FxHashSet;

use crate::http::{Headers, Reason};
use crate::proxy::{Host, Route};

/// The cache adds this to its own copy of a request, for such variants to be selected by.
pub const DESTINATION: &str = ":destination";
const MAX_FIXED: usize = 1024;

#[derive(Default)]
pub struct Destinations {
    /// Reading a request's destination costs a hit some time, so it starts with the first such variant.
    pub are_keyed: bool,
    /// Clusters that have answered from an endpoint of their own.
    fixed: FxHashSet<Vec<u8>>,
}

/// A cluster can keep the address and replace the port. On localhost that is any proxy before its application.
fn leads_to(named: SocketAddr, endpoint: SocketAddr) -> bool {
    let address = endpoint.ip().to_canonical();
    let is_localhost = [
        IpAddr::from(Ipv4Addr::LOCALHOST),
        Ipv6Addr::LOCALHOST.into(),
    ]
    .contains(&address);
    named.ip().to_canonical() == address && (named.port() == endpoint.port() || !is_localhost)
}

fn address(text: &[u8]) -> Option<SocketAddr> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub fn add_to(request: &mut Headers, host: &impl Host) {
    if !request.contains(DESTINATION) {
        let destination = host.destination().map(|address| address.to_string());
        request.push(DESTINATION, destination.unwrap_or_default());
    }
}

impl Destinations {
    pub fn is_fixed(&self, route: &Route) -> bool {
        self.fixed.contains(&route.cluster)
    }

    /// The request fields that chose the endpoint which has just answered.
    pub fn fields_naming_endpoint(
        &mut self,
        host: &impl Host,
        request: &mut Headers,
        route: &Route,
        metadata: &[u8],
    ) -> Result<Vec<String>, Reason> {
        let Some(endpoint) = host.endpoint() else {
            return Ok(Vec::new());
        };
        add_to(request, host);
        let names_it = |(name, value): &(&[u8], &[u8])| {
            (!name.starts_with(b":") || *name == DESTINATION.as_bytes())
                && address(value).is_some_and(|named| leads_to(named, endpoint))
        };
        let naming = request.iter().filter(names_it);
        let mut names: Vec<_> = naming
            .map(|(name, _)| String::from_utf8_lossy(name).into_owned())
            .collect();
        if !names.is_empty() {
            names.sort_unstable();
            self.are_keyed |= names.iter().any(|name| name == DESTINATION);
            return Ok(names);
        }
        if !metadata.is_empty() && String::from_utf8_lossy(metadata).contains(&endpoint.to_string())
        {
            return Err(Reason::Destination);
        }
        if self.fixed.len() < MAX_FIXED && !self.is_fixed(route) {
            self.fixed.insert(route.cluster.clone());
        }
        Ok(names)
    }
}
