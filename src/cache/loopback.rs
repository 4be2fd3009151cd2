//! A request that the cache sends into its own listener, by way of `refresh.cluster`. It passes every
//! filter and the route as a client's does, and is stored as it comes by.

use serde::{Deserialize, Serialize};

use super::destination::DESTINATION;
use super::fetch::{Fetch, is_origin_error};
use super::instance::Cache;
use super::key;
use super::notes::Found;
use super::request::Request;
use super::rewrite::repeatable;
use crate::config::MIB;
use crate::consistency::FieldKey;
use crate::http::fields::{decimal, split};
use crate::http::{Headers, Reason};
use crate::proxy::{CallId, Host, Reply, Side, edits};
use crate::store::Key;
use crate::time::Millis;

/// Holds a sealed [`Mark`].
pub const FIELD: &str = "tenure-refresh";
/// Envoy buffers a call's whole response, and gives up on a much larger one.
const MAX_BODY: u64 = 16 * MIB;

/// What the listener says of a request's connection. The origin must not take the call for a local client's.
const OF_THE_CONNECTION: [&str; 7] = [
    ":scheme",
    "x-envoy-external-address",
    "x-envoy-internal",
    "x-forwarded-client-cert",
    "x-forwarded-for",
    "x-forwarded-port",
    "x-forwarded-proto",
];

#[derive(Serialize, Deserialize)]
pub struct Mark {
    /// A fingerprint of the only key that it is good for.
    key: u32,
    /// On the monotonic clock.
    expires: Millis,
    /// The client's fields of [`OF_THE_CONNECTION`].
    connection: Headers,
}

#[derive(PartialEq)]
pub enum Outcome {
    Stored,
    /// The cache gave this reason for storing nothing.
    Refused(Reason),
    /// The request took the real route, and the origin failed.
    OriginError,
    Other,
}

fn seal_key<H: Host>(cache: &Cache<H>) -> FieldKey {
    FieldKey::from_secret(cache.store.secret())
}

fn fingerprint(key: &Key) -> u32 {
    key::fingerprint((&key.url, &key.extras, &key.partition))
}

/// Whether the request would get the same answer a second time round, for a body of this length.
pub fn is_possible<H: Host>(cache: &Cache<H>, fetch: &Fetch, length: u64) -> bool {
    let is_out_of_reach = |stale: &Found| {
        stale.object.head.selector.has(DESTINATION) || stale.object.head.notes.on_disk.is_some()
    };
    cache.settings.refresh.cluster.is_some()
        && length <= MAX_BODY
        && fetch.request.can_travel(&cache.settings)
        && fetch.endpoint_fields.is_empty()
        && !fetch.miss.stale.as_ref().is_some_and(is_out_of_reach)
}

pub fn send<H: Host>(cache: &Cache<H>, fetch: &Fetch, timeout: Millis) -> Option<CallId> {
    let request = &fetch.request;
    let mut connection = request.headers.clone();
    connection.retain(|name, _| OF_THE_CONNECTION.iter().any(|own| own.as_bytes() == name));
    let mark = Mark {
        key: fingerprint(&request.key),
        expires: cache.host.monotonic() + timeout,
        connection,
    };
    let mut headers = repeatable(&request.headers);
    headers.push(":method", "GET");
    headers.push(FIELD, seal_key(cache).seal(FIELD, &mark));
    headers.extend(fetch.conditions());
    let cluster = cache.settings.refresh.cluster.as_ref()?;
    cache.host.call(cluster.as_bytes(), &headers, &[], timeout)
}

/// The mark of a request that this cache has sent.
pub fn open<H: Host>(cache: &Cache<H>, request: &Headers) -> Option<Mark> {
    let field = request.get(FIELD)?;
    let mark: Mark = seal_key(cache).open(FIELD, field)?;
    (cache.host.monotonic() < mark.expires).then_some(mark)
}

impl Mark {
    /// Makes the request the client's again, and says whether that could be done.
    pub fn restore<H: Host>(&self, cache: &Cache<H>, request: &mut Headers) -> bool {
        let host = &cache.host;
        if !edits::is_safe(host, &host.route(), false) {
            return false;
        }
        for name in OF_THE_CONNECTION.into_iter().chain([FIELD]) {
            match self.connection.joined(name) {
                Some(value) => {
                    host.set_header(Side::Request, name, &value);
                    request.replace(name, value);
                }
                None if request.contains(name) => {
                    host.remove_header(Side::Request, name);
                    request.remove(name);
                }
                None => {}
            }
        }
        true
    }

    /// An earlier filter may have changed the request again, or the route may be another.
    pub fn is_for(&self, request: &Request) -> bool {
        self.key == fingerprint(&request.key)
    }
}

/// Reads what the cache said of the request as it came by.
pub fn outcome(reply: Option<Reply>) -> Outcome {
    let Some(reply) = reply else {
        return Outcome::Other;
    };
    let member = reply.headers.list("cache-status").last();
    let mut outcome = Outcome::Other;
    for parameter in split(member.unwrap_or_default(), b';') {
        let status = parameter.strip_prefix(b"fwd-status=").and_then(decimal);
        if parameter == b"stored" {
            return Outcome::Stored;
        } else if status.is_some_and(|status| is_origin_error(status as u16)) {
            outcome = Outcome::OriginError;
        } else if let (Outcome::Other, Some(reason)) = (&outcome, detail(parameter)) {
            outcome = Outcome::Refused(reason);
        }
    }
    outcome
}

fn detail(parameter: &[u8]) -> Option<Reason> {
    Reason::from_token(str::from_utf8(parameter.strip_prefix(b"detail=")?).ok()?)
}

/// Why a marked request that cannot be stored under its key is not forwarded.
pub const MISDIRECTED: (u16, Reason, &str) =
    (421, Reason::Rerouted, "this refresh has another key here");
