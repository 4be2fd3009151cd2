//! Header fields and requests, as bytes.

use std::fmt;
use std::time::{Duration, SystemTime};

/// The `Host` of a request that names no other.
pub const HOST: &str = "site.test";

/// Field lines in order, with lower-case names.
#[derive(Clone, Default, PartialEq)]
pub struct Headers(pub Vec<(String, Vec<u8>)>);

impl Headers {
    pub fn add(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.0
            .push((name.to_ascii_lowercase(), value.as_ref().to_vec()));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(have, _)| !have.eq_ignore_ascii_case(name));
    }

    /// Each line of this field.
    pub fn lines(&self, name: &str) -> Vec<&[u8]> {
        let named = self
            .0
            .iter()
            .filter(|(have, _)| have.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_slice()).collect()
    }

    /// The field's lines as text, joined by ", ".
    pub fn get(&self, name: &str) -> Option<String> {
        let lines = self.lines(name);
        (!lines.is_empty()).then(|| String::from_utf8_lossy(&lines.join(&b", "[..])).into_owned())
    }

    pub fn has(&self, name: &str) -> bool {
        !self.lines(name).is_empty()
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|(name, value)| write!(f, "\n  {name}: {}", preview(value)))
    }
}

/// A request, as a client sends it or as the origin received it.
#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// The path with its query.
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

pub fn request(method: &str, target: &str) -> Request {
    let (headers, body) = Default::default();
    Request {
        method: method.into(),
        target: target.into(),
        headers,
        body,
    }
    .header("host", HOST)
}

pub fn get(target: &str) -> Request {
    request("GET", target)
}

pub fn head(target: &str) -> Request {
    request("HEAD", target)
}

impl Request {
    /// Adds a field line.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.add(name, value);
        self
    }

    pub fn host(mut self, host: &str) -> Self {
        self.headers.remove("host");
        self.header("host", host)
    }

    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = body.as_ref().to_vec();
        self.header("content-length", body.as_ref().len().to_string())
    }

    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }

    /// The value of a field, or "" if there is none.
    pub fn value(&self, name: &str) -> String {
        self.headers.get(name).unwrap_or_default()
    }
}

/// The HTTP date `seconds` from now.
pub fn date(seconds: i64) -> String {
    let (now, offset) = (
        SystemTime::now(),
        Duration::from_secs(seconds.unsigned_abs()),
    );
    httpdate::fmt_http_date(if seconds < 0 {
        now - offset
    } else {
        now + offset
    })
}

/// `len` bytes that depend on `seed` and do not repeat, so that a wrong, shifted or mixed body shows.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(len + 8);
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1 << 63;
    while bytes.len() < len {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        bytes.extend_from_slice(&state.to_le_bytes());
    }
    bytes.truncate(len);
    bytes
}

/// Bytes for a failure message.
pub(super) fn preview(bytes: &[u8]) -> String {
    match bytes.get(..200) {
        Some(start) => format!("{}... ({} bytes)", start.escape_ascii(), bytes.len()),
        None => bytes.escape_ascii().to_string(),
    }
}
