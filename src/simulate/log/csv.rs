//! Tables of `time,id,size`, with or without a header, in any of the usual separators.

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::record::Record;
use super::values::{self, Clock};

const SEPARATORS: [u8; 5] = *b",;\t| ";
const MAX_COLUMNS: usize = 256;

const TIME_NAMES: &[&str] = &["time", "timestamp"];
const ID_NAMES: &[&str] = &["id", "obj_id", "object", "key", "url"];
const SIZE_NAMES: &[&str] = &["size", "obj_size", "bytes"];
const FETCH_TIME_NAMES: &[&str] = &["fetch_ms"];

struct Columns {
    time: usize,
    id: usize,
    size: usize,
    fetch_time: Option<usize>,
    /// A row with more has a separator inside a value, which may have shifted the others.
    count: usize,
}

pub struct Table {
    splitter: Splitter,
    columns: Columns,
    clock: Clock,
}

impl Table {
    pub fn from_header(line: &str) -> Option<Self> {
        // Every name for the time has these letters; few rows do, so rows pay little for this call.
        let is_time = |word: &[u8]| word.eq_ignore_ascii_case(b"time");
        line.as_bytes().windows(4).any(is_time).then_some(())?;
        SEPARATORS.into_iter().find_map(|separator| {
            let header = line.trim_start_matches('#');
            let names: Vec<_> = header
                .split(char::from(separator))
                .filter(|name| separator != b' ' || !name.is_empty())
                .collect();
            let column = |known: &[&str]| {
                known.iter().find_map(|known| {
                    let is_known = |name: &&str| {
                        name.trim()
                            .trim_matches(['"', '\''])
                            .trim()
                            .eq_ignore_ascii_case(known)
                    };
                    names.iter().position(is_known)
                })
            };
            let columns = Columns {
                time: column(TIME_NAMES)?,
                id: column(ID_NAMES)?,
                size: column(SIZE_NAMES)?,
                fetch_time: column(FETCH_TIME_NAMES),
                count: names.len(),
            };
            Some(Self::new(separator, columns))
        })
    }

    /// The table that `line` would be a row of, if there is no header.
    pub fn from_first_row(line: &str) -> Option<Self> {
        let has_two = |separator: &u8| line.bytes().filter(|byte| byte == separator).count() >= 2;
        SEPARATORS
            .into_iter()
            .filter(has_two)
            .find_map(|separator| {
                let columns = Columns {
                    time: 0,
                    id: 1,
                    size: 2,
                    fetch_time: None,
                    count: 3,
                };
                let mut table = Self::new(separator, columns);
                table.row(line).is_some().then_some(table)
            })
    }

    fn new(separator: u8, columns: Columns) -> Self {
        Self {
            splitter: Splitter::new(separator),
            columns,
            clock: Clock::default(),
        }
    }

    pub fn row(&mut self, line: &str) -> Option<Record<'_>> {
        let has_decimal_commas = self.splitter.separator != b',';
        let row = self.splitter.split(line)?;
        if (self.columns.count..row.ends.len()).any(|extra| row.get(extra).is_some()) {
            return None;
        }
        let time = row.get(self.columns.time)?;
        let time = self
            .clock
            .read(time)
            .or_else(|| has_decimal_commas.then(|| values::seconds(&time.replace(',', ".")))?)?;
        let fetch_time = self.columns.fetch_time.and_then(|column| row.get(column));
        Some(Record {
            time,
            method: "GET".into(),
            host: "".into(),
            target: row.get(self.columns.id)?.into(),
            status: 200,
            size: values::whole_number(row.get(self.columns.size)?)?,
            fetch_time: match fetch_time {
                Some(text) => Some(values::rounded(text.replace(',', ".").parse().ok()?)?),
                None => None,
            },
        })
    }
}

struct Splitter {
    separator: u8,
    reader: Reader,
    text: Vec<u8>,
    ends: [usize; MAX_COLUMNS],
}

struct Row<'a> {
    text: &'a str,
    ends: &'a [usize],
}

impl Splitter {
    fn new(separator: u8) -> Self {
        Self {
            separator,
            reader: ReaderBuilder::new().delimiter(separator).build(),
            text: Vec::new(),
            ends: [0; MAX_COLUMNS],
        }
    }

    fn split(&mut self, line: &str) -> Option<Row<'_>> {
        let single_spaced;
        let line = if self.separator == b' ' && line.contains("  ") {
            single_spaced = line.split_ascii_whitespace().collect::<Vec<_>>().join(" ");
            &single_spaced
        } else {
            line
        };
        self.text.resize(line.len() + 1, 0);
        self.reader.reset();
        let (_, _, length, ended) =
            self.reader
                .read_record(line.as_bytes(), &mut self.text, &mut self.ends);
        // The line's end closes the last value, unless a quote was left open.
        let (result, _, _, last) =
            self.reader
                .read_record(b"\n", &mut self.text[length..], &mut self.ends[ended..]);
        (result == ReadRecordResult::Record).then_some(Row {
            text: std::str::from_utf8(&self.text[..length]).ok()?,
            ends: &self.ends[..ended + last],
        })
    }
}

impl<'a> Row<'a> {
    /// The value in `column`, unless it is blank.
    fn get(&self, column: usize) -> Option<&'a str> {
        let end = *self.ends.get(column)?;
        let start = column.checked_sub(1).map_or(0, |before| self.ends[before]);
        // Quotes that follow a space are not the reader's to remove.
        let value = self.text.get(start..end)?.trim();
        let unquoted = value
            .strip_prefix('"')
            .and_then(|value| value.strip_suffix('"'));
        Some(unquoted.unwrap_or(value)).filter(|value| !value.is_empty())
    }
}
