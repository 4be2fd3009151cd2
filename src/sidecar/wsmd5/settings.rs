//! The `wsmd5` key of the sidecar's settings.

use std::path::PathBuf;

use serde::Deserialize;
use url::Url;

use crate::config::{Duration, Prefix, TrustMd5};
use crate::time::HOUR;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Wsmd5Settings {
    /// How long a (URL, digest) pair holds, unless the URL's response states its own lifetime.
    pub pair_ttl: Duration,
    /// An object takes up to four rows.
    pub max_rows: u64,
    /// For `getObjectId`. The filter has its own setting.
    pub trust_md5: TrustMd5,
    /// Mirrors whose WSMD5 is not at `/RPC2` on their own host.
    pub peers: Vec<Peer>,
    /// On a mirror: the files whose digests anyone may ask for.
    pub directories: Vec<Directory>,
}

impl Default for Wsmd5Settings {
    fn default() -> Self {
        let (peers, directories) = Default::default();
        Self {
            pair_ttl: Duration(HOUR),
            max_rows: 1_000_000,
            trust_md5: TrustMd5::default(),
            peers,
            directories,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub prefix: Prefix,
    pub endpoint: Url,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Directory {
    pub prefix: Prefix,
    pub path: PathBuf,
}
