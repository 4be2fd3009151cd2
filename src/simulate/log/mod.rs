//! Reads access logs, finding out the format from the lines themselves.

mod bracketed;
mod csv;
mod json;
mod lines;
mod record;
mod squid;
mod values;

use std::io::Read;

use anyhow::{Context, bail};
use serde::Serialize;

use self::lines::Lines;
pub use self::record::{Format, Record};

/// How much of an unreadable line is shown.
const EXCERPT_CHARS: usize = 200;

/// How the reading of one log went.
#[derive(Debug, Serialize)]
pub struct Summary {
    pub name: String,
    /// The format of the first readable line; none in a log that is empty.
    pub format: Option<Format>,
    pub readable_lines: u64,
    pub unreadable_lines: u64,
    pub first_unreadable: Option<Unreadable>,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Unreadable {
    pub line: u64,
    /// The start of the line, with control characters escaped.
    pub text: String,
}

impl Summary {
    fn count_unreadable(&mut self, line: u64, text: &str) {
        self.unreadable_lines += 1;
        self.first_unreadable.get_or_insert_with(|| Unreadable {
            line,
            text: excerpt(text),
        });
    }

    /// Fails, naming the formats, when no line was readable.
    pub fn require_readable(&self) -> anyhow::Result<()> {
        if self.readable_lines > 0 {
            return Ok(());
        }
        let found = match &self.first_unreadable {
            Some(Unreadable { line, text }) => format!("line {line} is: {text}"),
            None => "it holds no request".to_owned(),
        };
        let formats = Format::ALL.map(Format::name).join("; ");
        bail!(
            "{} has no readable line; {found}\nThe formats read are: {formats}. Each may be plain or gzip.",
            self.name
        )
    }
}

/// The start of `text`, safe to print on a terminal.
pub fn excerpt(text: &str) -> String {
    let mut shown = String::new();
    let mut characters = text.chars();
    for character in characters.by_ref().take(EXCERPT_CHARS) {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    if characters.next().is_some() {
        shown.push('…');
    }
    shown
}

/// Hands each request in `input` to `take`, in the order of the lines.
pub fn read(
    name: &str,
    input: impl Read,
    mut take: impl FnMut(&Record) -> anyhow::Result<()>,
) -> anyhow::Result<Summary> {
    let cannot_read = || format!("cannot read {name}");
    let mut lines = Lines::new(input).with_context(cannot_read)?;
    let mut parser = Parser::default();
    let mut summary = Summary {
        name: name.to_owned(),
        format: None,
        readable_lines: 0,
        unreadable_lines: 0,
        first_unreadable: None,
    };
    while let Some(line) = lines.next().with_context(cannot_read)? {
        let text = line.text.trim_matches(is_padding);
        let parsed = if line.is_cut {
            Parsed::Unreadable
        } else {
            parser.parse(text)
        };
        match parsed {
            Parsed::Request(format, record) => {
                summary.format.get_or_insert(format);
                summary.readable_lines += 1;
                take(&record)?;
            }
            Parsed::Filler => {}
            Parsed::Unreadable => summary.count_unreadable(line.number, text),
        }
    }
    Ok(summary)
}

/// Joined files have byte-order marks in the middle, and `copytruncate` leaves zeros at the start.
/// A tab may stand for an empty first column.
fn is_padding(character: char) -> bool {
    matches!(character, ' ' | '\u{feff}' | '\0' | '\u{1a}')
}

enum Parsed<'a> {
    Request(Format, Record<'a>),
    /// A blank line, a comment or a header.
    Filler,
    Unreadable,
}

#[derive(Default)]
struct Parser {
    layout: Layout,
    clock: values::Clock,
}

#[derive(Default)]
enum Layout {
    #[default]
    Unknown,
    /// Each line shows its own format, so joined logs may mix them.
    AccessLog,
    Table(Box<csv::Table>),
}

impl Parser {
    fn parse<'a>(&'a mut self, line: &'a str) -> Parsed<'a> {
        if line
            .chars()
            .all(|c| c.is_whitespace() || ",;|\"".contains(c))
        {
            return Parsed::Filler;
        }
        if !matches!(self.layout, Layout::Table(_))
            && let Some((format, record)) = access_log_line(line.trim(), &mut self.clock)
        {
            self.layout = Layout::AccessLog;
            return Parsed::Request(format, record);
        }

        if let Some(table) = csv::Table::from_header(line) {
            self.layout = Layout::Table(Box::new(table));
            return Parsed::Filler;
        }
        if matches!(self.layout, Layout::Unknown)
            && let Some(table) = csv::Table::from_first_row(line)
        {
            self.layout = Layout::Table(Box::new(table));
        }
        if let Layout::Table(table) = &mut self.layout
            && let Some(record) = table.row(line)
        {
            return Parsed::Request(Format::Csv, record);
        }
        if line.starts_with('#') || line.starts_with("sep=") {
            return Parsed::Filler;
        }
        Parsed::Unreadable
    }
}

fn access_log_line<'a>(line: &'a str, clock: &mut values::Clock) -> Option<(Format, Record<'a>)> {
    if line.starts_with('{') {
        return json::parse(line, clock);
    }
    bracketed::parse(line, clock)
        .or_else(|| squid::parse(line))
        .or_else(|| json::parse(line, clock))
}

#[cfg(test)]
mod tests;
