//! JSON requests, and the refusal of one that cannot be served now.

use axum::body::Bytes;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;

/// A JSON body, whatever its Content-Type says, so that plain `curl -d` works.
pub struct Message<T>(pub T);

impl<S: Sync + Send, T: DeserializeOwned> FromRequest<S> for Message<T> {
    type Rejection = Response;

    async fn from_request(request: Request, state: &S) -> Result<Self, Response> {
        let body = Bytes::from_request(request, state)
            .await
            .map_err(IntoResponse::into_response)?;
        let refusal = |error| {
            (
                StatusCode::BAD_REQUEST,
                format!("cannot use the JSON body: {error}\n"),
            )
                .into_response()
        };
        serde_json::from_slice(&body).map(Self).map_err(refusal)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Unavailable(pub &'static str);

impl IntoResponse for Unavailable {
    fn into_response(self) -> Response {
        (StatusCode::SERVICE_UNAVAILABLE, format!("{}\n", self.0)).into_response()
    }
}
