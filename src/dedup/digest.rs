//! Digests: what a body is known to be, and what someone says that it is.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use serde::{Deserialize, Serialize};
use sha2::Digest as _;

/// A digest of `N` bytes. It displays as hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Digest<const N: usize>(#[serde(with = "serde_bytes")] pub [u8; N]);

pub type Md5 = Digest<16>;
pub type Sha256 = Digest<32>;
/// A short, collision-resistant name for something longer.
pub type Name = Digest<16>;

impl<const N: usize> Digest<N> {
    pub fn from_hex(text: &[u8]) -> Option<Self> {
        if text.len() != 2 * N {
            return None;
        }
        let mut digits = text.iter().map(|&digit| char::from(digit).to_digit(16));
        let mut bytes = [0; N];
        for byte in &mut bytes {
            *byte = (digits.next()?? << 4 | digits.next()??) as u8;
        }
        Some(Self(bytes))
    }

    /// Reads hexadecimal or Base64, which differ in length. Servers mix them up freely.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = text.trim_ascii();
        Self::from_hex(text).or_else(|| {
            let padding = text.iter().rev().take_while(|&&byte| byte == b'=').count();
            let bytes = STANDARD_NO_PAD.decode(text.get(..text.len() - padding)?);
            bytes.ok()?.try_into().ok().map(Self)
        })
    }

    pub fn to_base64(self) -> String {
        STANDARD.encode(self.0)
    }
}

impl Name {
    /// Names a sequence of parts; moving a byte from one part to the next gives another name.
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut hasher = sha2::Sha256::new();
        for part in parts {
            hasher.update((part.len() as u64).to_le_bytes());
            hasher.update(part);
        }
        let digest: [u8; 32] = hasher.finalize().into();
        Self(digest.first_chunk().copied().unwrap_or_default())
    }
}

impl<const N: usize> fmt::Display for Digest<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl<const N: usize> fmt::Debug for Digest<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Digests computed from a body's own bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub md5: Md5,
    pub sha256: Sha256,
}

impl Identity {
    pub fn of(body: &[u8]) -> Self {
        let mut hasher = Hasher::default();
        hasher.update(body);
        hasher.finish()
    }
}

/// Computes an [`Identity`] as a body streams by.
#[derive(Clone, Default)]
pub struct Hasher {
    md5: md5::Md5,
    sha256: sha2::Sha256,
}

impl Hasher {
    pub fn update(&mut self, chunk: &[u8]) {
        self.md5.update(chunk);
        self.sha256.update(chunk);
    }

    pub fn finish(self) -> Identity {
        Identity {
            md5: Digest(self.md5.finalize().into()),
            sha256: Digest(self.sha256.finalize().into()),
        }
    }
}

/// Digests that a mirror states for a body. They are only ever used to look up an [`Identity`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub md5: Option<Md5>,
    pub sha256: Option<Sha256>,
}

/// Two statements about one body that cannot both be true.
#[derive(Debug, PartialEq, Eq)]
pub struct Contradiction;

impl Claim {
    /// Reads one digest of either kind, told apart by its length.
    pub fn parse(text: &[u8]) -> Self {
        Self {
            md5: Md5::parse(text),
            sha256: Sha256::parse(text),
        }
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// Everything that the two claims state together.
    pub fn and(self, other: Self) -> Result<Self, Contradiction> {
        fn either<T: PartialEq>(a: Option<T>, b: Option<T>) -> Result<Option<T>, Contradiction> {
            match (a, b) {
                (Some(a), Some(b)) if a != b => Err(Contradiction),
                (a, b) => Ok(a.or(b)),
            }
        }
        Ok(Self {
            md5: either(self.md5, other.md5)?,
            sha256: either(self.sha256, other.sha256)?,
        })
    }
}

impl From<Md5> for Claim {
    fn from(md5: Md5) -> Self {
        Self {
            md5: Some(md5),
            sha256: None,
        }
    }
}

impl From<Sha256> for Claim {
    fn from(sha256: Sha256) -> Self {
        Self {
            md5: None,
            sha256: Some(sha256),
        }
    }
}

impl From<Identity> for Claim {
    fn from(identity: Identity) -> Self {
        Self {
            md5: Some(identity.md5),
            sha256: Some(identity.sha256),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digests_match_the_published_vectors() {
        let abc = Identity::of(b"abc");
        assert_eq!(abc.md5.to_string(), "900150983cd24fb0d6963f7d28e17f72");
        assert_eq!(abc.md5.to_base64(), "kAFQmDzST7DWlj99KOF/cg==");
        assert!(abc.sha256.to_string().starts_with("ba7816bf8f01cfea4141"));
    }

    #[test]
    fn every_spelling_reads_as_the_same_digest() {
        let abc = Identity::of(b"abc");
        for text in [
            "900150983CD24FB0D6963F7D28E17F72",
            " kAFQmDzST7DWlj99KOF/cg== ",
            "kAFQmDzST7DWlj99KOF/cg",
        ] {
            assert_eq!(Claim::parse(text.as_bytes()), abc.md5.into(), "{text}");
        }
        for text in [abc.sha256.to_string(), abc.sha256.to_base64()] {
            assert_eq!(Claim::parse(text.as_bytes()), abc.sha256.into(), "{text}");
        }
        for text in ["", "====", "+00150983cd24fb0d6963f7d28e17f72", "90015098"] {
            assert!(Claim::parse(text.as_bytes()).is_empty(), "{text}");
        }
    }

    #[test]
    fn claims_combine_unless_they_contradict() {
        let (a, b) = (Identity::of(b"a"), Identity::of(b"b"));
        assert_eq!(Claim::from(a.md5).and(a.sha256.into()), Ok(a.into()));
        assert_eq!(Claim::from(a).and(b.md5.into()), Err(Contradiction));
    }

    #[test]
    fn names_keep_their_parts_apart() {
        assert_ne!(Name::of(&[b"ab", b"c"]), Name::of(&[b"a", b"bc"]));
    }
}
