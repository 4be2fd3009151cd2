//! Accepts connections within bounds, and drains them at shutdown.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

/// Unless the settings say otherwise.
pub const MAX_CONNECTIONS: u32 = 16_384;
const REFUSAL: &str = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 32\r\n\r\n\
    the sidecar has max_connections\n";
/// Also bounds a request's head.
const MAX_BUFFER: usize = 64 << 10;
/// How long a connection may idle or take over a request's head.
const MAX_IDLE: Duration = Duration::from_secs(120);
/// How long requests under way may take once shutdown has begun.
const MAX_DRAIN: Duration = Duration::from_secs(10);
/// The pause after a failed accept, which mostly means that descriptors ran out.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

pub(super) async fn serve(
    listener: TcpListener,
    routes: Router,
    max_connections: u32,
    shutdown: CancellationToken,
) {
    let room = Arc::new(Semaphore::new(max_connections as usize));
    let accepting = async {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let Ok(place) = room.clone().try_acquire_owned() else {
                        // A new socket takes these few bytes without waiting.
                        let _ = stream
                            .into_std()
                            .and_then(|mut stream| stream.write(REFUSAL.as_bytes()));
                        continue;
                    };
                    let connection = converse(stream, peer, routes.clone(), shutdown.clone());
                    tokio::spawn(async move {
                        connection.await;
                        drop(place);
                    });
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    };
    shutdown.run_until_cancelled(accepting).await;
    drop(listener);
    let drained = tokio::time::timeout(MAX_DRAIN, room.acquire_many(max_connections)).await;
    if drained.is_err() {
        tracing::warn!("shutting down with requests still under way");
    }
}

async fn converse(
    stream: TcpStream,
    peer: SocketAddr,
    routes: Router,
    shutdown: CancellationToken,
) {
    // A write's latency is a chain of small messages, each of which Nagle's algorithm could delay.
    let _ = stream.set_nodelay(true);
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(|mut request| {
        request.extensions_mut().insert(ConnectInfo(peer));
        routes.call(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(MAX_IDLE)
        .max_buf_size(MAX_BUFFER)
        .serve_connection(TokioIo::new(stream), service);
    tokio::pin!(connection);
    let outcome = match shutdown.run_until_cancelled(connection.as_mut()).await {
        Some(outcome) => outcome,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = outcome {
        tracing::debug!(%peer, %error, "connection ended");
    }
}
