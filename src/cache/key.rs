//! The cache key: which requests may share a response.

use std::hash::{Hash, Hasher};

use siphasher::sip::SipHasher13;

use crate::config::{Credentials, QueryRule, Rule, Settings};
use crate::http::credentials::{CONCEALED, conceal, is_personal, looks_secret};
use crate::http::fields::{split, split_once, starts_with_ignoring_case};
use crate::http::sharing::{has_unkeyed_cookies, unkeyed_credentials};
use crate::http::{Headers, Reason, Url, cookies, percent_decode, rules};
use crate::proxy::Route;
use crate::proxy::metadata::{Authentication, Findings};
use crate::store::Key;

/// Names the line of a key that sets one user's copy apart.
const CREDENTIALS: &[u8] = b":credentials";
/// A keyed cookie with a value this long may be a session's, whatever its name.
const SECRET_LENGTH: usize = 16;
pub const MAX_KEY_BYTES: usize = 8 * 1024;

/// Fields by which a client can change a response although no Vary names them: frameworks take them
/// for the URL or the method, Envoy's CORS filter echoes Origin, and two choose Envoy's endpoint.
pub fn is_always_keyed(name: &[u8]) -> bool {
    matches!(
        name,
        b":scheme"
            | b"origin"
            | b"x-envoy-original-dst-host"
            | b"x-forwarded-host"
            | b"x-forwarded-port"
            | b"x-forwarded-prefix"
            | b"x-forwarded-proto"
            | b"x-forwarded-scheme"
            | b"x-http-method-override"
            | b"x-method-override"
            | b"x-original-url"
            | b"x-rewrite-url"
    )
}

/// Tells settings apart, in the same way on every worker.
pub fn fingerprint(settings: impl Hash) -> u32 {
    let mut hasher = SipHasher13::new();
    settings.hash(&mut hasher);
    hasher.finish() as u32
}

pub fn build(
    url: Url,
    request: &Headers,
    route: &Route,
    metadata: &Findings,
    settings: &Settings,
    rule: &Rule,
) -> Result<Key, Reason> {
    let mut key = Key {
        url: keyed_url(url, &rule.key.query),
        extras: extras(request, settings, rule),
        partition: partition(request, route),
    };
    if let Some(subset) = &metadata.subset {
        push_line(&mut key.partition, b":subset", subset.as_bytes());
    }
    if rule.credentials == Credentials::Partition {
        let authentication = metadata.authentication.as_ref();
        push_credentials(&mut key.extras, request, authentication, settings, rule);
    }
    // What such a rule allows must not reach the requests for the same URL that it does not match.
    if rule.matching.reads_fields() {
        push_line(
            &mut key.partition,
            b":match",
            &fingerprint(&rule.matching).to_string().into_bytes(),
        );
    }
    if length(&key) > MAX_KEY_BYTES {
        Err(Reason::Uri)
    } else {
        Ok(key)
    }
}

pub fn length(key: &Key) -> usize {
    key.url.host.len() + key.url.target.len() + key.extras.len() + key.partition.len()
}

/// The URL with only the parameters that count.
pub fn keyed_url(url: Url, rule: &QueryRule) -> Url {
    let Some(query) = url
        .query()
        .filter(|_| rule.sort || rule.keep.is_some() || !rule.drop.is_empty())
    else {
        return url;
    };
    let name = |parameter: &str| {
        let name = parameter
            .split('=')
            .next()
            .unwrap_or_default()
            .replace('+', " ");
        String::from_utf8_lossy(&percent_decode(&name)).into_owned()
    };
    let counts = |parameter: &&str| {
        let name = name(parameter);
        let is_kept = rule
            .keep
            .as_ref()
            .is_none_or(|keep| keep.iter().any(|pattern| pattern.matches(&name)));
        // Some origins also split at `;`, so a parameter that counts could hide in this one.
        parameter.contains(';')
            || (is_kept && !rule.drop.iter().any(|pattern| pattern.matches(&name)))
    };
    let mut parameters: Vec<&str> = query.split('&').filter(counts).collect();
    if rule.sort && !query.contains(';') {
        parameters.sort_by_cached_key(|parameter| name(parameter));
    }
    let target = match parameters[..] {
        [] => url.path().to_owned(),
        _ => format!("{}?{}", url.path(), parameters.join("&")),
    };
    Url { target, ..url }
}

/// Whether the rule keys on headers or cookies.
pub fn has_extras(rule: &Rule) -> bool {
    !rule.key.headers.is_empty()
        || rule
            .key
            .cookies
            .as_ref()
            .is_some_and(|names| !names.is_empty())
}

/// Whether the rule can spread a URL's objects over the store's pages, so that purging it takes a ban.
pub fn spreads(rule: &Rule) -> bool {
    has_extras(rule) || rule.credentials == Credentials::Partition
}

/// Whether the key is that of one user's credentials.
pub fn is_partitioned(key: &Key) -> bool {
    key.extras
        .split(|&byte| byte == b'\n')
        .any(|line| line.starts_with(CREDENTIALS))
}

/// Whether the key holds a credential, or a cookie that looks like one.
pub fn has_secret(key: &Key) -> bool {
    String::from_utf8_lossy(&key.extras).contains(CONCEALED)
}

/// Whether it holds a credential or any cookie.
pub fn is_users(key: &Key) -> bool {
    let mut lines = key.extras.split(|&byte| byte == b'\n');
    has_secret(key) || lines.any(|line| line.starts_with(b":cookie"))
}

/// No name or value can hold a line feed, so lines cannot be confused.
pub fn push_line(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.extend_from_slice(name);
    out.push(b'=');
    out.extend_from_slice(value);
    out.push(b'\n');
}

/// Clients send fields in any order, but the lines of one field keep theirs.
fn by_name<'a>(fields: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Vec<(&'a [u8], &'a [u8])> {
    let mut fields: Vec<_> = fields.collect();
    fields.sort_by_key(|&(name, _)| name);
    fields
}

fn extras(request: &Headers, settings: &Settings, rule: &Rule) -> Vec<u8> {
    let mut out = Vec::new();
    for pattern in &rule.key.headers {
        let keyed = request
            .iter()
            .filter(|(name, _)| !name.starts_with(b":") && rules::matches(pattern, name));
        for (name, value) in by_name(keyed) {
            if is_personal(name, &settings.credential_headers) {
                push_line(&mut out, name, conceal(value).as_bytes());
            } else {
                push_line(&mut out, name, value);
            }
        }
    }
    for pattern in rule.key.cookies.iter().flatten() {
        for cookie in cookies::all(request).filter(|cookie| cookies::may_be_named(cookie, pattern))
        {
            let (name, value) = split_once(cookie, b'=').unwrap_or((cookie, &[]));
            if looks_secret(name) || value.len() >= SECRET_LENGTH {
                push_line(
                    &mut out,
                    &[b":cookie ", name].concat(),
                    conceal(cookie).as_bytes(),
                );
            } else {
                push_line(&mut out, b":cookie", cookie);
            }
        }
    }
    out
}

/// Adds one digest of all that could make the response personal, if the request has any such thing.
fn push_credentials(
    extras: &mut Vec<u8>,
    request: &Headers,
    authentication: Option<&Authentication>,
    settings: &Settings,
    rule: &Rule,
) {
    let mut secrets: Headers = by_name(unkeyed_credentials(request, settings, rule))
        .into_iter()
        .collect();
    if has_unkeyed_cookies(request, rule) {
        secrets.extend(request.lines("cookie").map(|line| ("cookie", line)));
    }
    secrets.extend(authentication.map(|found| (":metadata", &found.claims)));
    if !secrets.is_empty() {
        push_line(extras, CREDENTIALS, conceal(&secrets.encode()).as_bytes());
    }
}

fn partition(request: &Headers, route: &Route) -> Vec<u8> {
    let mut out = Vec::with_capacity(route.name.len() + route.cluster.len() + 64);
    push_line(&mut out, &route.name, &route.cluster);
    for (name, value) in request.iter() {
        if is_always_keyed(name) {
            push_line(
                &mut out,
                name.strip_prefix(b"x-forwarded-").unwrap_or(name),
                value,
            );
        } else if name == b"forwarded" {
            let names_a_hop = |pair: &&[u8]| {
                ["for=", "by="]
                    .iter()
                    .any(|hop| starts_with_ignoring_case(pair, hop))
            };
            let pairs = split(value, b',').flat_map(|element| split(element, b';'));
            pairs
                .filter(|pair| !names_a_hop(pair))
                .for_each(|pair| push_line(&mut out, name, pair));
        }
    }
    out
}

/// The partition as text, if a request with no field but Host has a right to what is stored there.
pub fn portable_partition(key: &Key) -> Option<&str> {
    let text = str::from_utf8(&key.partition)
        .ok()
        .filter(|_| key.extras.is_empty())?;
    text.lines()
        .skip(1)
        .all(|line| line.starts_with(":scheme=") || line.starts_with("proto="))
        .then_some(text)
}

/// The key as `Cache-Status` shows it to a client that asks. Routes and clusters are not its business.
pub fn describe(key: &Key, request: &Headers) -> String {
    let mut text = format!("{}://{}", request.scheme(), key.url);
    for line in String::from_utf8_lossy(&key.extras).lines() {
        let line = line.replacen(":cookie=", "cookie ", 1);
        let line = line.trim_start_matches(':');
        match line.split_once(CONCEALED) {
            Some((name, _)) => text.extend([" + ", name, "(hidden)"]),
            None => text.extend([" + ", line]),
        }
    }
    text
}
