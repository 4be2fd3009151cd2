//! Turns a file, however it was saved, into lines of text.

use std::borrow::Cow;
use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::bail;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// Above Envoy's default limit on request headers, 60 KiB.
const MAX_LINE_BYTES: usize = 128 * 1024;
const BUFFER_BYTES: usize = 64 * 1024;
const SNIFFED_BYTES: u64 = 8;

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const UNREAD_CONTAINERS: [(&[u8], &str); 6] = [
    (b"\x28\xb5\x2f\xfd", "zstd: pipe it through zstdcat"),
    (b"\xfd7zXZ\0", "xz: pipe it through xzcat"),
    (b"BZh", "bzip2: pipe it through bzcat"),
    (
        b"PK\x03\x04",
        "a zip archive or a workbook: unpack it, or save it as CSV",
    ),
    (b"\xff\xfe\0\0", "UTF-32: save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32: save it as UTF-8"),
];

type Bytes<'a> = Box<dyn Read + 'a>;

pub struct Line<'a> {
    pub number: u64,
    pub text: Cow<'a, str>,
    /// The line was too long, and `text` is only its start.
    pub is_cut: bool,
}

pub struct Lines<'a> {
    input: BufReader<Bytes<'a>>,
    line: Vec<u8>,
    number: u64,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> anyhow::Result<Self> {
        let (mut start, mut input) = sniff(input)?;
        if start.starts_with(GZIP_MAGIC) {
            (start, input) = sniff(MultiGzDecoder::new(input))?;
        }
        for (magic, advice) in UNREAD_CONTAINERS {
            if start.starts_with(magic) {
                bail!("it is {advice}");
            }
        }
        let text = DecodeReaderBytesBuilder::new()
            .encoding(unmarked_utf16(&start))
            .utf8_passthru(true)
            .build(input);
        Ok(Self {
            input: BufReader::with_capacity(BUFFER_BYTES, Box::new(text)),
            line: Vec::new(),
            number: 0,
            after_carriage_return: false,
        })
    }

    /// The next line. LF, CRLF and a lone CR each end one.
    pub fn next(&mut self) -> io::Result<Option<Line<'_>>> {
        self.line.clear();
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                if self.line.is_empty() {
                    return Ok(None);
                }
                break;
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.unwrap_or(buffer.len());
            let room = MAX_LINE_BYTES + 1 - self.line.len();
            self.line.extend_from_slice(&buffer[..length.min(room)]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                break;
            }
        }
        self.number += 1;
        Ok(Some(Line {
            number: self.number,
            text: decode(&self.line),
            is_cut: self.line.len() > MAX_LINE_BYTES,
        }))
    }
}

/// The first bytes of `input`, and all of it still to be read.
fn sniff<'a>(mut input: impl Read + 'a) -> io::Result<(Vec<u8>, Bytes<'a>)> {
    let mut start = Vec::new();
    input.by_ref().take(SNIFFED_BYTES).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// Every format starts in ASCII, so UTF-16 with no byte-order mark shows by its zeros.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// Percent-encodes what is not UTF-8, so that URLs in a legacy code page stay distinct.
fn decode(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = std::str::from_utf8(bytes) {
        return Cow::Borrowed(text);
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            let _ = write!(text, "%{byte:02X}");
        }
    }
    Cow::Owned(text)
}
