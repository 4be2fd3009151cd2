//! What the cache keeps with a response, beside what HTTP needs.

use std::cell::OnceCell;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::allowance::Hold;
use super::destination::DESTINATION;
use super::provenance::Provenance;
use super::rewrite::Rewrite;
use crate::consistency::Lease;
use crate::dedup::wire::OnDisk;
use crate::http::Headers;
use crate::http::freshness::Freshness;
use crate::http::sharing::Requester;
use crate::store;

/// The order of the fields is part of the store's format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Notes {
    pub lease: Option<Lease>,
    /// Its body was found by a mirror's digest, so only a digest can confirm it, and a 304 cannot.
    pub is_borrowed: bool,
    pub on_disk: Option<OnDisk>,
    /// Only the first release writes or uses this.
    pub retired: Option<(Headers, Vec<String>, Vec<String>)>,
    /// The fields that the route and later filters added, if they could be told from the origin's.
    pub added_by_proxy: Option<Rc<[String]>>,
    #[serde(deserialize_with = "store::if_present")]
    pub provenance: Option<Provenance>,
    /// Present if a call can ask about it as the route would.
    #[serde(deserialize_with = "store::if_present")]
    pub rewrite: Option<Rewrite>,
    /// What this worker's copy takes of its allowance, once a fetch has needed it.
    #[serde(skip)]
    pub hold: OnceCell<Rc<Hold>>,
}

pub type Found = store::Found<Notes>;
pub type Head = store::Head<Notes>;
pub type Object = store::Object<Notes>;

/// Whether a later filter may have changed the body, so that its length and ranges are not the origin's.
pub fn is_recoded(head: &Head) -> bool {
    match &head.notes.added_by_proxy {
        Some(added) => added
            .iter()
            .any(|name| name == "content-encoding" || name == "content-length"),
        None => head.headers.contains("content-encoding"),
    }
}

/// Whether a filter may have let the response through only because of who it was fetched for. Most
/// browsers send cookies, so those count only where the origin wants a say in each use.
pub fn may_be_guarded(head: &Head) -> bool {
    match head.notes.provenance.map(|provenance| provenance.requester) {
        Some(Requester::Credentials) => true,
        Some(Requester::Cookies) => !head.freshness.is_reusable_unasked(),
        Some(Requester::Anonymous) | None => false,
    }
}

/// A stored response's freshness, as a soft purge has left it.
pub fn freshness_of(found: &Found) -> Freshness {
    let freshness = found.object.head.freshness;
    found
        .stale_since()
        .map_or(freshness, |since| freshness.expired_at(since))
}

/// The fields that select a response and must reach the origin as the cache saw them. Any client can
/// take a response with no content coding, whatever became of its Accept-Encoding.
pub fn selecting(head: &Head) -> impl Iterator<Item = &str> {
    let matters = |name: &&str| match *name {
        DESTINATION => false,
        "accept-encoding" => head.headers.contains("content-encoding"),
        _ => true,
    };
    head.selector.fields().filter(matters)
}
