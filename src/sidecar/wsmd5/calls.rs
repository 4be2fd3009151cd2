//! `setMD5`, `getMD5` and `getObjectId`, over XML-RPC and over JSON.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{ConnectInfo, Path, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Json, Router};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::xmlrpc::{self, Call, Value};
use super::{Pair, Purges, Wsmd5, directory};
use crate::dedup::wire::Variant;
use crate::dedup::{Claim, Identity, fields};
use crate::http::{Headers, Url};
use crate::sidecar::access::Trusted;
use crate::sidecar::system::now;

/// The largest call from a caller that may use `setMD5`, and from any other.
const MAX_UPLOAD: usize = 16 << 20;
const MAX_CALL: usize = 16 << 10;
const MAX_URL: usize = 8 << 10;
/// Each large call is held in memory, so further ones wait.
static UPLOADS: Semaphore = Semaphore::const_new(4);

/// An XML-RPC fault's code is the HTTP status that JSON answers with.
struct Fault(StatusCode, String);

fn fault(status: StatusCode, text: impl ToString) -> Fault {
    Fault(status, text.to_string())
}

#[derive(Clone, Copy)]
struct Caller {
    is_trusted: bool,
    is_local: bool,
}

type Context = (
    State<Arc<Wsmd5>>,
    ConnectInfo<SocketAddr>,
    Extension<Trusted>,
);

/// These are open to callers without the token, who get only the digests of served directories.
pub fn routes(wsmd5: &Arc<Wsmd5>) -> Router {
    Router::new()
        .route("/RPC2", post(over_xml))
        .route("/v1/wsmd5/{method}", post(over_json))
        .with_state(wsmd5.clone())
}

async fn over_xml(context: Context, body: Body) -> Response {
    let outcome = serve(context, body, |bytes| {
        xmlrpc::read_call(bytes).map_err(|error| error.to_string())
    })
    .await;
    let document = match outcome {
        Ok(result) => xmlrpc::response(result.as_deref()),
        Err(Fault(status, text)) => xmlrpc::fault(status.as_u16().into(), &text),
    };
    ([(CONTENT_TYPE, "text/xml")], document).into_response()
}

async fn over_json(Path(method): Path<String>, context: Context, body: Body) -> Response {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Params {
        url: String,
        /// In Base64.
        object: Option<String>,
    }
    let read = |bytes: &[u8]| {
        let Params { url, object } =
            serde_json::from_slice(bytes).map_err(|error| error.to_string())?;
        let object = object
            .map(|object| BASE64_STANDARD.decode(object))
            .transpose()
            .map_err(|_| "object is not Base64")?;
        Ok(Call {
            method,
            params: object
                .map(Value::Bytes)
                .into_iter()
                .chain([Value::Text(url)])
                .collect(),
        })
    };
    match serve(context, body, read).await {
        Ok(result) => Json(json!({"result": result})).into_response(),
        Err(Fault(status, text)) => (status, Json(json!({"error": text}))).into_response(),
    }
}

async fn serve(
    context: Context,
    body: Body,
    read: impl FnOnce(&[u8]) -> Result<Call, String>,
) -> Result<Option<String>, Fault> {
    let (State(wsmd5), ConnectInfo(peer), Extension(Trusted(is_trusted))) = context;
    let caller = Caller {
        is_trusted,
        is_local: peer.ip().to_canonical().is_loopback(),
    };
    let is_small = axum::body::HttpBody::size_hint(&body)
        .upper()
        .is_some_and(|size| size <= MAX_CALL as u64);
    let may_upload = caller.is_trusted && caller.is_local && !is_small;
    let (limit, _permit) = if may_upload {
        (MAX_UPLOAD, UPLOADS.acquire().await.ok())
    } else {
        (MAX_CALL, None)
    };
    let too_large = |_| {
        fault(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the call is incomplete or larger than {limit} bytes"),
        )
    };
    let call = read(&axum::body::to_bytes(body, limit).await.map_err(too_large)?);
    let Call { method, mut params } =
        call.map_err(|problem| fault(StatusCode::BAD_REQUEST, problem))?;
    let url = match params.pop() {
        Some(Value::Text(url)) if url.len() <= MAX_URL => Url::parse(&url),
        _ => None,
    };
    match (method.as_str(), url, params.pop(), params.is_empty()) {
        ("setMD5", Some(url), Some(object), true) => {
            wsmd5.set_md5(caller, object, &url).await.map(Some)
        }
        ("getMD5", Some(url), None, _) => wsmd5.get_md5(caller, &url).await.map(Some),
        ("getObjectId", Some(url), None, _) => wsmd5.get_object_id(caller, url).await,
        ("setMD5", ..) => Err(fault(
            StatusCode::BAD_REQUEST,
            "setMD5 takes an object and an http or https URL",
        )),
        ("getMD5" | "getObjectId", ..) => Err(fault(
            StatusCode::BAD_REQUEST,
            format!("{method} takes one http or https URL"),
        )),
        _ => Err(fault(
            StatusCode::NOT_IMPLEMENTED,
            "the methods are setMD5, getMD5 and getObjectId",
        )),
    }
}

impl Caller {
    fn require_token(self) -> Result<(), Fault> {
        self.is_trusted
            .then_some(())
            .ok_or_else(|| fault(StatusCode::UNAUTHORIZED, "this needs the sidecar's token"))
    }
}

fn internal(error: impl Into<anyhow::Error>) -> Fault {
    tracing::warn!(error = format!("{:#}", error.into()), "a WSMD5 call failed");
    fault(
        StatusCode::INTERNAL_SERVER_ERROR,
        "the call failed; the sidecar's log has the cause",
    )
}

impl Wsmd5 {
    async fn set_md5(&self, caller: Caller, object: Value, url: &Url) -> Result<String, Fault> {
        caller.require_token()?;
        if !caller.is_local {
            return Err(fault(
                StatusCode::FORBIDDEN,
                "setMD5 is for callers on the same machine",
            ));
        }
        let (learnt, disk) = (now(), self.disk.clone());
        let keep = move || {
            let object = match object {
                Value::Text(text) => text.into_bytes(),
                Value::Bytes(bytes) => bytes,
            };
            match disk.and_then(|disk| disk.begin(object.len() as u64)) {
                Some(mut file) => file.write(&object).and_then(|()| file.finish()),
                None => Ok(Identity::of(&object)),
            }
        };
        let identity = spawn_blocking(keep)
            .await
            .map_err(internal)?
            .map_err(internal)?;
        self.record_until(url, Variant::default(), identity, learnt, None)
            .await
            .map_err(internal)?;
        Ok(identity.md5.to_base64())
    }

    async fn get_md5(&self, caller: Caller, url: &Url) -> Result<String, Fault> {
        if let Some(path) = directory::file_of(&self.settings.directories, url) {
            return Ok(directory::identity(&self.table, path)
                .await
                .map_err(internal)?
                .md5
                .to_base64());
        }
        let known = if caller.is_trusted {
            self.unexpired(url).await.and_then(|claim| claim.md5)
        } else {
            None
        };
        known
            .map(|md5| md5.to_base64())
            .ok_or_else(|| fault(StatusCode::NOT_FOUND, "no MD5 is known for that URL"))
    }

    async fn get_object_id(
        self: Arc<Self>,
        caller: Caller,
        url: Url,
    ) -> Result<Option<String>, Fault> {
        caller.require_token()?;
        let find = async {
            let claim = match self.unexpired(&url).await {
                Some(claim) => claim,
                None => {
                    let (asked, head) = (
                        now(),
                        self.asker
                            .head(&url, &Headers::new())
                            .await
                            .filter(fields::is_plain_file)?,
                    );
                    self.clone()
                        .learn(
                            url.clone(),
                            Variant::default(),
                            head,
                            Purges::default(),
                            asked,
                        )
                        .await?
                }
            };
            self.resolve(&url, Variant::default(), claim, self.settings.trust_md5)
                .await
        };
        Ok(find.await.map(|sha256| format!("sha256:{sha256}")))
    }

    async fn unexpired(&self, url: &Url) -> Option<Claim> {
        self.table
            .get::<Pair>(Pair::name(url, Variant::default()))
            .await
            .filter(|pair| now() < pair.expires)
            .map(|pair| pair.claim)
    }
}
