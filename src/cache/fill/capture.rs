//! Keeping a copy of a body while it streams to the client.

use std::rc::Rc;

use md5::Md5;
use sha2::{Digest as _, Sha256};

use crate::cache::allowance::Hold;
use crate::cache::instance::Cache;
use crate::cache::notes::Head;
use crate::config::Settings;
use crate::dedup::{Digest, Identity, fields};
use crate::http::Reason;
use crate::proxy::Host;
use crate::store::{SHARED_BODY_MIN, SUFFIX_ROOM};

/// A whole response that is yet to be stored.
pub struct Pending {
    pub head: Head,
    pub body: Rc<Vec<u8>>,
    /// The digests of a file that has just come from a mirror.
    pub identity: Option<Identity>,
    _hold: Option<Hold>,
}

/// A body that is hashed as it grows, once it is large enough to be shared.
pub struct Capture {
    pub head: Head,
    bytes: Vec<u8>,
    hasher: Sha256,
    /// Only a mirror's file needs one, and is shared however small it is.
    md5: Option<Md5>,
    hashed: usize,
    /// Only a body that streams in is held for long.
    hold: Option<Hold>,
}

impl Pending {
    /// With a body that the store or the disk has already.
    pub fn held(head: Head, body: Rc<Vec<u8>>) -> Self {
        Self {
            head,
            body,
            identity: None,
            _hold: None,
        }
    }

    /// With a body that has arrived in one piece.
    pub fn downloaded(settings: &Settings, head: Head, body: Vec<u8>) -> Self {
        let mut capture = Capture::new(settings, head);
        capture.append(body);
        capture.finish()
    }

    /// Whether the body has the length that the head announces.
    pub fn is_complete(&self) -> bool {
        self.head.notes.on_disk.is_some()
            || announced_length(&self.head).is_none_or(|length| length == self.body.len() as u64)
    }
}

fn announced_length(head: &Head) -> Option<u64> {
    match head.headers.status() {
        Some(204) => None,
        _ => head.headers.number("content-length"),
    }
}

impl Capture {
    fn new(settings: &Settings, head: Head) -> Self {
        let is_mirrored =
            settings.mirrors.place(&head.key.url).is_some() && fields::is_plain_file(&head.headers);
        Self {
            head,
            bytes: Vec::new(),
            hasher: Sha256::new(),
            md5: is_mirrored.then(Md5::new),
            hashed: 0,
            hold: None,
        }
    }

    pub fn begin<H: Host>(cache: &Cache<H>, head: Head) -> Result<Self, Reason> {
        let length = announced_length(&head).unwrap_or(0);
        let mut capture = Self::new(&cache.settings, head);
        capture.hold = cache.allowances.captures.hold(0);
        capture.reserve(length, cache.largest_body())?;
        Ok(capture)
    }

    /// Adds a chunk, which is read only if there is room for it.
    pub fn add(
        &mut self,
        length: usize,
        largest: u64,
        read: impl FnOnce() -> Vec<u8>,
    ) -> Result<(), Reason> {
        if length == 0 {
            return Ok(());
        }
        self.reserve(length as u64, largest)?;
        let chunk = read();
        if chunk.len() != length {
            return Err(Reason::Incomplete);
        }
        self.append(chunk);
        Ok(())
    }

    fn reserve(&mut self, more: u64, largest: u64) -> Result<(), Reason> {
        let length = self.bytes.len() as u64;
        let needed = length.saturating_add(more);
        if needed > largest {
            return Err(Reason::TooLarge);
        }
        if needed <= self.bytes.capacity() as u64 {
            return Ok(());
        }
        let room = needed.max(2 * length).min(largest) + SUFFIX_ROOM as u64;
        let is_allowed = self.hold.as_mut().is_some_and(|hold| hold.grow_to(room));
        let more = (room - length) as usize;
        if is_allowed && self.bytes.try_reserve_exact(more).is_ok() {
            Ok(())
        } else {
            Err(Reason::CaptureLimit)
        }
    }

    fn append(&mut self, chunk: Vec<u8>) {
        if self.bytes.capacity() == 0 {
            self.bytes = chunk;
        } else {
            self.bytes.extend_from_slice(&chunk);
        }
        if self.bytes.len() >= SHARED_BODY_MIN || self.md5.is_some() {
            let unhashed = self.bytes.get(self.hashed..).unwrap_or_default();
            self.hasher.update(unhashed);
            self.md5.iter_mut().for_each(|md5| md5.update(unhashed));
            self.hashed = self.bytes.len();
        }
    }

    pub fn finish(self) -> Pending {
        let mut head = self.head;
        if head.headers.status() == Some(204) {
            head.headers.remove("content-length");
        } else if announced_length(&head).is_none() {
            let length = self.bytes.len().to_string();
            head.headers.set("content-length", length);
        }
        head.digest = (self.hashed > 0).then(|| self.hasher.finalize().into());
        let identity = self.md5.zip(head.digest).map(|(md5, sha256)| Identity {
            md5: Digest(md5.finalize().into()),
            sha256: Digest(sha256),
        });
        Pending {
            head,
            body: Rc::new(self.bytes),
            identity,
            _hold: self.hold,
        }
    }
}
