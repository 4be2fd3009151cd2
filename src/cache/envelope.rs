//! Carrying a response's head from one node of a tier to another unchanged.
//!
//! On that way it passes the sender's earlier filters and the receiver's later ones, although each
//! is meant to see it once. So the sender adds a sealed copy of the head, which the receiver restores.

use super::request::{Request, Sender};
use crate::config::Settings;
use crate::http::{Headers, fields};
use crate::proxy::link;
use crate::tier::HOP_FIELD;

/// With its copy, a larger head could exceed what Envoy accepts.
const MAX_BYTES: usize = 16 * 1024;
/// No request's hop can pass for an envelope, which is sealed under this name.
const SEAL: &str = "envelope";

#[derive(PartialEq)]
pub enum Opened {
    /// The sender made none.
    Absent,
    Restored,
    /// A filter has changed the body, so the head is left as it arrived.
    Damaged,
}

pub fn is_wanted(request: &Request) -> bool {
    matches!(
        request.sender,
        Sender::Peer {
            opens_envelopes: true
        }
    )
}

/// `renewed` names the fields of a stored response that the route may give other values on the way out.
pub fn wrap(settings: &Settings, head: &mut Headers, renewed: &[String]) {
    head.remove(HOP_FIELD);
    if head.byte_size() <= MAX_BYTES {
        let sealed = link::field_key(settings).seal(SEAL, &(&*head, renewed));
        head.push(HOP_FIELD, sealed);
        // This keeps Envoy's compressor and decompressor off the body.
        head.push("cache-control", "no-transform");
    }
}

pub fn open(settings: &Settings, request: &Headers, head: &mut Headers) -> Opened {
    let field = head.get(HOP_FIELD);
    let sealed = field.and_then(|field| link::field_key(settings).open(SEAL, field));
    let Some((mut sent, renewed)): Option<(Headers, Vec<String>)> = sealed else {
        return Opened::Absent;
    };
    head.remove(HOP_FIELD);
    let is_same = |name| sent.get(name) == head.get(name);
    let has_its_length = !sent.contains("content-length") || is_same("content-length");
    if !(is_same(":status") && is_same("content-encoding") && has_its_length) {
        head.remove("cache-control");
        head.extend(
            sent.lines("cache-control")
                .map(|line| ("cache-control", line)),
        );
        return Opened::Damaged;
    }
    // What the sender's route has added for this very request came after the copy was made.
    for name in &renewed {
        let count = sent.lines(name).count();
        if !fields::is_of_caching(name.as_bytes()) && head.lines(name).count() >= count {
            sent.remove(name);
            sent.extend(head.lines(name).take(count).map(|line| (name, line)));
        }
    }
    for (name, value) in head.iter() {
        let is_new = sent.iter().all(|(sent_name, _)| sent_name != name);
        if is_new && fields::echoes(request, name, value) {
            sent.push(name, value);
        }
    }
    *head = sent;
    Opened::Restored
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_of_up_to_16_kib_is_restored() {
        for (size, is_restored) in [(16 * 1024, true), (16 * 1024 + 1, false)] {
            let sent = Headers::from([("x", "y".repeat(size - 1).as_str())]);
            let mut head = sent.clone();
            wrap(&Settings::default(), &mut head, &[]);
            head.push("x-filter", "1");
            let opened = open(&Settings::default(), &Headers::new(), &mut head);
            assert_eq!(
                (opened == Opened::Restored, head == sent),
                (is_restored, is_restored)
            );
        }
    }
}
