//! The address of another node or a sidecar, and how Envoy is told of it.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::Deserialize;
use serde_json::{Value, json};
use url::Host;

use super::fragments::address;

/// Where another node or a sidecar listens, as `HOST:PORT`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Peer {
    host: Host,
    pub port: u16,
}

impl TryFrom<String> for Peer {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let read = |(host, port): (&str, &str)| {
            Some(Self {
                host: Host::parse(host).ok()?,
                port: port.parse().ok().filter(|&port| port != 0)?,
            })
        };
        text.rsplit_once(':')
            .and_then(read)
            .ok_or_else(|| format!("{text:?} is not HOST:PORT"))
    }
}

impl From<SocketAddr> for Peer {
    /// The way to what listens there, from the same machine.
    fn from(address: SocketAddr) -> Self {
        let host = match address.ip() {
            ip if ip.is_unspecified() => Host::Ipv4(Ipv4Addr::LOCALHOST),
            IpAddr::V4(ip) => Host::Ipv4(ip),
            IpAddr::V6(ip) => Host::Ipv6(ip),
        };
        Self {
            host,
            port: address.port(),
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl Peer {
    pub fn address(&self) -> Value {
        address(self.host.to_string().trim_matches(['[', ']']), self.port)
    }

    /// Envoy cannot bind to a name, so a node that is known by one listens on all addresses.
    pub fn listen_address(&self) -> SocketAddr {
        match &self.host {
            Host::Ipv4(ip) => (*ip, self.port).into(),
            Host::Ipv6(ip) => (*ip, self.port).into(),
            Host::Domain(name) if name == "localhost" => (Ipv4Addr::LOCALHOST, self.port).into(),
            Host::Domain(_) => (Ipv4Addr::UNSPECIFIED, self.port).into(),
        }
    }
}

/// A ring places each by its `hash_key`, so every node builds the same one whatever DNS says.
pub fn endpoints(peers: &[Peer]) -> Vec<Value> {
    let endpoint = |peer: &Peer| {
        json!({
            "endpoint": {"address": peer.address()},
            "metadata": {"filter_metadata": {"envoy.lb": {"hash_key": peer.to_string()}}},
        })
    };
    peers.iter().map(endpoint).collect()
}
