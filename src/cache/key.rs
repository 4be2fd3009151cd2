//! The cache key: which requests may share a response.

use super::Route;
use crate::config::{KeyRule, Match, QueryRule, Rule};
use crate::http::fields::{split, split_once, starts_with_ignoring_case};
use crate::http::{Headers, Reason, Url, percent_decode};
use crate::store::Key;

pub const MAX_KEY_BYTES: usize = 8 * 1024;

/// Fields by which a client can change a response although no Vary names them: frameworks take them
/// for the URL or the method, and Envoy's CORS filter echoes Origin.
pub fn is_always_keyed(name: &[u8]) -> bool {
    matches!(
        name,
        b":scheme"
            | b"origin"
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

pub fn scheme(request: &Headers) -> &str {
    request.text(":scheme").unwrap_or("http")
}

pub fn url(request: &Headers) -> Result<Url, Reason> {
    let (authority, target) = request
        .text(":authority")
        .zip(request.text(":path"))
        .ok_or(Reason::Uri)?;
    Ok(Url::new(scheme(request), authority, target))
}

/// The position of the first rule that matches.
pub fn matching_rule(rules: &[Rule], method: &[u8], url: &Url) -> Result<Option<usize>, Reason> {
    first_match(rules.iter().map(|rule| &rule.matching), method, url)
}

pub fn first_match<'a>(
    mut candidates: impl ExactSizeIterator<Item = &'a Match>,
    method: &[u8],
    url: &Url,
) -> Result<Option<usize>, Reason> {
    if candidates.len() == 0 {
        return Ok(None);
    }
    let path = percent_decode(url.path());
    let path = String::from_utf8_lossy(&path);
    let is_dot_segment = |segment: &str| matches!(segment.split(';').next(), Some("." | ".."));
    if path.split(['/', '\\']).any(is_dot_segment) {
        return Err(Reason::AmbiguousPath);
    }
    Ok(candidates.position(|wanted| {
        wanted
            .host
            .as_ref()
            .is_none_or(|host| host.matches(&url.host) || host.matches(url.host_name()))
            && wanted
                .path
                .as_ref()
                .is_none_or(|pattern| pattern.matches(&path))
            && (wanted.methods.is_empty()
                || wanted.methods.iter().any(|name| name.as_bytes() == method))
    }))
}

pub fn build(url: Url, request: &Headers, route: &Route, rule: &KeyRule) -> Result<Key, Reason> {
    let key = Key {
        url: keyed_url(url, &rule.query),
        extras: extras(request, rule),
        partition: partition(request, route),
    };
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

pub fn has_extras(rule: &KeyRule) -> bool {
    !rule.headers.is_empty() || rule.cookies.as_ref().is_some_and(|names| !names.is_empty())
}

/// No name or value can hold a line feed, so lines cannot be confused.
pub fn push_line(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.extend_from_slice(name);
    out.push(b'=');
    out.extend_from_slice(value);
    out.push(b'\n');
}

fn extras(request: &Headers, rule: &KeyRule) -> Vec<u8> {
    let mut out = Vec::new();
    for name in &rule.headers {
        request
            .lines(name)
            .for_each(|value| push_line(&mut out, name.as_bytes(), value));
    }
    for name in rule.cookies.iter().flatten() {
        let cookies = request
            .lines("cookie")
            .flat_map(|line| line.split(|&byte| byte == b';'));
        // Origins differ on where a cookie ends, so whatever could be read as this one counts.
        let could_be_it = |cookie: &&[u8]| {
            let starts = cookie.split(|byte| b" \t,\"".contains(byte));
            starts
                .map(|start| split_once(start, b'=').map_or(start, |(name, _)| name))
                .any(|start| {
                    percent_decode(&String::from_utf8_lossy(start))
                        .eq_ignore_ascii_case(name.as_bytes())
                })
        };
        cookies
            .filter(could_be_it)
            .for_each(|cookie| push_line(&mut out, b":cookie", cookie.trim_ascii()));
    }
    out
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
    let extras = String::from_utf8_lossy(&key.extras).replace(":cookie=", "cookie ");
    let extras: String = extras.lines().flat_map(|line| [" + ", line]).collect();
    format!("{}://{}{extras}", scheme(request), key.url)
}
