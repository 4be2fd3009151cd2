//! Streams that the proxy starts again for another URL, with the headers that the first one left.

use super::key;
use crate::consistency;
use crate::http::Headers;
use crate::proxy::{Host, Side};
use crate::time::{Millis, SECOND};

/// What a fetch may have set or removed.
const EDITED: [&str; 5] = [
    consistency::FIELD,
    "if-modified-since",
    "if-none-match",
    "if-range",
    "range",
];
/// The new stream begins at once, unless an earlier filter holds it up.
const MEMORY: Millis = 30 * SECOND;
const MAX_REDIRECTS: usize = 1024;

struct Redirect {
    request: u32,
    /// The client's own fields of [`EDITED`], if the fetch changed any.
    original: Option<Headers>,
    until: Millis,
}

/// Those whose new streams are yet to come by, oldest first.
#[derive(Default)]
pub struct Redirects(Vec<Redirect>);

/// What tells that a request is the one which a redirect left behind.
fn identify(request: &Headers) -> u32 {
    key::fingerprint(request.get("x-request-id").or(request.get(":path")))
}

impl Redirects {
    /// For the stream that is ending. `original` is its request, if the cache has edited that.
    pub fn note(&mut self, host: &impl Host, original: Option<&Headers>) {
        if self.0.len() >= MAX_REDIRECTS {
            self.0.remove(0);
        }
        let edited_fields = |original: &Headers| {
            let mut fields = original.clone();
            fields.retain(|name, _| EDITED.iter().any(|edited| edited.as_bytes() == name));
            fields
        };
        self.0.push(Redirect {
            request: identify(&host.headers(Side::Request)),
            original: original.map(edited_fields),
            until: host.monotonic() + MEMORY,
        });
    }

    /// Takes the cache's edits back if the request has been redirected, and says whether it has.
    pub fn undo(&mut self, host: &impl Host, request: &mut Headers) -> bool {
        !self.0.is_empty() && self.undo_any(host, request)
    }

    #[inline(never)]
    fn undo_any(&mut self, host: &impl Host, request: &mut Headers) -> bool {
        let id = identify(request);
        let Some(at) = self.0.iter().position(|redirect| redirect.request == id) else {
            return false;
        };
        if let Some(original) = self.0.remove(at).original {
            for name in EDITED {
                let value = original.joined(name);
                if request.joined(name) == value {
                    continue;
                }
                request.remove(name);
                match value {
                    Some(value) => {
                        host.set_header(Side::Request, name, &value);
                        request.push(name, value);
                    }
                    None => host.remove_header(Side::Request, name),
                }
            }
        }
        true
    }

    pub fn on_tick(&mut self, host: &impl Host) {
        if !self.0.is_empty() {
            let now = host.monotonic();
            self.0.retain(|redirect| now < redirect.until);
        }
    }
}
