//! Gathers the records of logs into objects and requests.

use std::collections::HashMap;
use std::io::{self, Read};

use anyhow::{Context, bail};
use siphasher::sip::SipHasher13;

use super::spool::{Row, Spool};
use super::{LeftOut, Object, Summary, Trace};
use crate::simulate::log::{self, Record};

/// The most requests of one timestamp that [`Ties`] puts in an order of its own.
const MAX_TIES: usize = 256;

pub struct Builder {
    logs: Vec<Summary>,
    ids: HashMap<Box<str>, u32>,
    tallies: Vec<Tally>,
    left_out: LeftOut,
    spool: Spool,
    /// The URL of the record in hand, kept to spare an allocation a line.
    url: String,
}

/// What the lines so far say of one URL.
#[derive(Default)]
struct Tally {
    size: Option<u64>,
    reads: u64,
    writes: u64,
    timed_reads: u64,
    total_fetch_time: u64,
}

impl Builder {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self {
            logs: Vec::new(),
            ids: HashMap::new(),
            tallies: Vec::new(),
            left_out: LeftOut::default(),
            spool: Spool::new().with_context(cannot_spool)?,
            url: String::new(),
        })
    }

    pub fn read(&mut self, name: &str, input: impl Read) -> anyhow::Result<()> {
        let summary = log::read(name, input, |record| self.add(record))?;
        // Rotation leaves empty files, and `access.log*` should still work.
        if summary.unreadable_lines > 0 {
            summary.require_readable()?;
        }
        self.logs.push(summary);
        Ok(())
    }

    fn add(&mut self, record: &Record) -> anyhow::Result<()> {
        let is_write = match (&*record.method, record.status) {
            ("GET", 200 | 203 | 206 | 304) => false,
            ("POST" | "PUT" | "PATCH" | "DELETE", 200..400) => true,
            ("GET", _) => {
                self.left_out.other_status += 1;
                return Ok(());
            }
            _ => {
                self.left_out.other_method += 1;
                return Ok(());
            }
        };
        let object = self.identify(record)?;
        let tally = &mut self.tallies[object as usize];
        if is_write {
            tally.writes += 1;
        } else {
            tally.count_read(record);
        }
        let row = Row {
            time: record.time,
            object,
            is_write: is_write.into(),
        };
        self.spool.push(row).with_context(cannot_spool)
    }

    fn identify(&mut self, record: &Record) -> anyhow::Result<u32> {
        self.url.clear();
        self.url.push_str(&record.host);
        self.url.make_ascii_lowercase();
        self.url.push_str(&record.target);
        if let Some(&id) = self.ids.get(self.url.as_str()) {
            return Ok(id);
        }
        let id = u32::try_from(self.tallies.len()).context("the logs name more than 2^32 URLs")?;
        self.ids.insert(self.url.as_str().into(), id);
        self.tallies.push(Tally::default());
        Ok(id)
    }

    pub fn finish(mut self) -> anyhow::Result<Trace> {
        if self.logs.iter().all(|log| log.readable_lines == 0) {
            self.logs.iter().try_for_each(Summary::require_readable)?;
        }
        let (objects, places) = self.take_objects();
        if objects.is_empty() {
            let LeftOut {
                other_method,
                other_status,
                unknown_size,
            } = self.left_out;
            bail!(
                "there is nothing to replay: no GET was answered with 200, 203 or 206 \
                 (other methods: {other_method}; 304: {unknown_size}; other statuses: {other_status})"
            );
        }
        let mut ties = Ties::new().with_context(cannot_spool)?;
        let (mut first, mut last, mut writes) = (None, 0, 0);
        let merged = self.spool.merge(|row| {
            let Some(object) = places[row.object as usize] else {
                return Ok(());
            };
            first.get_or_insert(row.time);
            last = row.time;
            writes += u64::from(row.is_write);
            ties.push(Row { object, ..row })
        });
        Ok(Trace {
            spool: merged
                .and_then(|()| ties.finish())
                .with_context(cannot_spool)?,
            logs: self.logs,
            reads: objects.iter().map(|object| object.reads).sum(),
            objects,
            writes,
            left_out: self.left_out,
            duration: last - first.unwrap_or(last),
        })
    }

    /// The objects whose size is known, and each URL's place among them. They are in the order
    /// of their URLs' hashes, which does not depend on the order of the lines.
    fn take_objects(&mut self) -> (Vec<Object>, Vec<Option<u32>>) {
        let tallies = std::mem::take(&mut self.tallies);
        let mut urls: Vec<_> = std::mem::take(&mut self.ids)
            .into_iter()
            .map(|(url, id)| (SipHasher13::new().hash(url.as_bytes()), url, id as usize))
            .collect();
        urls.sort_unstable();
        let mut objects = Vec::with_capacity(urls.len());
        let mut places = vec![None; urls.len()];
        for (_, url, id) in urls {
            let tally = &tallies[id];
            let Some(size) = tally.size else {
                self.left_out.unknown_size += tally.reads;
                self.left_out.other_method += tally.writes;
                continue;
            };
            places[id] = Some(objects.len() as u32);
            objects.push(Object {
                url,
                size,
                fetch_time: tally.total_fetch_time.checked_div(tally.timed_reads),
                reads: tally.reads,
            });
        }
        (objects, places)
    }
}

impl Tally {
    fn count_read(&mut self, record: &Record) {
        self.reads += 1;
        if record.status == 304 {
            return;
        }
        self.size = self.size.max(Some(record.size));
        if let Some(fetch_time) = record.fetch_time {
            self.timed_reads += 1;
            self.total_fetch_time = self.total_fetch_time.saturating_add(fetch_time);
        }
    }
}

/// Puts the reads of one timestamp in an order that does not depend on the order of the lines.
///
/// Where that order carries meaning it is kept: around a write, and in a crowd of more than
/// [`MAX_TIES`], where the clock is too coarse to stand in for it.
struct Ties {
    spool: Spool,
    /// Each row with the number of earlier ones for its object.
    rows: Vec<(usize, Row)>,
    time: u64,
    keeps_order: bool,
}

impl Ties {
    fn new() -> io::Result<Self> {
        Ok(Self {
            spool: Spool::new()?,
            rows: Vec::new(),
            time: 0,
            keeps_order: false,
        })
    }

    fn push(&mut self, row: Row) -> io::Result<()> {
        if row.time != self.time {
            self.flush()?;
            (self.time, self.keeps_order) = (row.time, false);
        }
        self.keeps_order |= row.is_write != 0 || self.rows.len() == MAX_TIES;
        self.rows.push((0, row));
        if self.keeps_order {
            self.flush()
        } else {
            Ok(())
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.keeps_order && self.rows.len() > 1 {
            // Objects take turns: putting one's repeats side by side would make up hits.
            self.rows.sort_unstable_by_key(|(_, row)| row.object);
            for repeats in self
                .rows
                .chunk_by_mut(|(_, a), (_, b)| a.object == b.object)
            {
                for (index, (turn, _)) in repeats.iter_mut().enumerate() {
                    *turn = index;
                }
            }
            self.rows
                .sort_unstable_by_key(|(turn, row)| (*turn, row.object));
        }
        self.rows
            .drain(..)
            .try_for_each(|(_, row)| self.spool.push(row))
    }

    fn finish(mut self) -> io::Result<Spool> {
        self.flush()?;
        self.spool.flush()?;
        Ok(self.spool)
    }
}

fn cannot_spool() -> String {
    let folder = std::env::temp_dir();
    format!(
        "cannot keep the requests in {} (TMPDIR names another folder)",
        folder.display()
    )
}
