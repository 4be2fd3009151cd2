//! What a purge or an invalidation covers.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Url;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purge {
    pub scope: Scope,
    /// Marks responses as stale instead of removing them, so that a 304 can revive them.
    pub soft: bool,
}

impl Purge {
    pub fn hard(scope: Scope) -> Self {
        Self { scope, soft: false }
    }
}

/// Hosts are written as in [`Url::host`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// Every variant of one URL.
    Url(Url),
    /// Every URL on the host whose target starts with this one's.
    Prefix(Url),
    Host(String),
    /// Responses with this Cache-Groups member or Surrogate-Key, on one host or on all.
    Tag {
        tag: String,
        host: Option<String>,
    },
    All,
}

impl Scope {
    /// The bytes of text that it holds.
    pub fn text_len(&self) -> usize {
        match self {
            Self::Url(url) | Self::Prefix(url) => url.host.len() + url.target.len(),
            Self::Host(host) => host.len(),
            Self::Tag { tag, host } => tag.len() + host.as_ref().map_or(0, String::len),
            Self::All => 0,
        }
    }

    pub fn covers(&self, url: &Url, tags: &[String]) -> bool {
        match self {
            Self::Url(purged) => purged == url,
            Self::Prefix(prefix) => {
                prefix.host == url.host && url.target.starts_with(&prefix.target)
            }
            Self::Host(host) => *host == url.host,
            Self::Tag { tag, host } => {
                host.as_ref().is_none_or(|host| *host == url.host) && tags.contains(tag)
            }
            Self::All => true,
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url(url) => write!(f, "{url}"),
            Self::Prefix(url) => write!(f, "the prefix {url}"),
            Self::Host(host) => write!(f, "the host {host}"),
            Self::Tag { tag, host: None } => write!(f, "the tag {tag}"),
            Self::Tag {
                tag,
                host: Some(host),
            } => write!(f, "the tag {tag} on {host}"),
            Self::All => f.write_str("everything"),
        }
    }
}
