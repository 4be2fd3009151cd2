//! A response that the cache gives to a client.

use std::ops::Range;
use std::rc::Rc;

use crate::http::Headers;

#[derive(Clone)]
pub struct Response {
    /// With `:status` and any Content-Length, as [`Headers::encode`] writes them.
    pub head: Rc<Vec<u8>>,
    pub body: Body,
    /// It answers a HEAD request, so its body is not sent.
    pub omits_body: bool,
    /// Its fields that the route or a later filter added, if they could be told from the origin's.
    pub added_by_proxy: Option<Rc<[String]>>,
}

impl Response {
    pub fn bare(head: &Headers) -> Self {
        Self {
            head: Rc::new(head.encode()),
            body: Body::default(),
            omits_body: false,
            added_by_proxy: None,
        }
    }

    /// A 503 whose cause is now known, so that the client's next try succeeds.
    pub fn retry(cache_status: &str) -> Self {
        Self::bare(&Headers::from([
            (":status", "503"),
            ("cache-control", "no-store"),
            ("retry-after", "0"),
            ("content-length", "0"),
            ("cache-status", cache_status),
        ]))
    }

    pub fn headers(&self) -> Headers {
        Headers::decode(self.head.to_vec()).unwrap_or_default()
    }

    /// Whether the client is to get any bytes after the head.
    pub fn has_content(&self) -> bool {
        !self.omits_body && !self.body.is_empty()
    }
}

/// Bytes that a host takes at its own pace. They are shared with the store, and never copied here.
#[derive(Clone, Default)]
pub struct Body {
    bytes: Rc<Vec<u8>>,
    unsent: Range<usize>,
}

impl Body {
    pub fn whole(bytes: Rc<Vec<u8>>) -> Self {
        Self {
            unsent: 0..bytes.len(),
            bytes,
        }
    }

    /// As much of `part` as `bytes` has.
    pub fn part(bytes: Rc<Vec<u8>>, part: &Range<u64>) -> Self {
        let within = |offset: u64| offset.min(bytes.len() as u64) as usize;
        Self {
            unsent: within(part.start)..within(part.end),
            bytes,
        }
    }

    /// How many bytes are left.
    pub fn len(&self) -> usize {
        self.unsent.len()
    }

    pub fn is_empty(&self) -> bool {
        self.unsent.is_empty()
    }

    /// Takes up to `most` bytes from the front.
    pub fn next_chunk(&mut self, most: usize) -> &[u8] {
        let start = self.unsent.start;
        self.unsent.start += most.min(self.len());
        self.bytes.get(start..self.unsent.start).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn chunks_of_any_size_make_up_the_part(start in 0..60u64, length in 0..60u64, most in 1..70usize) {
            let bytes: Vec<u8> = (0..50).collect();
            let mut body = Body::part(Rc::new(bytes), &(start..start + length));
            let mut sent = Vec::new();
            while !body.is_empty() {
                let chunk = body.next_chunk(most);
                prop_assert!((1..=most).contains(&chunk.len()));
                sent.extend_from_slice(chunk);
            }
            prop_assert_eq!(sent, Vec::from_iter(start as u8..(start + length).min(50) as u8));
        }
    }
}
