//! The sidecar's settings file, in YAML or JSON.

use std::fmt;
use std::io::Read;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, anyhow, ensure};
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::leases::{LeaseSettings, Watch};
use super::redis;
use super::wsmd5::Wsmd5Settings;
use crate::config::{ByteSize, Mirrors};
use crate::consistency::FieldKey;

const MAX_FILE: u64 = 1 << 20;

/// Everything that `tenure serve --config` can set. Every key is optional.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// What callers must send as `Authorization: Bearer`.
    pub token: Option<Token>,
    /// Further connections are refused.
    pub max_connections: Option<NonZeroU32>,
    pub leases: LeaseSettings,
    pub watch: Vec<Watch>,
    /// The only hosts that are asked for digests and bodies.
    pub mirrors: Mirrors,
    pub wsmd5: Wsmd5Settings,
    /// Where the digest table and the disk tier are kept. Without it, the table is in memory.
    pub data_dir: Option<PathBuf>,
    /// The disk tier's budget. It is off without one.
    pub disk_capacity: ByteSize,
    /// Where replicas share their state. Without it, the state is this process's own.
    pub redis: Option<redis::Address>,
}

impl Settings {
    /// Reads a settings file; errors name the file and the key.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let read = || {
            let mut bytes = Vec::new();
            std::fs::File::open(path)?
                .take(MAX_FILE + 1)
                .read_to_end(&mut bytes)?;
            Self::parse(&bytes)
        };
        read().with_context(|| format!("cannot use the settings in {}", path.display()))
    }

    /// Parses UTF-8, or UTF-16 with a byte order mark.
    pub fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        ensure!(
            bytes.len() as u64 <= MAX_FILE,
            "the file is larger than 1 MiB"
        );
        let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
        ensure!(
            !malformed && !text.contains('\0'),
            "the text is neither UTF-8 nor UTF-16 with a byte order mark"
        );
        let settings = serde_norway::from_str::<Option<Self>>(&text)?.unwrap_or_default();
        settings.leases.limits()?;
        ensure!(
            settings.disk_capacity.0 == 0 || settings.data_dir.is_some(),
            "disk_capacity needs a data_dir"
        );
        settings.watch.iter().try_for_each(Watch::check)?;
        Ok(settings)
    }

    pub(super) fn field_key(&self) -> FieldKey {
        self.token.as_ref().map_or_else(
            || FieldKey::new(None),
            |token| FieldKey::from_digest(token.0),
        )
    }
}

/// A shared secret. Only its digest is kept, so no log can hold it.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Token([u8; 32]);

impl Token {
    /// Compares digests, so the time taken says nothing about the secret.
    pub(super) fn matches(&self, offered: &str) -> bool {
        Sha256::digest(offered)[..] == self.0
    }
}

impl FromStr for Token {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let text = text.trim();
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(anyhow!("a token is one or more visible ASCII characters"));
        }
        Ok(Self(Sha256::digest(text).into()))
    }
}

impl TryFrom<String> for Token {
    type Error = anyhow::Error;

    fn try_from(text: String) -> anyhow::Result<Self> {
        text.parse()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn yaml_json_and_windows_encodings_all_work() {
        let utf16 = "\u{feff}token: a\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes);
        let files: [&[u8]; 4] = [
            b"token: a",
            br#"{"token": "a"}"#,
            b"\xef\xbb\xbftoken: a\r\n",
            &utf16.collect::<Vec<_>>(),
        ];
        for file in files {
            assert!(Settings::parse(file).unwrap().token.unwrap().matches("a"));
        }
    }

    #[test]
    fn errors_name_the_cause_and_never_the_token() {
        let error = |file: &[u8]| Settings::parse(file).unwrap_err().to_string();
        assert!(error(b"tokn: a").contains("unknown field `tokn`"));
        assert!(error(b"token: \xff").contains("UTF-8"));
        let spaced = error(b"token: open sesame");
        assert!(
            spaced.contains("visible ASCII") && !spaced.contains("sesame"),
            "{spaced}"
        );
    }
}
