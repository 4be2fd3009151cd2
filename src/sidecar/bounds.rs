//! How much memory and time the sidecar gives to calls.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody, to_bytes};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::message::Unavailable;

const MAX_BODY: usize = 1 << 20;
/// Calls and answers up to this size are bounded by the number of connections, and never refused.
const SMALL: usize = 16 << 10;
/// What all larger ones may take together.
const MAX_UNDER_WAY: usize = 64 << 20;
/// The longest time from a request's head to its response's head.
const MAX_HANDLING: Duration = Duration::from_secs(300);

const FULL: Unavailable = Unavailable("too many large messages are under way; try again");

#[derive(Clone)]
pub struct Room(Arc<Semaphore>);

/// A message that gives its room back when it has been dealt with.
#[derive(Default)]
struct Held {
    bytes: Vec<u8>,
    room: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Room {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_UNDER_WAY)))
    }

    /// Makes `held` as large as `length` needs.
    fn take(
        &self,
        held: &mut Option<OwnedSemaphorePermit>,
        length: usize,
    ) -> Result<(), Unavailable> {
        let more =
            length.saturating_sub(held.as_ref().map_or(0, OwnedSemaphorePermit::num_permits));
        if length > SMALL {
            let more = u32::try_from(more).map_err(|_| FULL)?;
            let taken = self
                .0
                .clone()
                .try_acquire_many_owned(more)
                .map_err(|_| FULL)?;
            match held {
                Some(held) => held.merge(taken),
                None => *held = Some(taken),
            }
        }
        Ok(())
    }

    /// A call that announces its length is refused before any of it is read.
    async fn read(&self, body: Body) -> Result<Held, Response> {
        let (mut length, mut held) = (body.size_hint().lower() as usize, Held::default());
        let mut chunks = body.into_data_stream();
        let mut chunk = Bytes::new();
        loop {
            length = length.max(held.bytes.len() + chunk.len());
            if length > MAX_BODY {
                return Err((
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "a call may have at most 1 MiB\n",
                )
                    .into_response());
            }
            self.take(&mut held.room, length)
                .map_err(IntoResponse::into_response)?;
            held.bytes.reserve_exact(length - held.bytes.len());
            held.bytes.extend_from_slice(&chunk);
            chunk = match chunks.next().await {
                Some(Ok(chunk)) => chunk,
                Some(Err(_)) => {
                    return Err(
                        (StatusCode::BAD_REQUEST, "the call is incomplete\n").into_response()
                    );
                }
                None => return Ok(held),
            };
        }
    }

    /// A caller that does not read its answer keeps it in memory.
    async fn hold(&self, response: Response) -> Result<Response, Unavailable> {
        let (length, mut room) = (response.body().size_hint().lower() as usize, None);
        self.take(&mut room, length)?;
        if room.is_none() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let bytes = to_bytes(body, length).await.map_err(|_| FULL)?.into();
        Ok(Response::from_parts(
            head,
            Bytes::from_owner(Held { bytes, room }).into(),
        ))
    }
}

/// Reads a whole call before its route sees it.
pub async fn in_memory(
    State(room): State<Room>,
    request: Request,
    next: Next,
) -> Result<Response, Response> {
    let (head, body) = request.into_parts();
    let Held { bytes, room: taken } = room.read(body).await?;
    let response = next.run(Request::from_parts(head, bytes.into())).await;
    drop(taken);
    room.hold(response)
        .await
        .map_err(IntoResponse::into_response)
}

pub async fn in_time(request: Request, next: Next) -> Response {
    tokio::time::timeout(MAX_HANDLING, next.run(request))
        .await
        .unwrap_or_else(|_| StatusCode::REQUEST_TIMEOUT.into_response())
}
