//! The messages between the filter and the sidecar.
//!
//! On a miss in a mirror group the filter posts an [`Inquiry`] and gets an [`Offer`]. For a body that
//! is or should be on the disk, it then seals an [`Order`] into the client's request, on which Envoy
//! routes that request to the sidecar.

use serde::{Deserialize, Serialize};

use super::{Claim, Identity, Name, Sha256};
use crate::config::TrustMd5;
use crate::http::{Headers, Scope, Url};
use crate::time::Millis;

pub const INQUIRY_PATH: &str = "/v1/inquiries";
/// Takes a [`Download`].
pub const DOWNLOAD_PATH: &str = "/v1/downloads";
/// Takes an [`OnDisk`], and says whether it is there.
pub const BODY_PATH: &str = "/v1/bodies";
/// On a request, a sealed [`Order`] followed by its variant. On a response, a sign that the sidecar has carried it out.
pub const DISK_FIELD: &str = "tenure-disk";
/// Marks the sidecar's own requests, so that if a mirror's name leads to Envoy they do not come back.
pub const RELAY_FIELD: &str = "tenure-relay";

/// What tells a URL's responses apart in the filter's store, and so must in the digest table too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Variant {
    /// The headers, cookies and credentials that a rule keys on. A body that was fetched with some is
    /// filed apart, where only requests with the same ones look.
    pub audience: Option<Name>,
    /// The route and the forwarding headers. A (URL, digest) pair that came by one does not hold for another.
    pub route: Option<Name>,
}

/// An [`Inquiry`] or a [`Download`], with members that the first release does not know.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Qualified<T> {
    #[serde(flatten)]
    pub message: T,
    #[serde(default)]
    pub variant: Variant,
    /// How long ago there was a purge of which nothing else is known. It voids pairs with no validators.
    #[serde(default)]
    pub forgotten_ms: Option<Millis>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Inquiry {
    pub url: Url,
    /// The client's fields, by which the mirror decides what this client may have.
    pub request: Headers,
    pub patience_ms: Millis,
    pub trust_md5: TrustMd5,
    /// Purges that may cover the URL, each with how long ago it was. They void older pairs.
    pub purges: Vec<(Scope, Millis)>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Offer {
    /// The mirror's answer to HEAD, unless it gave none in time.
    pub head: Option<Headers>,
    pub claim: Claim,
    /// The claimed body, if the disk has it.
    pub on_disk: Option<OnDisk>,
    /// The disk would take a body of this length.
    pub has_room: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct OnDisk {
    pub sha256: Sha256,
    pub size: u64,
}

/// A body that the filter has stored from a mirror.
#[derive(Debug, Serialize, Deserialize)]
pub struct Download {
    pub url: Url,
    /// See [`super::fields::version`].
    pub version: Option<Name>,
    pub identity: Identity,
    /// How long ago it was requested.
    pub age_ms: Millis,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Order {
    pub task: Task,
    /// On the wall clock.
    pub expires: Millis,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Task {
    /// Send this body. The filter has decided that the client may have it, and adds the headers.
    Send(OnDisk),
    /// Relay the request to this URL's mirror, and keep the body.
    Keep(Url),
}
