//! What the origin answers, and how it puts that on the wire.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;

use super::{Gate, Headers, wire};

const CHUNK_SIZE: usize = 16 * 1024;

#[derive(Clone)]
enum Framing {
    Length,
    Chunked { trailers: Headers },
    UntilClose,
}

#[derive(Clone)]
enum Interruption {
    Hold(Gate),
    Cut,
}

impl Interruption {
    fn apply(&self) -> io::Result<()> {
        match self {
            Self::Hold(gate) if gate.wait() => Ok(()),
            _ => Err(ErrorKind::ConnectionAborted.into()),
        }
    }
}

/// A scripted response. It has only the fields that the test gives it, and its framing: no `Date`.
#[derive(Clone)]
pub struct Reply {
    interim: Vec<(u16, Headers)>,
    pub(super) status: u16,
    headers: Headers,
    body: Arc<[u8]>,
    framing: Framing,
    before_head: Vec<Interruption>,
    /// By offset, ascending.
    in_body: Vec<(usize, Interruption)>,
}

impl Reply {
    /// After a 101 the origin echoes whatever it receives.
    pub fn status(status: u16) -> Self {
        Self {
            interim: Vec::new(),
            status,
            headers: Headers::default(),
            body: Arc::default(),
            framing: Framing::Length,
            before_head: Vec::new(),
            in_body: Vec::new(),
        }
    }

    pub fn ok(body: impl AsRef<[u8]>) -> Self {
        Self::status(200).body(body)
    }

    /// A 200 that stays fresh for an hour.
    pub fn fresh(body: impl AsRef<[u8]>) -> Self {
        Self::ok(body).cache_control("max-age=3600")
    }

    /// A 200 with the entity tag `"v1"` that expired 100 seconds before it arrives.
    pub fn stale(body: impl AsRef<[u8]>) -> Self {
        Self::ok(body)
            .cache_control("max-age=100")
            .header("age", "200")
            .header("etag", "\"v1\"")
    }

    /// Like [`Self::stale`], with more directives.
    pub fn stale_with(directives: &str, body: impl AsRef<[u8]>) -> Self {
        Self::stale(body).cache_control(directives)
    }

    /// A 304 that makes the stored response fresh for an hour.
    pub fn not_modified() -> Self {
        Self::status(304).cache_control("max-age=3600")
    }

    /// Closes the connection without an answer.
    pub fn hang_up() -> Self {
        Self {
            before_head: vec![Interruption::Cut],
            ..Self::status(500)
        }
    }

    /// Adds a field line.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.add(name, value);
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.remove(name);
        self
    }

    /// Adds a `Cache-Control` line.
    pub fn cache_control(self, directives: &str) -> Self {
        self.header("cache-control", directives)
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self {
            body: body.as_ref().into(),
            ..self
        }
    }

    pub fn chunked(self) -> Self {
        self.trailers(&[])
    }

    pub fn trailers(self, fields: &[(&str, &str)]) -> Self {
        Self {
            framing: Framing::Chunked {
                trailers: to_headers(fields),
            },
            ..self
        }
    }

    /// Ends the body by closing the connection.
    pub fn until_close(self) -> Self {
        Self {
            framing: Framing::UntilClose,
            ..self
        }
        .header("connection", "close")
    }

    /// Sends a 1xx response first.
    pub fn interim(mut self, status: u16, fields: &[(&str, &str)]) -> Self {
        self.interim.push((status, to_headers(fields)));
        self
    }

    /// Sends no final response until the gate opens.
    pub fn held(mut self, gate: &Gate) -> Self {
        self.before_head.insert(0, Interruption::Hold(gate.clone()));
        self
    }

    /// Sends the head and `offset` bytes of the body, and the rest when the gate opens.
    pub fn held_at(mut self, offset: usize, gate: &Gate) -> Self {
        self.in_body
            .push((offset, Interruption::Hold(gate.clone())));
        self
    }

    /// Closes the connection after `offset` bytes of the body.
    pub fn cut_at(mut self, offset: usize) -> Self {
        self.in_body.push((offset, Interruption::Cut));
        self
    }

    /// An error means that the connection is to be closed.
    pub(super) fn write(&self, method: &str, out: &mut impl Write) -> io::Result<()> {
        for (status, headers) in &self.interim {
            out.write_all(&wire::encode_head(
                &format!("HTTP/1.1 {status} Interim"),
                headers,
            ))?;
            out.flush()?;
        }
        self.before_head.iter().try_for_each(Interruption::apply)?;
        let has_content = !matches!(self.status, 101 | 204 | 304);
        let mut headers = self.headers.clone();
        match self.framing {
            _ if !has_content || wire::is_framed(&headers) => {}
            Framing::Length => headers.add("content-length", self.body.len().to_string()),
            Framing::Chunked { .. } => headers.add("transfer-encoding", "chunked"),
            Framing::UntilClose => {}
        }
        out.write_all(&wire::encode_head(
            &format!("HTTP/1.1 {} Scripted", self.status),
            &headers,
        ))?;
        if has_content && method != "HEAD" {
            self.write_body(out)?;
        }
        out.flush()
    }

    fn write_body(&self, out: &mut impl Write) -> io::Result<()> {
        let mut sent = 0;
        for (offset, interruption) in &self.in_body {
            self.write_part(&self.body[sent..*offset], out)?;
            sent = *offset;
            out.flush()?;
            interruption.apply()?;
        }
        self.write_part(&self.body[sent..], out)?;
        match &self.framing {
            Framing::Length => Ok(()),
            Framing::Chunked { trailers } => out.write_all(&wire::encode_head("0", trailers)),
            Framing::UntilClose => out.flush().and(Interruption::Cut.apply()),
        }
    }

    fn write_part(&self, part: &[u8], out: &mut impl Write) -> io::Result<()> {
        if !matches!(self.framing, Framing::Chunked { .. }) {
            return out.write_all(part);
        }
        part.chunks(CHUNK_SIZE).try_for_each(|chunk| {
            out.write_all(&[format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat())
        })
    }
}

fn to_headers(fields: &[(&str, &str)]) -> Headers {
    Headers(
        fields
            .iter()
            .map(|&(name, value)| (name.into(), value.into()))
            .collect(),
    )
}
