//! HTTP/1.1 framing for both the client and the origin. It checks nothing that a test may want to get wrong.

use std::io::{self, BufRead, ErrorKind, Read};

use super::Headers;

pub fn encode_head(start_line: &str, headers: &Headers) -> Vec<u8> {
    let mut bytes = format!("{start_line}\r\n").into_bytes();
    for (name, value) in &headers.0 {
        bytes.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
    }
    bytes.extend(b"\r\n");
    bytes
}

/// The words of the start line, and the fields.
pub fn read_head(input: &mut impl BufRead) -> io::Result<(Vec<String>, Headers)> {
    let line = read_line(input)?;
    let words = String::from_utf8_lossy(&line)
        .splitn(3, ' ')
        .map(String::from)
        .collect();
    Ok((words, read_fields(input)?))
}

/// Whether the fields say where the body ends.
pub fn is_framed(headers: &Headers) -> bool {
    headers.has("transfer-encoding") || headers.has("content-length")
}

/// Reads a body and returns its trailers. After an error `body` holds what did arrive.
pub fn read_body(
    input: &mut impl BufRead,
    headers: &Headers,
    body: &mut Vec<u8>,
) -> io::Result<Headers> {
    if headers.has("transfer-encoding") {
        loop {
            match number(&read_line(input)?, 16)? {
                0 => return read_fields(input),
                size => read_exactly(input, size, body)?,
            }
            read_line(input)?;
        }
    }
    match headers.get("content-length") {
        Some(length) => read_exactly(input, number(length.as_bytes(), 10)?, body)?,
        None => drop(input.read_to_end(body)?),
    }
    Ok(Headers::default())
}

fn read_exactly(input: &mut impl BufRead, size: u64, body: &mut Vec<u8>) -> io::Result<()> {
    if input.take(size).read_to_end(body)? as u64 == size {
        Ok(())
    } else {
        Err(ErrorKind::UnexpectedEof.into())
    }
}

fn number(digits: &[u8], radix: u32) -> io::Result<u64> {
    u64::from_str_radix(&String::from_utf8_lossy(digits), radix).map_err(io::Error::other)
}

fn read_fields(input: &mut impl BufRead) -> io::Result<Headers> {
    let mut headers = Headers::default();
    loop {
        let line = read_line(input)?;
        let Some(colon) = line.iter().position(|&byte| byte == b':') else {
            return Ok(headers);
        };
        headers.add(
            &String::from_utf8_lossy(&line[..colon]),
            line[colon + 1..].trim_ascii(),
        );
    }
}

fn read_line(input: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    input.read_until(b'\n', &mut line)?;
    Ok(line
        .strip_suffix(b"\r\n")
        .ok_or(ErrorKind::UnexpectedEof)?
        .to_vec())
}
