//! Large bodies on disk, by content, under a byte budget. The least recently used go first.
//!
//! A body gets its name, `SHA256-SIZE`, only once it is whole and synced, so the directory itself is
//! the index and a crash leaves nothing to repair.

mod object;
pub(super) mod transfer;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use anyhow::Context;
use lru::LruCache;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use self::object::{Reader, Writer, file_size};
use super::metrics::registered;
use crate::dedup::wire::OnDisk;
use crate::dedup::{Identity, Sha256};

/// File systems hand out whole blocks.
const BLOCK: u64 = 4096;

struct Holdings {
    bodies: LruCache<OnDisk, ()>,
    /// Of the bodies, and of the files being written.
    bytes: u64,
    being_written: u64,
}

pub struct Disk {
    objects: PathBuf,
    unfinished: PathBuf,
    capacity: u64,
    holdings: Mutex<Holdings>,
    /// Keeps a second sidecar out.
    _lock: File,
    used: Gauge,
    damaged: Counter,
}

fn charge(size: u64) -> u64 {
    file_size(size)
        .checked_next_multiple_of(BLOCK)
        .unwrap_or(u64::MAX)
}

fn body_named(name: &str) -> Option<OnDisk> {
    let (digest, size) = name.split_once('-')?;
    Some(OnDisk {
        sha256: Sha256::from_hex(digest.as_bytes())?,
        size: size.parse().ok()?,
    })
}

impl Disk {
    pub fn open(
        directory: &Path,
        capacity: u64,
        registry: &mut Registry,
    ) -> anyhow::Result<Arc<Self>> {
        let (objects, unfinished) = (directory.join("objects-v1"), directory.join("unfinished"));
        let prepare = || {
            fs::create_dir_all(&objects)?;
            let lock = File::open(&objects)?;
            rustix::fs::flock(&lock, rustix::fs::FlockOperation::NonBlockingLockExclusive)
                .context("another sidecar is using it")?;
            fs::create_dir_all(&unfinished)?;
            fs::read_dir(&unfinished)?.try_for_each(|entry| fs::remove_file(entry?.path()))?;
            let used = |entry: fs::DirEntry| {
                Some((
                    entry.metadata().ok()?.modified().ok()?,
                    body_named(entry.file_name().to_str()?)?,
                ))
            };
            anyhow::Ok((
                lock,
                fs::read_dir(&objects)?
                    .flatten()
                    .filter_map(used)
                    .collect::<Vec<_>>(),
            ))
        };
        let (lock, mut found) =
            prepare().with_context(|| format!("cannot use {}", directory.display()))?;
        found.sort_unstable_by_key(|&(used, _)| used);
        let mut holdings = Holdings {
            bodies: LruCache::unbounded(),
            bytes: 0,
            being_written: 0,
        };
        for (_, body) in found {
            holdings.bytes = holdings.bytes.saturating_add(charge(body.size));
            holdings.bodies.put(body, ());
        }
        let disk = Self {
            objects,
            unfinished,
            capacity,
            holdings: Mutex::new(holdings),
            _lock: lock,
            used: registered(
                registry,
                "disk_bytes",
                "Bytes of the disk tier in use",
                Gauge::default(),
            ),
            damaged: registered(
                registry,
                "disk_damaged",
                "Files found damaged and removed",
                Counter::default(),
            ),
        };
        disk.evict(&mut disk.holdings());
        Ok(Arc::new(disk))
    }

    fn holdings(&self) -> MutexGuard<'_, Holdings> {
        self.holdings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn path_of(&self, body: OnDisk) -> PathBuf {
        self.objects.join(format!("{}-{}", body.sha256, body.size))
    }

    pub fn could_hold(&self, size: u64) -> bool {
        charge(size) <= self.capacity
    }

    /// Opens a body, which counts as a use.
    pub fn open_body(&self, body: OnDisk) -> Option<Reader> {
        self.holdings().bodies.get(&body)?;
        let path = self.path_of(body);
        let reader = Reader::open(&path, body.sha256, body.size)
            .inspect_err(|error| self.note_failure(body, error))
            .ok()?;
        // The order of use survives a restart as the files' modification times.
        let _only_a_hint = File::open(path).and_then(|file| file.set_modified(SystemTime::now()));
        Some(reader)
    }

    /// Removes a body that cannot be read, unless the fault is not the file's.
    fn note_failure(&self, body: OnDisk, error: &io::Error) {
        tracing::warn!(sha256 = %body.sha256, %error, "cannot read a body");
        let is_lost = matches!(
            error.kind(),
            ErrorKind::InvalidData | ErrorKind::NotFound | ErrorKind::UnexpectedEof
        ) || error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error());
        let mut holdings = self.holdings();
        if is_lost && holdings.bodies.pop(&body).is_some() {
            self.damaged.inc();
            self.delete(&mut holdings, body);
        }
    }

    fn delete(&self, holdings: &mut Holdings, body: OnDisk) {
        let _gone_already = fs::remove_file(self.path_of(body));
        holdings.bytes = holdings.bytes.saturating_sub(charge(body.size));
        self.used.set(holdings.bytes as i64);
    }

    fn evict(&self, holdings: &mut Holdings) {
        while holdings.bytes > self.capacity
            && let Some((body, ())) = holdings.bodies.pop_lru()
        {
            self.delete(holdings, body);
        }
        self.used.set(holdings.bytes as i64);
    }

    /// Makes room for a body of this size, unless other downloads have it all.
    pub fn begin(self: &Arc<Self>, size: u64) -> Option<NewBody> {
        let writer = Writer::create(&self.unfinished)
            .inspect_err(|error| tracing::warn!(%error, "cannot write to the disk"))
            .ok()?;
        let mut holdings = self.holdings();
        holdings.being_written = holdings
            .being_written
            .checked_add(charge(size))
            .filter(|&all| all <= self.capacity)?;
        holdings.bytes += charge(size);
        self.evict(&mut holdings);
        Some(NewBody {
            writer,
            room: Room {
                disk: self.clone(),
                size,
            },
        })
    }
}

/// A share of the budget, which is given back when it is dropped.
struct Room {
    disk: Arc<Disk>,
    size: u64,
}

impl Drop for Room {
    fn drop(&mut self) {
        let mut holdings = self.disk.holdings();
        holdings.being_written -= charge(self.size);
        holdings.bytes -= charge(self.size);
        self.disk.used.set(holdings.bytes as i64);
    }
}

/// A body that is being written. Its calls block.
pub struct NewBody {
    writer: Writer,
    room: Room,
}

impl NewBody {
    pub fn write(&mut self, chunk: &[u8]) -> io::Result<()> {
        if self.writer.size() + chunk.len() as u64 > self.room.size {
            return Err(io::Error::other("the body is longer than announced"));
        }
        self.writer.write(chunk)
    }

    pub fn finish(self) -> io::Result<Identity> {
        let (written, Room { disk, size }) = (self.writer.finish()?, &self.room);
        if written.size != *size {
            return Err(io::Error::other("the body is shorter than announced"));
        }
        let (body, disk) = (
            OnDisk {
                sha256: written.identity.sha256,
                size: *size,
            },
            disk.clone(),
        );
        written.file.persist(disk.path_of(body))?;
        File::open(&disk.objects)?.sync_all()?;
        drop(self.room);
        let mut holdings = disk.holdings();
        if holdings.bodies.put(body, ()).is_none() {
            holdings.bytes += charge(body.size);
            disk.evict(&mut holdings);
        }
        Ok(written.identity)
    }
}
