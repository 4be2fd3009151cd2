//! The rules of HTTP caching (RFC 9110, RFC 9111 and their extensions), as pure functions.
//!
//! Where Tenure is stricter than RFC 9111, it is so that one user's response cannot reach another:
//! - A response with Set-Cookie is not stored unless the operator says so.
//! - A request with credentials reuses only a response that is marked as shareable, even when that
//!   response was fetched anonymously.
//! - A lifetime that the origin did not state is never applied to a request with cookies or credentials.

pub mod conditional;
pub mod cookies;
pub(crate) mod credentials;
pub mod date;
pub mod directives;
pub mod fields;
pub mod freshness;
mod headers;
mod purge;
pub mod range;
mod reason;
pub(crate) mod rules;
pub(crate) mod sharing;
pub mod status;
pub mod storable;
mod syntax;
pub mod tags;
mod url;
pub mod vary;

pub use headers::Headers;
pub use purge::{Purge, Scope};
pub use reason::Reason;
pub use url::{Url, percent_decode};
