//! Clients' requests that Envoy has routed here on the filter's order: bodies stream from the disk,
//! or from a mirror to both the client and the disk.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE,
};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::object::{self, Reader};
use super::{Disk, NewBody};
use crate::consistency::FieldKey;
use crate::dedup::fields;
use crate::dedup::wire::{DISK_FIELD, OnDisk, Order, Task, Variant};
use crate::http::directives::ResponseDirectives;
use crate::http::fields::end_to_end;
use crate::http::range::{self, Selection};
use crate::http::{Headers, Url};
use crate::sidecar::system::now;
use crate::sidecar::wsmd5::Wsmd5;
use crate::sidecar::wsmd5::mirror::{to_header_map, to_headers};
use crate::time::Millis;

/// Further bodies are relayed without being kept.
const MAX_DOWNLOADS: usize = 64;
/// How many chunks may wait for the client, and for the disk.
const QUEUE: usize = 8;

pub struct Transfers {
    wsmd5: Arc<Wsmd5>,
    key: FieldKey,
    downloading: Mutex<HashSet<(Url, Variant)>>,
}

/// The right to download one variant of a URL to the disk.
struct Turn(Arc<Transfers>, (Url, Variant));

impl Drop for Turn {
    fn drop(&mut self) {
        self.0
            .downloading
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .remove(&self.1);
    }
}

/// An order is its own credential, and its request has the client's path and Authorization.
pub async fn intercept(
    State(transfers): State<Arc<Transfers>>,
    request: Request,
    next: Next,
) -> Response {
    let Some(field) = request.headers().get(DISK_FIELD) else {
        return next.run(request).await;
    };
    let (key, field) = (&transfers.key, field.as_bytes());
    // A filter of the first release sends no variant.
    let order = key
        .open::<(Order, Variant)>(DISK_FIELD, field)
        .or_else(|| Some((key.open(DISK_FIELD, field)?, Variant::default())))
        .filter(|(order, _)| now() < order.expires);
    let (method, fields) = (request.method().clone(), request.into_parts().0.headers);
    match (
        order.map(|(order, variant)| (order.task, variant)),
        &transfers.wsmd5.disk,
    ) {
        (Some((Task::Send(body), _)), Some(disk)) => send(disk, body, &method, &fields),
        (Some((Task::Keep(url), variant)), Some(_)) => transfers.relay(url, variant, &fields).await,
        _ => (StatusCode::FORBIDDEN, "the order is not valid here\n").into_response(),
    }
}

fn send(disk: &Arc<Disk>, body: OnDisk, method: &Method, request: &HeaderMap) -> Response {
    let Some(reader) = disk.open_body(body) else {
        return (
            StatusCode::SERVICE_UNAVAILABLE,
            [("retry-after", "0")],
            "the body has just left the disk\n",
        )
            .into_response();
    };
    let asked = request.get(RANGE).filter(|_| method == Method::GET);
    let (status, part, content_range) =
        match asked.map(|field| range::select(field.as_bytes(), body.size)) {
            Some(Selection::Unsatisfiable) => (
                StatusCode::RANGE_NOT_SATISFIABLE,
                0..0,
                Some(format!("bytes */{}", body.size)),
            ),
            Some(Selection::Parts(parts)) if parts.len() == 1 => (
                StatusCode::PARTIAL_CONTENT,
                parts[0].clone(),
                Some(range::content_range(&parts[0], body.size)),
            ),
            _ => (StatusCode::OK, 0..body.size, None),
        };
    let length = [
        (CONTENT_LENGTH, (part.end - part.start).to_string()),
        (ACCEPT_RANGES, "bytes".into()),
    ];
    let content = if method == Method::GET {
        blocks(disk.clone(), reader, part)
    } else {
        Body::empty()
    };
    (
        status,
        length,
        [(DISK_FIELD, "sent")],
        content_range.map(|range| [(CONTENT_RANGE, range)]),
        content,
    )
        .into_response()
}

/// A damaged block ends the stream with an error, so the client sees a body cut short.
fn blocks(disk: Arc<Disk>, reader: Reader, part: Range<u64>) -> Body {
    let reader = Arc::new(reader);
    let read = move |range| {
        let (disk, reader) = (disk.clone(), reader.clone());
        spawn_blocking(move || {
            reader.read(range).inspect_err(|error| {
                disk.note_failure(
                    OnDisk {
                        sha256: reader.sha256,
                        size: reader.size,
                    },
                    error,
                )
            })
        })
    };
    Body::from_stream(
        stream::iter(object::by_block(part))
            .map(read)
            .buffered(2)
            .map(|outcome| outcome?),
    )
}

impl Transfers {
    pub fn new(wsmd5: Arc<Wsmd5>, key: FieldKey) -> Arc<Self> {
        Arc::new(Self {
            wsmd5,
            key,
            downloading: Mutex::default(),
        })
    }

    fn take_turn(self: &Arc<Self>, url: &Url, variant: Variant) -> Option<Turn> {
        let name = (url.clone(), variant);
        let mut downloading = self
            .downloading
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        (downloading.len() < MAX_DOWNLOADS && downloading.insert(name.clone()))
            .then(|| Turn(self.clone(), name))
    }

    async fn relay(self: &Arc<Self>, url: Url, variant: Variant, fields: &HeaderMap) -> Response {
        let mut fields = to_header_map(&end_to_end(&to_headers(StatusCode::OK, fields)));
        fields.remove(DISK_FIELD);
        let asked = now();
        let Some(response) = self
            .wsmd5
            .asker
            .send(Method::GET, &url, fields.clone())
            .await
        else {
            return (
                StatusCode::BAD_GATEWAY,
                [(DISK_FIELD, "relayed")],
                "cannot reach the mirror\n",
            )
                .into_response();
        };
        let (status, head) = (
            response.status(),
            to_headers(response.status(), response.headers()),
        );
        let mut sent = to_header_map(&end_to_end(&head));
        let download = Download::begin(self.take_turn(&url, variant), &head, asked);
        sent.insert(
            DISK_FIELD,
            HeaderValue::from_static(if download.is_some() {
                "keeping"
            } else {
                "relayed"
            }),
        );
        let Some(download) = download else {
            if status == StatusCode::PARTIAL_CONTENT {
                [RANGE, IF_RANGE, IF_NONE_MATCH, IF_MODIFIED_SINCE]
                    .into_iter()
                    .for_each(|name| drop(fields.remove(name)));
                self.take_turn(&url, variant)
                    .map(|turn| tokio::spawn(fetch_whole(turn, fields)));
            }
            return (status, sent, Body::from_stream(response.bytes_stream())).into_response();
        };
        let (to_client, mut chunks) = mpsc::channel(QUEUE);
        tokio::spawn(download.run(response, Some(to_client)));
        (
            status,
            sent,
            Body::from_stream(stream::poll_fn(move |context| chunks.poll_recv(context))),
        )
            .into_response()
    }
}

async fn fetch_whole(turn: Turn, fields: HeaderMap) -> Option<()> {
    let (asked, response) = (
        now(),
        turn.0
            .wsmd5
            .asker
            .send(Method::GET, &turn.1.0, fields)
            .await?,
    );
    Download::begin(
        Some(turn),
        &to_headers(response.status(), response.headers()),
        asked,
    )?
    .run(response, None)
    .await;
    Some(())
}

struct Download {
    turn: Turn,
    file: NewBody,
    size: u64,
    head: Headers,
    asked: Millis,
}

impl Download {
    fn begin(turn: Option<Turn>, head: &Headers, asked: Millis) -> Option<Self> {
        let (turn, directives) = (turn?, ResponseDirectives::of(head));
        let (size, is_whole) = match range::carried(head).filter(|_| head.status() == Some(206)) {
            Some((part, size)) => (size, part == (0..size)),
            None => (head.number("content-length")?, true),
        };
        let mut head = head.clone();
        if head.status() == Some(206) {
            head.set(":status", "200");
        }
        let is_keepable =
            is_whole && fields::is_plain_file(&head) && !directives.private && !directives.no_store;
        let file = turn
            .0
            .wsmd5
            .disk
            .as_ref()
            .filter(|_| is_keepable)?
            .begin(size)?;
        Some(Self {
            turn,
            file,
            size,
            head,
            asked,
        })
    }

    /// If the disk fails the client still gets its body, and if the client leaves nothing is kept.
    async fn run(
        self,
        mut response: reqwest::Response,
        client: Option<mpsc::Sender<io::Result<Bytes>>>,
    ) {
        let Self {
            turn,
            mut file,
            size,
            head,
            asked,
        } = self;
        let (to_disk, mut chunks) = mpsc::channel::<Bytes>(QUEUE);
        let writing = spawn_blocking(move || {
            std::iter::from_fn(|| chunks.blocking_recv())
                .try_for_each(|chunk| file.write(&chunk))?;
            file.finish()
        });
        let pass_on = async |chunk| match &client {
            Some(client) => client.send(chunk).await.is_ok(),
            None => true,
        };
        let mut received = 0;
        let last = loop {
            let chunk = match response.chunk().await {
                Ok(Some(chunk)) => chunk,
                Ok(None) => break Err(io::ErrorKind::UnexpectedEof.into()),
                Err(error) => break Err(io::Error::other(error)),
            };
            received += chunk.len() as u64;
            let _the_disk_may_have_failed = to_disk.send(chunk.clone()).await;
            if received >= size {
                break Ok(chunk);
            }
            if !pass_on(Ok(chunk)).await {
                return;
            }
        };
        drop(to_disk);
        // The last chunk waits for this, so that the client's next request finds the body.
        let Turn(transfers, (url, variant)) = &turn;
        let keep = async {
            let (identity, directives) = (writing.await??, ResponseDirectives::of(&head));
            match fields::version(&head) {
                Some(version) => {
                    transfers
                        .wsmd5
                        .record_body(url, *variant, identity, Some(version), asked)
                        .await
                }
                None => {
                    let stated = if directives.no_cache {
                        Some(0)
                    } else {
                        directives.s_maxage.or(directives.max_age)
                    };
                    transfers
                        .wsmd5
                        .record_until(url, *variant, identity, asked, stated)
                        .await
                }
            }
        };
        if let Err(error) = keep.await {
            tracing::warn!(
                mirror = url.host,
                path = url.path(),
                error = format!("{error:#}"),
                "a download was not kept"
            );
        }
        drop(turn);
        pass_on(last).await;
    }
}
