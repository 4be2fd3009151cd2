//! Reads the text files that operators write, however their editor saved them.

use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::ensure;

const MAX_FILE_MIB: u64 = 64;

/// The text of a file, or of standard input for `-`.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let is_stdin = path == Path::new("-");
    let is_piped = is_stdin || path.metadata()?.file_type().is_fifo();
    let source: Box<dyn Read> = if is_stdin {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path)?)
    };
    let limit = MAX_FILE_MIB << 20;
    let mut bytes = Vec::new();
    source.take(limit + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= limit,
        "the file is larger than {MAX_FILE_MIB} MiB"
    );

    // A byte order mark overrides the encoding named here.
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    ensure!(
        !malformed && !text.contains('\0'),
        "the text is neither UTF-8 nor UTF-16 with a byte order mark: save it as UTF-8"
    );
    // An empty file means the defaults, but an empty pipe means that its first command has failed.
    ensure!(!is_piped || !text.trim().is_empty(), "the input is empty");
    Ok(text.into_owned())
}
