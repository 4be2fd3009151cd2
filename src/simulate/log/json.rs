//! One JSON object a line. Envoy leaves the names to the operator, so the usual ones are all known.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};

use super::bracketed;
use super::record::{Format, Record};
use super::values::{Clock, rounded};

#[derive(Clone, Copy)]
enum Field {
    Time,
    Method,
    Host,
    Target,
    Status,
    Size,
    FetchTime,
    /// Docker's `json-file` driver wraps each line of a container's output in this one.
    WrappedLine,
}

const FIELDS: usize = Field::WrappedLine as usize + 1;

/// The field that `name` stands for, and its precedence: where a line has two, the lower wins.
fn field_named(name: &str) -> Option<(Field, u8)> {
    Some(match name {
        "start_time" => (Field::Time, 0),
        "timestamp" | "@timestamp" | "time" => (Field::Time, 1),
        "method" | ":method" | "request_method" | "http_method" => (Field::Method, 0),
        "authority" | ":authority" => (Field::Host, 0),
        "host" | "http_host" => (Field::Host, 1),
        "x-envoy-origin-path" | "original_path" | "request_uri" => (Field::Target, 0),
        "path" | ":path" | "request_path" => (Field::Target, 1),
        "url" | "uri" => (Field::Target, 2),
        "response_code" => (Field::Status, 0),
        "status" | "status_code" => (Field::Status, 1),
        "bytes_sent" | "body_bytes_sent" => (Field::Size, 0),
        "response_size" | "bytes" | "size" => (Field::Size, 1),
        "upstream_service_time" | "x-envoy-upstream-service-time" => (Field::FetchTime, 0),
        "duration" | "duration_ms" => (Field::FetchTime, 1),
        "log" => (Field::WrappedLine, 0),
        _ => return None,
    })
}

pub fn parse<'a>(line: &'a str, clock: &mut Clock) -> Option<(Format, Record<'a>)> {
    let mut values = Values::of(line)?;
    let Some(wrapped) = values.text(Field::WrappedLine) else {
        return Some((Format::Json, values.record(clock)?));
    };
    let (format, record) = bracketed::parse(&wrapped, clock)
        .or_else(|| Some((Format::Json, Values::of(&wrapped)?.record(clock)?)))?;
    let record = Record {
        method: record.method.into_owned().into(),
        host: record.host.into_owned().into(),
        target: record.target.into_owned().into(),
        time: record.time,
        status: record.status,
        size: record.size,
        fetch_time: record.fetch_time,
    };
    Some((format, record))
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Value<'a> {
    Text(#[serde(borrow)] Cow<'a, str>),
    Number(f64),
    Other(IgnoredAny),
}

#[derive(Default)]
struct Values<'a>([Option<(u8, Value<'a>)>; FIELDS]);

impl<'a> Values<'a> {
    /// Reads the first object in `line`, past any prefix that a container runtime gave it.
    fn of(line: &'a str) -> Option<Self> {
        let mut json = serde_json::Deserializer::from_str(&line[line.find('{')?..]);
        json.deserialize_map(Self::default()).ok()
    }

    fn record(mut self, clock: &mut Clock) -> Option<Record<'a>> {
        let time = match self.take(Field::Time)? {
            Value::Text(text) => clock.read(&text)?,
            Value::Number(seconds) => rounded(seconds * 1000.0)?,
            Value::Other(_) => return None,
        };
        let status = self.number(Field::Status)?.try_into().ok()?;
        let method = self.text(Field::Method);
        // A TCP connection has status 0 and no request. A request that shows no target is unreadable.
        let target = self
            .text(Field::Target)
            .or((status == 0).then(Cow::default))?;
        Some(Record {
            time,
            method: method.unwrap_or(if status == 0 { "-" } else { "GET" }.into()),
            host: self.text(Field::Host).unwrap_or_default(),
            target,
            status,
            size: self.number(Field::Size)?,
            fetch_time: self.number(Field::FetchTime),
        })
    }

    fn take(&mut self, field: Field) -> Option<Value<'a>> {
        self.0[field as usize].take().map(|(_, value)| value)
    }

    fn text(&mut self, field: Field) -> Option<Cow<'a, str>> {
        match self.take(field)? {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    fn number(&mut self, field: Field) -> Option<u64> {
        match self.take(field)? {
            Value::Text(text) => text.parse().ok(),
            Value::Number(number) => rounded(number),
            Value::Other(_) => None,
        }
    }
}

impl<'a> Visitor<'a> for Values<'a> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

        while let Some(Name(name)) = map.next_key()? {
            let Some((field, precedence)) = field_named(&name) else {
                map.next_value::<IgnoredAny>()?;
                continue;
            };
            let value = map.next_value()?;
            // Envoy writes `null` or `-` for what a request does not have.
            let is_absent = matches!(&value, Value::Other(_))
                || matches!(&value, Value::Text(text) if text == "-");
            let slot = &mut self.0[field as usize];
            if !is_absent && slot.as_ref().is_none_or(|(held, _)| precedence < *held) {
                *slot = Some((precedence, value));
            }
        }
        Ok(self)
    }
}
