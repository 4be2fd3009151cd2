//! A list of header fields whose values may be any bytes.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Header fields in order, with lower-case names. Pseudo-headers such as `:path` are fields too.
///
/// All text lives in one buffer, so a map that the host hands over is used without a copy.
#[derive(Clone, Default)]
pub struct Headers {
    text: Vec<u8>,
    spans: Vec<Span>,
}

/// Where a field lies in the buffer: its name, one separator byte, its value.
#[derive(Clone, Copy)]
struct Span {
    start: usize,
    name_len: usize,
    value_len: usize,
}

impl Headers {
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads the proxy-wasm map layout: a count, two lengths per field, then NUL-ended texts.
    pub fn decode(text: Vec<u8>) -> Option<Self> {
        if text.is_empty() {
            return Some(Self::new());
        }
        let (count, rest) = text.split_first_chunk::<4>()?;
        let count = u32::from_le_bytes(*count) as usize;
        let (lengths, _) = rest.get(..count.checked_mul(8)?)?.as_chunks::<8>();
        let mut start = 4 + count * 8;
        let mut spans = Vec::with_capacity(count);
        for &[a, b, c, d, e, f, g, h] in lengths {
            let name_len = u32::from_le_bytes([a, b, c, d]) as usize;
            let value_len = u32::from_le_bytes([e, f, g, h]) as usize;
            spans.push(Span {
                start,
                name_len,
                value_len,
            });
            start = start
                .checked_add(name_len)?
                .checked_add(value_len)?
                .checked_add(2)?;
        }
        (start <= text.len()).then_some(Self { text, spans })
    }

    /// The inverse of [`Headers::decode`].
    pub fn encode(&self) -> Vec<u8> {
        Self::encode_fields(self.iter())
    }

    /// Encodes any fields.
    pub fn encode_fields<'a>(
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
    ) -> Vec<u8> {
        let sizes = fields
            .clone()
            .map(|(name, value)| name.len() + value.len() + 2);
        let (count, text) = sizes.fold((0, 0), |(count, text), size| (count + 1, text + size));
        let mut out = Vec::with_capacity(4 + count * 8 + text);
        out.extend_from_slice(&(count as u32).to_le_bytes());
        for (name, value) in fields.clone() {
            out.extend_from_slice(&(name.len() as u32).to_le_bytes());
            out.extend_from_slice(&(value.len() as u32).to_le_bytes());
        }
        for (name, value) in fields {
            out.extend_from_slice(name);
            out.push(0);
            out.extend_from_slice(value);
            out.push(0);
        }
        out
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The total length of all names and values.
    pub fn byte_size(&self) -> usize {
        self.spans
            .iter()
            .map(|span| span.name_len + span.value_len)
            .sum()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> + Clone {
        self.spans
            .iter()
            .map(|span| (span.name(&self.text), span.value(&self.text)))
    }

    /// The value of each line of a field.
    pub fn lines<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.spans
            .iter()
            .filter(move |span| span.is(name, &self.text))
            .map(|span| span.value(&self.text))
    }

    /// The first line of a field.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.lines(name).next()
    }

    /// The first line of a field, if it is UTF-8.
    pub fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.get(name)?).ok()
    }

    /// The first line of a field, if it is a plain decimal number.
    pub fn number(&self, name: &str) -> Option<u64> {
        super::syntax::decimal(self.get(name)?.trim_ascii())
    }

    /// The `:status` of a response.
    pub fn status(&self) -> Option<u16> {
        self.number(":status")?.try_into().ok()
    }

    /// The `:scheme` of a request.
    pub(crate) fn scheme(&self) -> &str {
        self.text(":scheme").unwrap_or("http")
    }

    pub fn contains(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// All lines of a field as one value (RFC 9110 section 5.3).
    pub fn joined(&self, name: &str) -> Option<Cow<'_, [u8]>> {
        let mut lines = self.lines(name);
        let mut joined = Cow::Borrowed(lines.next()?);
        for line in lines {
            joined.to_mut().extend_from_slice(b", ");
            joined.to_mut().extend_from_slice(line);
        }
        Some(joined)
    }

    /// The non-empty members of a comma-separated field, over all its lines.
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.lines(name)
            .flat_map(|line| super::syntax::split(line, b','))
            .filter(|member| !member.is_empty())
    }

    /// Adds a line, keeping any others of that name.
    pub fn push(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (name, value) = (name.as_ref(), value.as_ref());
        self.spans.push(Span {
            start: self.text.len(),
            name_len: name.len(),
            value_len: value.len(),
        });
        self.text.extend(name.iter().map(u8::to_ascii_lowercase));
        self.text.push(0);
        self.text.extend_from_slice(value);
    }

    /// Replaces all lines of a field with one.
    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.remove(name);
        self.push(name, value);
    }

    /// Like [`Headers::set`] for a field of one line, which keeps its place.
    pub(crate) fn replace(&mut self, name: &str, value: impl AsRef<[u8]>) {
        let place = self.spans.iter().position(|span| span.is(name, &self.text));
        self.set(name, value);
        if let Some(from_there) = place.and_then(|place| self.spans.get_mut(place..)) {
            from_there.rotate_right(1);
        }
    }

    pub fn remove(&mut self, name: &str) {
        self.spans.retain(|span| !span.is(name, &self.text));
    }

    /// Keeps the lines for which `keep(name, value)` holds.
    pub fn retain(&mut self, mut keep: impl FnMut(&[u8], &[u8]) -> bool) {
        self.spans
            .retain(|span| keep(span.name(&self.text), span.value(&self.text)));
    }

    /// Replaces every field that `newer` has with its lines there.
    pub fn overlay(&mut self, newer: &Headers) {
        self.retain(|name, _| newer.iter().all(|(newer_name, _)| newer_name != name));
        self.extend(newer.iter());
    }
}

impl Span {
    fn name(self, text: &[u8]) -> &[u8] {
        text.get(self.start..self.start + self.name_len)
            .unwrap_or_default()
    }

    fn value(self, text: &[u8]) -> &[u8] {
        let start = self.start + self.name_len + 1;
        text.get(start..start + self.value_len).unwrap_or_default()
    }

    fn is(self, name: &str, text: &[u8]) -> bool {
        self.name_len == name.len() && self.name(text) == name.as_bytes()
    }
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> Extend<(N, V)> for Headers {
    fn extend<I: IntoIterator<Item = (N, V)>>(&mut self, fields: I) {
        for (name, value) in fields {
            self.push(name, value);
        }
    }
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> FromIterator<(N, V)> for Headers {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(fields: I) -> Self {
        let mut headers = Self::new();
        headers.extend(fields);
        headers
    }
}

impl<const N: usize> From<[(&str, &str); N]> for Headers {
    fn from(fields: [(&str, &str); N]) -> Self {
        fields.into_iter().collect()
    }
}

impl PartialEq for Headers {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl Eq for Headers {}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lossy = String::from_utf8_lossy;
        f.debug_map()
            .entries(self.iter().map(|(name, value)| (lossy(name), lossy(value))))
            .finish()
    }
}

impl Serialize for Headers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.encode())
    }
}

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
        Self::decode(bytes.into_vec()).ok_or_else(|| serde::de::Error::custom("damaged headers"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn repeated_lines_keep_their_order() {
        let headers = Headers::from([("Link", "a, \"b,c\""), ("x", "1"), ("link", ",d")]);
        assert_eq!(headers.joined("link").unwrap().as_ref(), b"a, \"b,c\", ,d");
        assert_eq!(
            headers.list("link").collect::<Vec<_>>(),
            [&b"a"[..], b"\"b,c\"", b"d"]
        );
    }

    #[test]
    fn an_overlay_replaces_whole_fields() {
        let mut headers = Headers::from([("a", "1"), ("a", "2"), ("b", "3")]);
        headers.overlay(&Headers::from([("a", "4"), ("c", "5")]));
        assert_eq!(headers, Headers::from([("b", "3"), ("a", "4"), ("c", "5")]));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn any_fields_survive_encoding(fields in vec(("[a-z-]{1,9}", vec(any::<u8>(), 0..20)), 0..9)) {
            let headers: Headers = fields.into_iter().collect();
            prop_assert_eq!(Headers::decode(headers.encode()), Some(headers));
        }

        #[test]
        fn a_cut_encoding_is_refused(cut in 1usize..20) {
            let mut bytes = Headers::from([("name", "value")]).encode();
            bytes.truncate(bytes.len() - cut);
            prop_assert_eq!(Headers::decode(bytes), None);
        }
    }
}
