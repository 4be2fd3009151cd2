//! The sealed field by which one node of a tier knows another's request.

use super::request::{Request, Sender};
use crate::config::Settings;
use crate::http::{Headers, Url};
use crate::proxy::{Host, link};
use crate::tier::{HOP_FIELD, Hop};
use crate::time::{MINUTE, Millis};

/// How long a hop is good for, which allows for two nodes' clocks to differ.
const LIFETIME: Millis = 5 * MINUTE;

/// The `true` after the hop says that this node opens envelopes. The first release ignores it.
pub fn seal(settings: &Settings, request: &Request, now: Millis) -> Option<String> {
    let hop = Hop {
        authority: request.headers.text(":authority")?.to_owned(),
        url: Url::of(&request.headers).ok()?,
        expires: now + LIFETIME,
    };
    Some(link::field_key(settings).seal(HOP_FIELD, &(hop, true)))
}

/// The sender of a request from another node, whose authority is made the client's again.
pub fn accept(host: &impl Host, settings: &Settings, request: &mut Headers) -> Option<Sender> {
    settings.tier.as_ref()?;
    let field = request.get(HOP_FIELD)?;
    let key = link::field_key(settings);
    let (hop, opens_envelopes): (Hop, bool) = match key.open(HOP_FIELD, field) {
        Some(sealed) => sealed,
        None => (key.open(HOP_FIELD, field)?, false),
    };
    if host.now() >= hop.expires || request.text(":path") != Some(&hop.url.target) {
        return None;
    }
    if request.text(":authority") != Some(&hop.authority) {
        request.set(":authority", &hop.authority);
        host.steer(":authority", Some(hop.authority.as_bytes()));
    }
    Some(Sender::Peer { opens_envelopes })
}
