//! Squid's native format: `TIME ELAPSED CLIENT RESULT/STATUS SIZE METHOD URL ...`.

use super::record::{Format, Record};
use super::values;

pub fn parse(line: &str) -> Option<(Format, Record<'_>)> {
    let mut fields = line.split_ascii_whitespace();
    let time = values::seconds(fields.next()?)?;
    let elapsed = values::count_or_dash(fields.next()?)?;
    let (result, status) = fields.nth(1)?.split_once('/')?;
    let record = Record {
        time,
        status: status.parse().ok()?,
        size: fields.next()?.parse().ok()?,
        method: fields.next()?.into(),
        host: "".into(),
        target: fields.next()?.into(),
        // Squid's own hits say nothing of how long the origin takes.
        fetch_time: (!result.contains("HIT")).then_some(elapsed),
    };
    Some((Format::Squid, record))
}
