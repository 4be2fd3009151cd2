//! Loopback ports that no other test can take.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpSocket;

/// A reserved port. It refuses connections until a server binds it, and again after that server has gone.
///
/// Linux gives a bound port to nobody who asks for "any port", yet lets a server that sets `SO_REUSEADDR` listen on
/// it, as Envoy, Tokio and the standard library do. Elsewhere the port is merely known to have been free.
pub struct Port {
    addr: SocketAddr,
    _reservation: Option<TcpSocket>,
}

impl Port {
    pub fn reserve() -> Self {
        Self::reserve_at((Ipv4Addr::LOCALHOST, 0).into())
    }

    /// A fixed port is free only in a network namespace of the test's own.
    pub fn reserve_at(addr: SocketAddr) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(addr).unwrap();
        Self {
            addr: socket.local_addr().unwrap(),
            _reservation: cfg!(target_os = "linux").then_some(socket),
        }
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }
}

/// The name of the cluster that [`Setup::cluster`](super::Setup::cluster) makes for `addr`, in Istio's style.
pub fn cluster_name(addr: SocketAddr) -> String {
    format!("outbound|{}||local.test", addr.port())
}
