//! Tokens, which are never printed.

use std::fmt;

use serde::{Deserialize, Deserializer, de};
use sha2::{Digest, Sha256};

const MAX_TOKEN_LEN: usize = 1024;
const ALLOWED: &str = "1 to 1024 visible ASCII characters";

/// A bearer token, written as a string or as `{"env": "NAME"}`.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Source);

#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected a string or {\"env\": \"NAME\"}"
)]
enum Source {
    Known(String),
    Environment { env: String },
}

impl Secret {
    pub fn new(token: &str) -> Result<Self, String> {
        let valid = (1..=MAX_TOKEN_LEN).contains(&token.len())
            && token.bytes().all(|byte| byte.is_ascii_graphic());
        let secret = valid.then(|| Self(Source::Known(token.to_owned())));
        secret.ok_or_else(|| format!("a token has {ALLOWED}"))
    }

    /// The token, unless it is still to be read from the environment.
    pub fn expose(&self) -> Option<&str> {
        match &self.0 {
            Source::Known(token) => Some(token),
            Source::Environment { .. } => None,
        }
    }

    pub fn read_from(&mut self, env: &dyn Fn(&str) -> Option<String>) -> Result<(), String> {
        if let Source::Environment { env: name } = &self.0 {
            let unset = || format!("the environment variable {name} is not set");
            *self = Self::new(env(name).ok_or_else(unset)?.trim())?;
        }
        Ok(())
    }

    /// Whether an Authorization value is `Bearer` with this token.
    pub fn authorizes(&self, authorization: &[u8]) -> bool {
        authorization
            .split_at_checked(7)
            .is_some_and(|(scheme, token)| {
                scheme.eq_ignore_ascii_case(b"bearer ") && self.is(token.trim_ascii())
            })
    }

    /// Compares digests, so that the time taken says nothing about the token.
    pub fn is(&self, candidate: &[u8]) -> bool {
        self.expose()
            .is_some_and(|token| Sha256::digest(token) == Sha256::digest(candidate))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Source::deserialize(deserializer)? {
            Source::Known(token) => Self::new(&token).map_err(de::Error::custom),
            source => Ok(Self(source)),
        }
    }
}
