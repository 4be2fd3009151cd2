//! Calls to the sidecar.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::host::{CallId, Host, Reply};
use crate::config::{Secret, Settings};
use crate::consistency::FieldKey;
use crate::http::Headers;
use crate::time::Millis;

/// Signs what only a holder of the sidecar's token may say.
pub fn field_key(settings: &Settings) -> FieldKey {
    let token = settings
        .sidecar
        .as_ref()
        .and_then(|sidecar| sidecar.token.as_ref());
    FieldKey::new(token.and_then(Secret::expose))
}

pub fn post(
    host: &impl Host,
    settings: &Settings,
    path: &str,
    message: &impl Serialize,
    timeout: Millis,
) -> Option<CallId> {
    let sidecar = settings.sidecar.as_ref()?;
    let mut headers = Headers::from([
        (":method", "POST"),
        (":path", path),
        (":authority", "tenure"),
        ("content-type", "application/json"),
    ]);
    if let Some(token) = sidecar.token.as_ref().and_then(Secret::expose) {
        headers.push("authorization", format!("Bearer {token}"));
    }
    let call = host.call(
        sidecar.cluster.as_bytes(),
        &headers,
        &serde_json::to_vec(message).ok()?,
        timeout,
    );
    if call.is_none() {
        log::debug!(
            "the cluster {} is unknown or has no healthy endpoint",
            sidecar.cluster
        );
    }
    call
}

/// The sidecar's answer, if it gave one.
pub fn read<T: DeserializeOwned>(reply: Option<Reply>) -> Option<T> {
    let reply = reply?;
    match reply.headers.status()? {
        200 => serde_json::from_slice(&reply.body).ok(),
        status => {
            log::debug!(
                "the sidecar answered {status}: {}",
                String::from_utf8_lossy(&reply.body).trim_end()
            );
            None
        }
    }
}
