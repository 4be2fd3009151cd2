//! A stored response, and how it is laid out in slots.
//!
//! A slot ends with a description of its contents, so that a body is neither moved nor copied:
//! `body | head | length of head | generation`, or for a shared body `body | SHA-256 | generation`.

use std::rc::Rc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::http::freshness::Freshness;
use crate::http::vary::Selector;
use crate::http::{Headers, Url};

pub type Sha256 = [u8; 32];

/// All that tells one resource from another. Vary then chooses among its variants.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub url: Url,
    /// What rules add. It may have any number of values, so it spreads a URL over the pages, and
    /// purging that URL takes a ban.
    #[serde(with = "serde_bytes")]
    pub extras: Vec<u8>,
    /// The scheme, the route and the like, which have few values and share the URL's page.
    #[serde(with = "serde_bytes")]
    pub partition: Vec<u8>,
}

/// What the layers above keep with a response.
pub trait Notes: Serialize + DeserializeOwned {}

impl<N: Serialize + DeserializeOwned> Notes for N {}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head<N> {
    pub key: Key,
    pub selector: Selector,
    pub tags: Vec<String>,
    pub freshness: Freshness,
    pub headers: Headers,
    /// With a digest, the body is stored once for all objects that have it.
    pub digest: Option<Sha256>,
    pub notes: N,
}

#[derive(Debug)]
pub struct Object<N> {
    pub head: Head<N>,
    pub body: Rc<Vec<u8>>,
}

/// Room to leave after a body, so that it need not be copied to be stored.
pub const SUFFIX_ROOM: usize = 1024;

pub(super) fn head_suffix<N: Notes>(head: &Head<N>) -> Option<Vec<u8>> {
    let mut suffix = postcard::to_extend(head, Vec::with_capacity(SUFFIX_ROOM)).ok()?;
    suffix.extend((suffix.len() as u32).to_le_bytes());
    Some(suffix)
}

/// The contents of a slot, unless it has been emptied or reused since `generation`.
pub(super) fn of_generation(mut slot: Vec<u8>, generation: u32) -> Option<Vec<u8>> {
    let length = slot.strip_suffix(&generation.to_le_bytes())?.len();
    slot.truncate(length);
    Some(slot)
}

/// Splits an object's slot into its head and whatever body it has of its own.
pub(super) fn split_head<N: Notes>(mut contents: Vec<u8>) -> Option<(Head<N>, Vec<u8>)> {
    let (rest, length) = contents.split_last_chunk()?;
    let body_length = rest
        .len()
        .checked_sub(u32::from_le_bytes(*length) as usize)?;
    let head = postcard::from_bytes(rest.get(body_length..)?).ok()?;
    contents.truncate(body_length);
    Some((head, contents))
}

pub(super) fn shared_body(mut contents: Vec<u8>, digest: &Sha256) -> Option<Vec<u8>> {
    let length = contents.strip_suffix(digest)?.len();
    contents.truncate(length);
    Some(contents)
}
