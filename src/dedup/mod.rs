//! Duplicate transfers: how a body is recognised before it is downloaded.
//!
//! A mirror's digest is only a [`Claim`]. It is never stored as a fact about any bytes: it is looked
//! up in a [`map`] that holds digests computed from bodies seen in the same mirror group.

pub mod checksums;
mod digest;
pub mod fields;
pub mod map;
pub mod wire;

pub use digest::{Claim, Contradiction, Digest, Hasher, Identity, Md5, Name, Sha256};

#[cfg(test)]
pub(crate) mod testing {
    /// Bytes that differ from seed to seed and do not repeat with any block size.
    pub fn body(seed: u8, size: usize) -> Vec<u8> {
        let pattern: Vec<u8> = (0..251).map(|byte| byte ^ seed).collect();
        let mut body = pattern.repeat(size.div_ceil(pattern.len()));
        body.truncate(size);
        body
    }
}
