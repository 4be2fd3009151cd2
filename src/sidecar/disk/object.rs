//! An object's file: the body, a CRC-32 for each block of it, and a footer.
//!
//! A reader checks each block before it lets a byte of it go, so damage is caught in any range and
//! at the speed of memory. The footer (little-endian) is the body's size in 8 bytes, its SHA-256,
//! a CRC-32 of everything from the end of the body to here, and [`MAGIC`].

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::{Buf, BufMut, Bytes};
use tempfile::NamedTempFile;

use crate::dedup::{Hasher, Identity, Sha256};

const BLOCK: u64 = 256 << 10;
/// Ends with the format's version.
const MAGIC: &[u8; 8] = b"TNROBJ01";
const FOOTER: u64 = 8 + 32 + 4 + MAGIC.len() as u64;

/// The size of the file that holds a body of `size` bytes.
pub fn file_size(size: u64) -> u64 {
    size.saturating_add(4 * size.div_ceil(BLOCK) + FOOTER)
}

/// A range of a body, split where blocks end.
pub fn by_block(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let blocks = range.start / BLOCK..range.end.div_ceil(BLOCK);
    blocks.map(move |block| range.start.max(block * BLOCK)..range.end.min((block + 1) * BLOCK))
}

/// Writes a body to a temporary file, which is removed unless someone gives it a name.
pub struct Writer {
    file: NamedTempFile,
    hasher: Hasher,
    block: crc32fast::Hasher,
    checks: Vec<u8>,
    size: u64,
}

/// A whole object, safely on disk under a temporary name.
pub struct Written {
    pub file: NamedTempFile,
    pub identity: Identity,
    pub size: u64,
}

impl Writer {
    pub fn create(directory: &Path) -> io::Result<Self> {
        Ok(Self {
            file: NamedTempFile::new_in(directory)?,
            hasher: Hasher::default(),
            block: crc32fast::Hasher::new(),
            checks: Vec::new(),
            size: 0,
        })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn write(&mut self, mut chunk: &[u8]) -> io::Result<()> {
        self.file.write_all(chunk)?;
        self.hasher.update(chunk);
        while !chunk.is_empty() {
            let room = (BLOCK - self.size % BLOCK) as usize;
            let (part, rest) = chunk.split_at(room.min(chunk.len()));
            self.block.update(part);
            self.size += part.len() as u64;
            if part.len() == room {
                self.end_block();
            }
            chunk = rest;
        }
        Ok(())
    }

    fn end_block(&mut self) {
        let block = std::mem::take(&mut self.block);
        self.checks.put_u32_le(block.finalize());
    }

    pub fn finish(mut self) -> io::Result<Written> {
        if !self.size.is_multiple_of(BLOCK) {
            self.end_block();
        }
        let identity = self.hasher.finish();
        self.file
            .write_all(&tail(self.checks, self.size, identity.sha256))?;
        self.file.as_file().sync_data()?;
        Ok(Written {
            file: self.file,
            identity,
            size: self.size,
        })
    }
}

/// Everything that follows the body.
fn tail(checks: Vec<u8>, size: u64, sha256: Sha256) -> Vec<u8> {
    let mut tail = checks;
    tail.put_u64_le(size);
    tail.put_slice(&sha256.0);
    tail.put_u32_le(crc32fast::hash(&tail));
    tail.put_slice(MAGIC);
    tail
}

/// An open object. It stays readable even if it is evicted meanwhile.
pub struct Reader {
    file: File,
    checks: Vec<u8>,
    pub sha256: Sha256,
    pub size: u64,
}

impl Reader {
    /// Opens a file that must hold exactly this body.
    pub fn open(path: &Path, sha256: Sha256, size: u64) -> io::Result<Self> {
        let file = File::open(path)?;
        if file.metadata()?.len() != file_size(size) {
            return Err(damaged("the file has the wrong size"));
        }
        let mut found = vec![0; (file_size(size) - size) as usize];
        file.read_exact_at(&mut found, size)?;
        let checks = found[..found.len() - FOOTER as usize].to_vec();
        if found != tail(checks.clone(), size, sha256) {
            return Err(damaged("the footer is damaged or of another version"));
        }
        Ok(Self {
            file,
            checks,
            sha256,
            size,
        })
    }

    /// The start of `range`, up to the end of the block that it starts in.
    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let index = range.start / BLOCK;
        let start = index * BLOCK;
        let end = self.size.min(start + BLOCK);
        let mut block = vec![0; (end - start) as usize];
        self.file.read_exact_at(&mut block, start)?;
        if crc32fast::hash(&block) != (&self.checks[4 * index as usize..]).get_u32_le() {
            return Err(damaged("a block does not match its checksum"));
        }
        let wanted = (range.start - start) as usize..(range.end.min(end) - start) as usize;
        Ok(Bytes::from(block).slice(wanted))
    }
}

fn damaged(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dedup::testing::body;

    fn write(body: &[u8], chunk: usize) -> Written {
        let mut writer = Writer::create(&std::env::temp_dir()).unwrap();
        body.chunks(chunk)
            .for_each(|part| writer.write(part).unwrap());
        writer.finish().unwrap()
    }

    fn read(written: &Written, mut range: Range<u64>) -> io::Result<Vec<u8>> {
        let reader = Reader::open(written.file.path(), written.identity.sha256, written.size)?;
        let mut bytes = Vec::new();
        while !range.is_empty() {
            let part = reader.read(range.clone())?;
            range.start += part.len() as u64;
            bytes.extend_from_slice(&part);
        }
        Ok(bytes)
    }

    #[test]
    fn a_file_is_read_only_as_the_body_that_it_holds() {
        let mut written = write(b"one", 1);
        written.identity = Identity::of(b"two");
        assert!(read(&written, 0..3).is_err());
    }

    proptest! {
        #![proptest_config(crate::seeded(24))]

        #[test]
        fn any_range_reads_back(
            size in prop_oneof![Just(2 * BLOCK), 1..3 * BLOCK],
            chunk in 1000..600_000usize,
            ends in any::<[prop::sample::Index; 2]>(),
        ) {
            let body = body(1, size as usize);
            let written = write(&body, chunk);
            prop_assert_eq!(written.identity, Identity::of(&body));
            let [a, b] = ends.map(|end| end.index(body.len()));
            let (start, end) = (a.min(b), a.max(b) + 1);
            prop_assert!(read(&written, start as u64..end as u64).unwrap() == body[start..end]);
        }

        #[test]
        fn any_changed_or_missing_byte_is_caught(
            from_end in prop_oneof![1..FOOTER + 8, 1..2 * BLOCK],
            truncate in any::<bool>(),
        ) {
            let written = write(&body(2, 2 * BLOCK as usize), 100_000);
            let (file, at) = (written.file.as_file(), file_size(written.size) - from_end);
            let mut byte = [0];
            file.read_exact_at(&mut byte, at).unwrap();
            match truncate {
                true => file.set_len(at).unwrap(),
                false => file.write_all_at(&[byte[0] ^ 1], at).unwrap(),
            }
            prop_assert!(read(&written, 0..written.size).is_err());
        }
    }
}
