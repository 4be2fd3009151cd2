//! An HTTP/2 client (cleartext, with prior knowledge).

use std::net::SocketAddr;

use bytes::Bytes;
use futures_util::future::try_join_all;
use h2::client::SendRequest;
use tokio::runtime::{Builder, Runtime};

use super::{Headers, PATIENCE, Request, Response};

/// One connection.
pub struct Http2 {
    runtime: Runtime,
    sender: SendRequest<Bytes>,
}

impl Http2 {
    pub fn open(addr: SocketAddr) -> Self {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let (sender, connection) = runtime.block_on(async {
            let stream = tokio::net::TcpStream::connect(addr).await.unwrap();
            stream.set_nodelay(true).unwrap();
            h2::client::handshake(stream).await.unwrap()
        });
        runtime.spawn(connection);
        Self { runtime, sender }
    }

    #[track_caller]
    pub fn send(&self, request: Request) -> Response {
        self.send_all([request]).remove(0)
    }

    /// Sends the requests as concurrent streams.
    #[track_caller]
    pub fn send_all(&self, requests: impl IntoIterator<Item = Request>) -> Vec<Response> {
        let exchanges = try_join_all(
            requests
                .into_iter()
                .map(|request| exchange(self.sender.clone(), request)),
        );
        let finished = self
            .runtime
            .block_on(async { tokio::time::timeout(PATIENCE, exchanges).await });
        finished
            .expect("an HTTP/2 request hung")
            .expect("an HTTP/2 stream failed")
    }

    /// Resets the stream as soon as its response has begun.
    pub fn leave_after_head(&self, request: Request) {
        let begun =
            async { tokio::time::timeout(PATIENCE, begin(self.sender.clone(), &request)).await };
        self.runtime.block_on(begun).unwrap().unwrap();
    }
}

async fn begin(
    sender: SendRequest<Bytes>,
    request: &Request,
) -> Result<http::Response<h2::RecvStream>, h2::Error> {
    let uri = format!("http://{}{}", request.value("host"), request.target);
    let mut head = http::Request::builder()
        .method(request.method.as_str())
        .uri(uri);
    for (name, value) in request.headers.0.iter().filter(|(name, _)| name != "host") {
        head = head.header(name, value.as_slice());
    }
    let (reply, mut upload) = sender
        .ready()
        .await?
        .send_request(head.body(()).unwrap(), request.body.is_empty())?;
    if !request.body.is_empty() {
        upload.send_data(request.body.clone().into(), true)?;
    }
    reply.await
}

async fn exchange(sender: SendRequest<Bytes>, request: Request) -> Result<Response, h2::Error> {
    let (head, mut stream) = begin(sender, &request).await?.into_parts();
    let mut body = Vec::new();
    while let Some(data) = stream.data().await.transpose()? {
        stream.flow_control().release_capacity(data.len())?;
        body.extend_from_slice(&data);
    }
    Ok(Response {
        asked: format!("{} {} (HTTP/2)", request.method, request.target),
        interim: Vec::new(),
        status: head.status.as_u16(),
        headers: to_headers(&head.headers),
        body,
        trailers: to_headers(&stream.trailers().await?.unwrap_or_default()),
    })
}

fn to_headers(map: &http::HeaderMap) -> Headers {
    Headers(
        map.iter()
            .map(|(name, value)| (name.to_string(), value.as_bytes().to_vec()))
            .collect(),
    )
}
