//! The JSON messages to and from the authority.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Id;
use crate::http::{Purge, Scope, Url};
use crate::time::Millis;

/// Takes a [`Registration`] and gives a [`Registered`].
pub const REGISTER_PATH: &str = "/v1/leases";
/// Takes a [`Revocation`] and gives a [`Report`] once it is in force everywhere.
pub const REVOKE_PATH: &str = "/v1/revocations";
/// Takes a [`Poll`] and gives a [`Delivery`].
pub const POLL_PATH: &str = "/v1/polls";
/// Takes `{}` and gives a [`Status`] while the authority can do its work.
pub const STATUS_PATH: &str = "/v1/status";
/// Takes a [`PurgeOrder`] for the whole fleet and gives a [`Report`].
pub const PURGE_PATH: &str = "/v1/purges";
/// Takes the list of [`Purge`]s that a node of a tier has applied, and gives a [`Report`].
pub const BROADCAST_PATH: &str = "/v1/broadcasts";

/// A fleet purge as an operator writes it: exactly one of the first five.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PurgeOrder {
    pub url: Option<String>,
    pub prefix: Option<String>,
    pub host: Option<String>,
    pub tag: Option<String>,
    pub all: bool,
    pub soft: bool,
}

impl PurgeOrder {
    pub fn to_purge(&self) -> Result<Purge, &'static str> {
        let url = |text: &str| {
            Url::parse(text).ok_or("a URL must start with http:// or https:// and have a host")
        };
        let scope = match (&self.url, &self.prefix, &self.host, &self.tag, self.all) {
            (Some(text), None, None, None, false) => Scope::Url(url(text)?),
            (None, Some(text), None, None, false) => Scope::Prefix(url(text)?),
            (None, None, Some(host), None, false) if host.contains('/') => {
                return Err("a host has no scheme or path");
            }
            (None, None, Some(host), None, false) => Scope::Host(host.to_ascii_lowercase()),
            (None, None, None, Some(tag), false) => Scope::Tag {
                tag: tag.clone(),
                host: None,
            },
            (None, None, None, None, true) => Scope::All,
            _ => return Err("give exactly one of url, prefix, host, tag and all"),
        };
        Ok(Purge {
            scope,
            soft: self.soft,
        })
    }
}

/// The origin side's request to register a lease before it reads.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    pub service: String,
    /// The request's path and query, as the origin side sees them.
    pub target: String,
    /// The request's host, which only the watcher needs.
    #[serde(default)]
    pub host: String,
    /// The request's `Cache-Lease` field.
    pub field: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registered {
    /// The `Cache-Lease` field for the response.
    pub field: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// The length of a volume lease.
    pub volume_ms: Millis,
}

/// What a write changed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Revocation {
    pub service: String,
    #[serde(default)]
    pub targets: Vec<String>,
    /// Paths in which `*` stands for any text.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub patterns: Vec<String>,
    #[serde(default)]
    pub groups: Vec<String>,
    /// Anything of the service's may have changed.
    #[serde(default)]
    pub everything: bool,
    /// The change may have been reported before, so it says nothing of how often there is one.
    #[serde(default)]
    pub repeat: bool,
}

/// How the caches that a revocation or a purge concerned came out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// Caches that have applied it.
    pub confirmed: u64,
    /// Caches that did not answer. They trust no lease until they have applied it.
    pub lapsed: u64,
}

/// A cache's acknowledgement, and its request for news and for a longer volume lease.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Poll {
    pub cache: Id,
    #[serde(default)]
    pub name: String,
    pub epoch: Option<Id>,
    /// Every notice of `epoch` up to this one has been applied.
    pub cursor: u64,
    /// How long the answer may wait for news.
    pub wait_ms: Millis,
    #[serde(default)]
    pub counters: Counters,
}

/// A cache's running totals, for operators.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    /// Requests that were looked up in the store.
    pub reads: u64,
    /// Those answered without asking the origin.
    pub hits: u64,
    /// The hits on a lease.
    pub leased_hits: u64,
    /// The body bytes of all hits.
    pub bytes_saved: u64,
}

impl Counters {
    pub fn add(&mut self, more: &Self) {
        self.reads = self.reads.saturating_add(more.reads);
        self.hits = self.hits.saturating_add(more.hits);
        self.leased_hits = self.leased_hits.saturating_add(more.leased_hits);
        self.bytes_saved = self.bytes_saved.saturating_add(more.bytes_saved);
    }
}

/// The answer to a [`Poll`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    pub epoch: Id,
    /// Acknowledges these notices and all before them.
    pub cursor: u64,
    pub notices: Vec<Arc<Notice>>,
    /// When the poll arrived, on the authority's clock.
    pub received_ms: Millis,
    /// When the volume lease ends, on that clock. Absent while there are more notices.
    pub volume_until_ms: Option<Millis>,
    /// The length of a whole volume lease.
    pub volume_ms: Millis,
    /// How much of its quota the cache is using.
    pub leases: u64,
    pub quota: u64,
}

/// Something that a cache must apply to its store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "WireNotice", into = "WireNotice")]
pub enum Notice {
    /// The lease on this URL, as the cache named it, is revoked.
    Revoke(String),
    Purge(Purge),
    Update(Box<Version>),
    /// These objects stay, and are validated before their next use.
    Validate(Vec<Concern>),
}

/// Many objects, named at a cost that does not depend on how many they are.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Concern {
    /// Those that this service has leased out.
    Service(Id),
    /// Those that came with no answer on leases, since this service may not have granted any then.
    Newcomer(Id),
    Host(String),
    /// Those that have any tag.
    Tagged,
    All,
}

/// [`Notice::Validate`] travels as a purge of everything that `validate` narrows. A cache that does
/// not know that member purges more than it need, and so still serves nothing stale.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum WireNotice {
    Revoke(String),
    Purge {
        scope: Scope,
        soft: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        validate: Option<Vec<Concern>>,
    },
    Update(Box<Version>),
}

impl From<Notice> for WireNotice {
    fn from(notice: Notice) -> Self {
        match notice {
            Notice::Revoke(url) => Self::Revoke(url),
            Notice::Update(version) => Self::Update(version),
            Notice::Purge(Purge { scope, soft }) => Self::Purge {
                scope,
                soft,
                validate: None,
            },
            Notice::Validate(concerns) => Self::Purge {
                scope: Scope::All,
                soft: concerns
                    .iter()
                    .all(|concern| matches!(concern, Concern::Service(_) | Concern::Newcomer(_))),
                validate: Some(concerns),
            },
        }
    }
}

impl From<WireNotice> for Notice {
    fn from(notice: WireNotice) -> Self {
        match notice {
            WireNotice::Revoke(url) => Self::Revoke(url),
            WireNotice::Update(version) => Self::Update(version),
            WireNotice::Purge {
                validate: Some(concerns),
                ..
            } => Self::Validate(concerns),
            WireNotice::Purge { scope, soft, .. } => Self::Purge(Purge { scope, soft }),
        }
    }
}

impl Notice {
    pub(super) fn group(name: &str) -> Self {
        let scope = Scope::Tag {
            tag: name.to_owned(),
            host: None,
        };
        Self::Purge(Purge { scope, soft: true })
    }

    /// The purge that carries it out, or for [`Notice::Validate`] one that covers it. A revocation's
    /// is soft, and a cache never serves a response stale that has had a lease.
    pub fn purge(&self) -> Option<Purge> {
        match self {
            Self::Revoke(url) => Some(Purge {
                scope: Scope::Url(Self::url_of(url)),
                soft: true,
            }),
            Self::Purge(purge) => Some(purge.clone()),
            Self::Validate(_) => Some(Purge::hard(Scope::All)),
            Self::Update(_) => None,
        }
    }

    /// How a cache names `url` in its request field, unless a notice could not bring it back.
    pub fn name_of(url: &Url) -> Option<String> {
        (!url.host.contains('/') && url.target.starts_with('/')).then(|| url.to_string())
    }

    /// The inverse of [`Notice::name_of`].
    pub fn url_of(name: &str) -> Url {
        let parts = name.find('/').and_then(|at| name.split_at_checked(at));
        let (host, target) = parts.unwrap_or((name, ""));
        Url {
            host: host.to_owned(),
            target: target.to_owned(),
        }
    }

    /// The bytes of text that it holds.
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Revoke(url) => url.len(),
            Self::Purge(purge) => purge.scope.text_len(),
            Self::Validate(concerns) => {
                let size = |concern: &Concern| match concern {
                    Concern::Host(host) => size_of::<Concern>() + host.len(),
                    _ => size_of::<Concern>(),
                };
                concerns.iter().map(size).sum()
            }
            Self::Update(version) => {
                let fields = version
                    .headers
                    .iter()
                    .map(|(name, value)| name.len() + value.len());
                version.url.len() + version.key.len() + version.body.len() + fields.sum::<usize>()
            }
        }
    }
}

/// A new version of an object, with a lease on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    /// The `url` and `key` of the cache's request field.
    pub url: String,
    pub key: String,
    /// When the lease ends, on the authority's clock.
    pub until_ms: Millis,
    /// The fields of a 200 response to a request that had none but Host.
    pub headers: Arc<[(String, String)]>,
    /// In Base64.
    pub body: Arc<str>,
}

/// One cache as the authority knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheCensus {
    pub id: Id,
    pub name: String,
    /// Whether its volume lease holds.
    pub connected: bool,
    pub leases: u64,
    pub counters: Counters,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cache_that_cannot_narrow_a_notice_reads_it_as_a_wider_purge() {
        #[derive(Deserialize)]
        struct AsPurge {
            purge: Purge,
        }
        for (concern, soft) in [(Concern::Service(Id(7)), true), (Concern::Tagged, false)] {
            let notice = Notice::Validate(vec![concern]);
            let json = serde_json::to_string(&notice).unwrap();
            assert_eq!(serde_json::from_str::<Notice>(&json).unwrap(), notice);
            let AsPurge { purge } = serde_json::from_str(&json).unwrap();
            assert_eq!(
                purge,
                Purge {
                    scope: Scope::All,
                    soft
                }
            );
        }
    }
}
