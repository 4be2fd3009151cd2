//! What the sidecar asks of a mirror. Every request goes to a declared prefix or to its WSMD5.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lru::LruCache;
use reqwest::header::{
    ACCEPT_ENCODING, CONTENT_TYPE, ETAG, HOST, HeaderMap, HeaderName, HeaderValue, IF_NONE_MATCH,
    LOCATION,
};
use reqwest::{Client, Method, Response, StatusCode};

use tokio::sync::Semaphore;

use super::settings::Peer;
use super::xmlrpc::{self, Value};
use crate::config::{Mirrors, Place};
use crate::dedup::wire::RELAY_FIELD;
use crate::dedup::{Claim, checksums};
use crate::http::{Headers, Url, percent_decode};
use crate::sidecar::client::{self, read_at_most};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REDIRECTS: usize = 3;
const MAX_ANSWER_BYTES: usize = 64 << 10;
const MAX_LIST_BYTES: usize = 8 << 20;
const MAX_LISTS: NonZeroUsize = NonZeroUsize::new(8).unwrap();
/// Lists are read whole, so further ones wait.
static LIST_DOWNLOADS: Semaphore = Semaphore::const_new(4);
/// After this many files in a row without a digest, a mirror is asked for one only now and then.
const FRUITLESS: u32 = 16;
const FRUITLESS_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Beside(&'static str),
    /// In the file's own directory, or else at the prefix.
    List {
        name: &'static str,
        at_prefix: bool,
    },
    Wsmd5,
}

const SOURCES: [Source; 7] = [
    Source::Beside(".sha256"),
    Source::List {
        name: "SHA256SUMS",
        at_prefix: false,
    },
    Source::List {
        name: "SHA256SUMS",
        at_prefix: true,
    },
    Source::Wsmd5,
    Source::Beside(".md5"),
    Source::List {
        name: "MD5SUMS",
        at_prefix: false,
    },
    Source::List {
        name: "MD5SUMS",
        at_prefix: true,
    },
];

#[derive(Clone, Copy, Default)]
struct Experience {
    last_useful: Option<Source>,
    fruitless: u32,
    last_asked: Option<Instant>,
}

pub struct Asker {
    client: Client,
    pub mirrors: Mirrors,
    peers: Vec<Peer>,
    /// By prefix.
    experience: Mutex<HashMap<Url, Experience>>,
    /// Checksum lists with their entity tags, so that each use costs a 304.
    lists: Mutex<LruCache<Url, (HeaderValue, Arc<str>)>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn to_headers(status: StatusCode, fields: &HeaderMap) -> Headers {
    let mut headers = Headers::from([(":status", status.as_str())]);
    headers.extend(
        fields
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_bytes())),
    );
    headers
}

pub fn to_header_map(headers: &Headers) -> HeaderMap {
    let field = |(name, value)| {
        Some((
            HeaderName::from_bytes(name).ok()?,
            HeaderValue::from_bytes(value).ok()?,
        ))
    };
    headers.iter().filter_map(field).collect()
}

impl Asker {
    pub fn new(mirrors: Mirrors, peers: Vec<Peer>) -> anyhow::Result<Self> {
        let lists = Mutex::new(LruCache::new(MAX_LISTS));
        Ok(Self {
            client: client::build()?,
            mirrors,
            peers,
            experience: Mutex::default(),
            lists,
        })
    }

    /// Asks for a file as the mirror has it, which is what a digest describes.
    pub async fn send(&self, method: Method, url: &Url, mut fields: HeaderMap) -> Option<Response> {
        let absolute = self.mirrors.place(url)?.prefix.absolute(&url.target);
        fields.remove(HOST);
        fields.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let sent = self
            .client
            .request(method, absolute)
            .headers(fields)
            .header(RELAY_FIELD, "1")
            .send()
            .await;
        sent.map_err(|error| tracing::debug!(mirror = url.host, error = %error.without_url(), "cannot reach a mirror")).ok()
    }

    pub async fn head(&self, url: &Url, request: &Headers) -> Option<Headers> {
        let response = tokio::time::timeout(
            TIMEOUT,
            self.send(Method::HEAD, url, to_header_map(request)),
        )
        .await
        .ok()??;
        Some(to_headers(response.status(), response.headers()))
    }

    /// What the mirror states about a file elsewhere than in its headers.
    pub async fn claim(&self, url: &Url) -> Option<Claim> {
        let place = self.mirrors.place(url)?;
        let is_checksums = |source| match source {
            Source::Beside(name) | Source::List { name, .. } => place.path.ends_with(name),
            Source::Wsmd5 => false,
        };
        let experience = lock(&self.experience)
            .get(&place.prefix.url)
            .copied()
            .unwrap_or_default();
        let is_hopeless = experience.fruitless >= FRUITLESS
            && experience
                .last_asked
                .is_some_and(|asked| asked.elapsed() < FRUITLESS_INTERVAL);
        if is_hopeless || SOURCES.into_iter().any(is_checksums) {
            return None;
        }
        let others = SOURCES
            .into_iter()
            .filter(|&source| Some(source) != experience.last_useful);
        let sources: Vec<_> = experience.last_useful.into_iter().chain(others).collect();
        let mut found = None;
        for source in sources {
            let claim = tokio::time::timeout(TIMEOUT, self.consult(source, url, place))
                .await
                .ok()
                .flatten();
            found = claim
                .filter(|claim| !claim.is_empty())
                .map(|claim| (source, claim));
            if found.is_some() {
                break;
            }
        }
        let experience = Experience {
            last_useful: found.map(|(source, _)| source).or(experience.last_useful),
            fruitless: if found.is_some() {
                0
            } else {
                experience.fruitless.saturating_add(1)
            },
            last_asked: Some(Instant::now()),
        };
        lock(&self.experience).insert(place.prefix.url.clone(), experience);
        found.map(|(_, claim)| claim)
    }

    async fn consult(&self, source: Source, url: &Url, place: Place<'_>) -> Option<Claim> {
        let decoded = |text| String::from_utf8(percent_decode(text)).ok();
        let (directory, file_name) = url.path().rsplit_once('/')?;
        let at = |target: String| Url {
            host: url.host.clone(),
            target,
        };
        match source {
            Source::Wsmd5 => self.ask_wsmd5(url, place).await,
            // A query may choose among files, and checksum files know nothing of it.
            _ if url.query().is_some() => None,
            Source::Beside(suffix) => {
                let response = self
                    .get(at(format!("{}{suffix}", url.target)), HeaderMap::new())
                    .await?;
                checksums::beside(
                    &text_of(response, MAX_ANSWER_BYTES).await?,
                    &decoded(file_name)?,
                )
                .ok()
            }
            Source::List {
                at_prefix: true, ..
            } if place.path == file_name => None,
            Source::List {
                name,
                at_prefix: true,
            } => checksums::in_list(
                &self
                    .list(at(format!("{}{name}", place.prefix.url.target)))
                    .await?,
                &decoded(place.path)?,
            )
            .ok(),
            Source::List {
                name,
                at_prefix: false,
            } => checksums::in_list(
                &self.list(at(format!("{directory}/{name}"))).await?,
                &decoded(file_name)?,
            )
            .ok(),
        }
    }

    async fn ask_wsmd5(&self, url: &Url, place: Place<'_>) -> Option<Claim> {
        let peer = self
            .peers
            .iter()
            .find(|peer| peer.prefix.path_of(url).is_some());
        let endpoint = peer.map_or_else(
            || place.prefix.absolute("/RPC2"),
            |peer| peer.endpoint.to_string(),
        );
        let call = xmlrpc::call("getMD5", &place.prefix.absolute(&url.target));
        let response = self
            .client
            .post(endpoint)
            .header(CONTENT_TYPE, "text/xml")
            .body(call)
            .send()
            .await
            .ok()?;
        match xmlrpc::read_response(&read_at_most(response, MAX_ANSWER_BYTES).await.ok()?).ok()? {
            Value::Text(digest) => Some(Claim::parse(digest.as_bytes())),
            Value::Bytes(_) => None,
        }
    }

    /// Follows a redirect only to a declared mirror.
    async fn get(&self, mut url: Url, fields: HeaderMap) -> Option<Response> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send(Method::GET, &url, fields.clone()).await?;
            let Some(location) = response
                .headers()
                .get(LOCATION)
                .filter(|_| response.status().is_redirection())
            else {
                return Some(response);
            };
            url = Url::parse(response.url().join(location.to_str().ok()?).ok()?.as_str())?;
        }
        None
    }

    async fn list(&self, url: Url) -> Option<Arc<str>> {
        let held = lock(&self.lists).get(&url).cloned();
        let condition = held
            .iter()
            .map(|(etag, _)| (IF_NONE_MATCH, etag.clone()))
            .collect();
        let response = self.get(url.clone(), condition).await?;
        if response.status() == StatusCode::NOT_MODIFIED {
            return held.map(|(_, list)| list);
        }
        let _turn = match response.status() {
            StatusCode::OK => LIST_DOWNLOADS.acquire().await.ok()?,
            _ => return None,
        };
        let etag = response.headers().get(ETAG).cloned();
        let list: Arc<str> = text_of(response, MAX_LIST_BYTES).await?.into();
        etag.map(|etag| lock(&self.lists).put(url, (etag, list.clone())));
        Some(list)
    }
}

/// UTF-8, or UTF-16 with a byte order mark, as Windows tools write checksums.
async fn text_of(response: Response, limit: usize) -> Option<String> {
    let bytes = read_at_most(
        Some(response).filter(|response| response.status() == StatusCode::OK)?,
        limit,
    )
    .await
    .ok()?;
    Some(encoding_rs::UTF_8.decode(&bytes).0.into_owned())
}
