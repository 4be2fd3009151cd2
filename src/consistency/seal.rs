//! Header values that only a holder of the sidecar's token can make.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};
use siphasher::sip128::SipHasher24;

/// The first byte of every sealed value.
const VERSION: u8 = 1;

#[derive(Clone)]
pub struct FieldKey([u8; 16]);

impl FieldKey {
    pub fn new(token: Option<&str>) -> Self {
        Self::from_digest(Sha256::digest(token.unwrap_or_default()).into())
    }

    /// Takes the token's SHA-256, which is all that the sidecar keeps of it.
    pub fn from_digest(digest: [u8; 32]) -> Self {
        Self(digest.first_chunk().copied().unwrap_or_default())
    }

    /// For values that only those who share `secret` are to open.
    pub(crate) fn from_secret(secret: [u8; 16]) -> Self {
        Self::from_digest(Sha256::digest(secret).into())
    }

    pub fn sign(&self, text: &[u8]) -> u128 {
        SipHasher24::new_with_key(&self.0).hash(text).as_u128()
    }

    /// A value for the field `name`, and for no other. Anyone can read it.
    pub fn seal(&self, name: &str, message: &impl Serialize) -> String {
        let mut bytes = postcard::to_extend(message, vec![VERSION]).unwrap_or_default();
        bytes.extend(self.sign(&[name.as_bytes(), &bytes].concat()).to_le_bytes());
        BASE64_URL_SAFE_NO_PAD.encode(bytes)
    }

    pub fn open<T: DeserializeOwned>(&self, name: &str, value: &[u8]) -> Option<T> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(value).ok()?;
        let (message, mac) = bytes.split_last_chunk()?;
        let is_genuine =
            u128::from_le_bytes(*mac) == self.sign(&[name.as_bytes(), message].concat());
        postcard::from_bytes(message.strip_prefix(&[VERSION]).filter(|_| is_genuine)?).ok()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_value_opens_only_unchanged_with_its_key_and_name(text: String, place: prop::sample::Index, byte: u8) {
            let key = FieldKey::new(Some("secret"));
            let mut value = key.seal("a", &text).into_bytes();
            prop_assert_eq!(key.open::<String>("b", &value), None);
            prop_assert_eq!(FieldKey::new(None).open::<String>("a", &value), None);
            let is_unchanged = std::mem::replace(place.get_mut(&mut value), byte) == byte;
            prop_assert_eq!(key.open("a", &value), is_unchanged.then_some(text));
        }
    }
}
