//! Requests on disk, so that memory does not grow with the length of a log.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytemuck::{Pod, Zeroable};

use crate::time::Millis;

/// Rows sorted in memory at a time: 4 MiB.
const RUN_ROWS: usize = if cfg!(test) { 1 << 10 } else { 1 << 18 };
const READ_ROWS: usize = 1 << 12;
/// A merge reads from every run at once, so its buffers are small: 2 KiB for each run.
const MERGE_READ_ROWS: usize = 1 << 7;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Row {
    pub time: Millis,
    pub object: u32,
    pub is_write: u32,
}

/// An unnamed temporary file of rows, written a run at a time.
pub struct Spool {
    file: File,
    written: u64,
    pending: Vec<Row>,
}

impl Spool {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            file: tempfile::tempfile()?,
            written: 0,
            pending: Vec::new(),
        })
    }

    pub fn push(&mut self, row: Row) -> io::Result<()> {
        self.pending.push(row);
        if self.pending.len() == RUN_ROWS {
            self.flush()?;
        }
        Ok(())
    }

    /// Writes the pending rows as one run in time order. Rows of one time keep their order.
    pub fn flush(&mut self) -> io::Result<()> {
        self.pending.sort_by_key(|row| row.time);
        self.file.write_all(bytemuck::cast_slice(&self.pending))?;
        self.written += self.pending.len() as u64;
        self.pending = Vec::new();
        Ok(())
    }

    /// The written rows, run after run.
    pub fn rows(&self) -> Rows<'_> {
        self.rows_in(0..self.written, READ_ROWS)
    }

    /// Hands every row to `take` in time order, by merging the runs.
    pub fn merge(mut self, mut take: impl FnMut(Row) -> io::Result<()>) -> io::Result<()> {
        self.flush()?;
        let mut runs = Vec::new();
        let mut earliest = BinaryHeap::new();
        for start in (0..self.written).step_by(RUN_ROWS) {
            let end = self.written.min(start + RUN_ROWS as u64);
            let mut run = self.rows_in(start..end, MERGE_READ_ROWS);
            if let Some(head) = run.next().transpose()? {
                earliest.push(Reverse((head.time, runs.len())));
                runs.push((head, run));
            }
        }
        while let Some(mut top) = earliest.peek_mut() {
            let Reverse((time, index)) = &mut *top;
            let (head, run) = &mut runs[*index];
            take(*head)?;
            match run.next().transpose()? {
                Some(row) => (*head, *time) = (row, row.time),
                None => drop(PeekMut::pop(top)),
            }
        }
        Ok(())
    }

    fn rows_in(&self, unread: Range<u64>, rows_per_read: usize) -> Rows<'_> {
        Rows {
            file: &self.file,
            unread,
            rows_per_read,
            buffer: Vec::new().into_iter(),
        }
    }
}

pub struct Rows<'a> {
    file: &'a File,
    unread: Range<u64>,
    rows_per_read: usize,
    buffer: std::vec::IntoIter<Row>,
}

impl Rows<'_> {
    fn refill(&mut self) -> io::Result<()> {
        let count = (self.unread.end - self.unread.start).min(self.rows_per_read as u64);
        let offset = self.unread.start * size_of::<Row>() as u64;
        self.unread.start += count;
        let mut rows = vec![Row::zeroed(); count as usize];
        self.file
            .read_exact_at(bytemuck::cast_slice_mut(&mut rows), offset)?;
        self.buffer = rows.into_iter();
        Ok(())
    }
}

impl Iterator for Rows<'_> {
    type Item = io::Result<Row>;

    fn next(&mut self) -> Option<io::Result<Row>> {
        if self.buffer.len() == 0
            && let Err(error) = self.refill()
        {
            return Some(Err(error));
        }
        self.buffer.next().map(Ok)
    }
}
