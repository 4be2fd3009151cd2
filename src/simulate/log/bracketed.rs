//! The formats built around `[time] "request" status`: Envoy's, Istio's, Common and Combined.

use super::record::{Format, Record};
use super::values::{Clock, count_or_dash};
use crate::time::Millis;

/// What a format says beside the time, the request and the status.
struct Details<'a> {
    format: Format,
    host: &'a str,
    size: u64,
    fetch_time: Option<Millis>,
}

pub fn parse<'a>(line: &'a str, clock: &mut Clock) -> Option<(Format, Record<'a>)> {
    let (before, time, after) = split_at_time(line)?;
    let time = clock.read(time)?;
    let (request, after) = split_at_status(after)?;
    let mut fields = Fields(after);
    let status = fields.next()?.parse().ok()?;
    let details = envoy(fields).or_else(|| common(before, fields))?;
    let (method, rest) = request.split_once([' ', '\t']).unwrap_or((request, ""));
    // HTTP/0.9 names no protocol, and old servers log spaces inside the target.
    let target = match rest.rsplit_once([' ', '\t']) {
        Some((target, protocol)) if protocol.starts_with("HTTP/") => target,
        _ => rest,
    };
    let record = Record {
        time,
        method: method.into(),
        host: details.host.into(),
        target: target.trim().into(),
        status,
        size: details.size,
        fetch_time: details.fetch_time,
    };
    Some((details.format, record))
}

/// Splits `BEFORE[TIME] "AFTER`. What comes before may hold brackets, as `kubectl logs --prefix` does.
fn split_at_time(line: &str) -> Option<(&str, &str, &str)> {
    line.match_indices(']').find_map(|(end, _)| {
        let after = line[end + 1..].trim_start().strip_prefix('"')?;
        let (before, time) = line[..end].rsplit_once('[')?;
        Some((before, time, after))
    })
}

/// Splits `REQUEST" STATUS...`. Envoy does not escape a quote inside the request; Apache does.
fn split_at_status(text: &str) -> Option<(&str, &str)> {
    text.match_indices('"').find_map(|(end, _)| {
        let (request, after) = (&text[..end], text[end + 1..].strip_prefix([' ', '\t'])?);
        let is_status = after.trim_start().starts_with(|c: char| c.is_ascii_digit());
        (is_status && !request.ends_with('\\')).then_some((request, after))
    })
}

/// `FLAGS [Istio's details] RECEIVED SENT DURATION UPSTREAM_TIME "XFF" "AGENT" "ID" "AUTHORITY"`.
fn envoy(mut fields: Fields<'_>) -> Option<Details<'_>> {
    /// Istio has put between one and three fields here over its versions.
    const MOST_DETAILS: usize = 3;
    let is_number = |field: &&str| field.parse::<u64>().is_ok();

    fields.next().filter(|flags| !is_number(flags))?;
    let details = fields
        .by_ref()
        .take(MOST_DETAILS + 1)
        .position(|field| is_number(&field))?;
    let size = fields.next()?.parse().ok()?;
    let duration = fields.next()?.parse().ok();
    let upstream_time = fields.next()?.parse().ok();
    fields
        .next()
        .filter(|forwarded_for| forwarded_for.starts_with('"'))?;
    // An agent's own quotes can make it look like several fields.
    let mut quoted = fields.filter(|field| field.starts_with('"'));
    let host = quoted.nth(2)?.strip_prefix('"')?.strip_suffix('"')?;
    Some(Details {
        format: if details == 0 {
            Format::Envoy
        } else {
            Format::Istio
        },
        host: if host == "-" { "" } else { host },
        size,
        fetch_time: upstream_time.or(duration),
    })
}

/// `CLIENT IDENT USER` before the time, then `SIZE ["REFERER" "AGENT"]`.
fn common<'a>(before: &'a str, mut fields: Fields<'a>) -> Option<Details<'a>> {
    let mut leading = before.split_ascii_whitespace().rev();
    leading.nth(2)?;
    // Apache's `vhost_combined` puts `HOST:PORT` first.
    let has_port = |host: &&str| {
        host.rsplit_once(':')
            .is_some_and(|(_, port)| port.parse::<u16>().is_ok())
    };
    let host = leading.next().filter(has_port).unwrap_or_default();
    let size = count_or_dash(fields.next()?)?;
    let has_referer = fields.next().is_some_and(|field| field.starts_with('"'));
    Some(Details {
        format: if has_referer {
            Format::Combined
        } else {
            Format::Common
        },
        host,
        size,
        fetch_time: None,
    })
}

/// Fields between blanks. A quoted one keeps its quotes and may hold blanks.
#[derive(Clone, Copy)]
struct Fields<'a>(&'a str);

impl<'a> Iterator for Fields<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let text = self.0.trim_ascii_start();
        let bytes = text.as_bytes();
        let end = if *bytes.first()? == b'"' {
            memchr::memchr_iter(b'"', bytes)
                .skip(1)
                .map(|quote| quote + 1)
                .find(|&end| bytes.get(end).is_none_or(u8::is_ascii_whitespace))
        } else {
            bytes.iter().position(u8::is_ascii_whitespace)
        };
        let (field, rest) = text.split_at(end.unwrap_or(text.len()));
        self.0 = rest;
        Some(field)
    }
}
