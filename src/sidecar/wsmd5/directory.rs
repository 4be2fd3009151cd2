//! On a mirror: the digests of a directory's files, computed once and again when a file changes.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::settings::Directory;
use super::table::{Table, row};
use crate::dedup::{Hasher, Identity, Name};
use crate::http::{Url, percent_decode};

/// Anyone may ask, so only this many files are read at a time.
static READERS: Semaphore = Semaphore::const_new(2);

/// The file that a URL stands for. A link that leads out of the directory stands for none.
pub fn file_of(directories: &[Directory], url: &Url) -> Option<PathBuf> {
    let places = directories
        .iter()
        .filter_map(|directory| Some((directory, directory.prefix.path_of(url)?)));
    let (directory, path) = places.min_by_key(|(_, path)| path.len())?;
    let root = directory.path.canonicalize().ok()?;
    let file = root
        .join(OsStr::from_bytes(&percent_decode(path)))
        .canonicalize()
        .ok()?;
    (file.starts_with(&root) && file.is_file()).then_some(file)
}

/// The change time is there because it moves even when the modification time is put back.
fn state_of(metadata: &Metadata) -> [i64; 4] {
    [
        metadata.ino() as i64,
        metadata.size() as i64,
        metadata.ctime(),
        metadata.ctime_nsec(),
    ]
}

pub async fn identity(table: &Table, path: PathBuf) -> anyhow::Result<Identity> {
    let name = Name::of(&[b"file", path.as_os_str().as_bytes()]);
    let remembered = async || {
        let (state, identity): ([i64; 4], Identity) = table.get(name).await?;
        (state == state_of(&path.metadata().ok()?)).then_some(identity)
    };
    if let Some(identity) = remembered().await {
        return Ok(identity);
    }
    let permit = READERS.acquire().await?;
    if let Some(identity) = remembered().await {
        return Ok(identity);
    }
    let computed = spawn_blocking(move || compute(&path)).await??;
    let _computed_again_next_time = table.put(vec![row(name, &computed)]).await;
    drop(permit);
    Ok(computed.1)
}

fn compute(path: &Path) -> io::Result<([i64; 4], Identity)> {
    let mut file = File::open(path)?;
    let (state, mut hasher, mut block) = (
        state_of(&file.metadata()?),
        Hasher::default(),
        vec![0; 256 << 10],
    );
    loop {
        match file.read(&mut block)? {
            0 if state == state_of(&file.metadata()?) => return Ok((state, hasher.finish())),
            0 => return Err(io::Error::other("the file changed while it was read")),
            length => hasher.update(&block[..length]),
        }
    }
}
