//! Reads a trace from files, from standard input or from any reader.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Context;
use indicatif::ProgressBar;

use super::Trace;
use super::builder::Builder;

/// The path that stands for standard input.
pub const STANDARD_INPUT: &str = "-";

impl Trace {
    /// Reads and merges the logs at `paths`. `progress` counts the bytes read.
    pub fn load(paths: &[PathBuf], progress: &ProgressBar) -> anyhow::Result<Self> {
        // A mistyped name should not wait behind an hour's reading.
        let mut total = Some(0);
        for path in paths {
            total = total
                .zip(length(path)?)
                .map(|(total, length)| total + length);
        }
        if let Some(total) = total {
            progress.set_length(total);
        }
        let mut builder = Builder::new()?;
        for path in paths {
            if path == Path::new(STANDARD_INPUT) {
                builder.read("standard input", progress.wrap_read(io::stdin().lock()))?;
            } else {
                let file = File::open(path).with_context(|| cannot_open(path))?;
                builder.read(&path.display().to_string(), progress.wrap_read(file))?;
            }
        }
        builder.finish()
    }

    /// Reads one log, which messages call `name`.
    pub fn from_reader(name: &str, log: impl Read) -> anyhow::Result<Self> {
        let mut builder = Builder::new()?;
        builder.read(name, log)?;
        builder.finish()
    }
}

/// The length of the file at `path`. A pipe has none.
fn length(path: &Path) -> anyhow::Result<Option<u64>> {
    if path == Path::new(STANDARD_INPUT) {
        return Ok(None);
    }
    let metadata = path.metadata().with_context(|| cannot_open(path))?;
    Ok(metadata.is_file().then_some(metadata.len()))
}

fn cannot_open(path: &Path) -> String {
    format!("cannot open {}", path.display())
}
