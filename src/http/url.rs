//! The name of a resource.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Headers, Reason};

/// A host and a target (path and query). The scheme is left out: a write or a purge over one
/// scheme concerns the resource under both.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Url {
    /// In lower case, with its port unless that is the scheme's default.
    pub host: String,
    /// Exactly as requested: nothing is decoded, so targets that an origin could tell apart differ.
    pub target: String,
}

impl Url {
    pub fn new(scheme: &str, authority: &str, target: &str) -> Self {
        let default_port = if scheme.eq_ignore_ascii_case("https") {
            ":443"
        } else {
            ":80"
        };
        let host = authority.strip_suffix(default_port).unwrap_or(authority);
        Self {
            host: host.to_ascii_lowercase(),
            target: target.to_owned(),
        }
    }

    /// What a request asks for.
    pub(crate) fn of(request: &Headers) -> Result<Self, Reason> {
        let authority = request.text(":authority").ok_or(Reason::Uri)?;
        let target = request.text(":path").ok_or(Reason::Uri)?;
        Ok(Self::new(request.scheme(), authority, target))
    }

    /// Reads an absolute `http` or `https` URL.
    pub fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        if !["http", "https"]
            .iter()
            .any(|known| known.eq_ignore_ascii_case(scheme))
        {
            return None;
        }
        let (rest, _fragment) = split_before(rest, &['#']);
        let (authority, target) = split_before(rest, &['/', '?']);
        let authority = authority
            .rsplit('@')
            .next()
            .filter(|host| !host.is_empty())?;
        let root = if target.starts_with('/') { "" } else { "/" };
        Some(Self::new(scheme, authority, &format!("{root}{target}")))
    }

    pub fn path(&self) -> &str {
        split_before(&self.target, &['?']).0
    }

    pub fn query(&self) -> Option<&str> {
        Some(self.target.split_once('?')?.1)
    }

    /// The host without its port.
    pub fn host_name(&self) -> &str {
        match self.host.rsplit_once(':') {
            Some((name, port)) if !port.ends_with(']') => name,
            _ => &self.host,
        }
    }

    /// Resolves a reference such as a Location (RFC 3986 section 5.2), if it stays on this host.
    pub fn resolve_on_same_host(&self, scheme: &str, reference: &str) -> Option<Self> {
        let (reference, _fragment) = split_before(reference.trim(), &['#']);
        let (path, query) = split_before(reference, &['?']);
        let mut url = if reference.starts_with("//") {
            Self::parse(&format!("{scheme}:{reference}"))?
        } else if split_before(path, &['/']).0.contains(':') {
            Self::parse(reference)?
        } else {
            let target = match path {
                "" if query.is_empty() => self.target.clone(),
                "" => format!("{}{query}", self.path()),
                _ if path.starts_with('/') => reference.to_owned(),
                _ => format!("{}/{reference}", self.path().rsplit_once('/')?.0),
            };
            Self {
                host: self.host.clone(),
                target,
            }
        };
        let (path, query) = split_before(&url.target, &['?']);
        url.target = without_dot_segments(path) + query;
        (url.host == self.host).then_some(url)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.host, self.target)
    }
}

/// Replaces each valid `%XX` with its byte.
pub fn percent_decode(text: &str) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    let mut text = text.as_bytes();
    let mut decoded = Vec::with_capacity(text.len());
    while let [first, rest @ ..] = text {
        let escape = match (first, rest) {
            (b'%', [high, low, after @ ..]) => digit(high).zip(digit(low)).zip(Some(after)),
            _ => None,
        };
        let (byte, after) = escape.map_or((*first, rest), |((h, l), after)| (h << 4 | l, after));
        decoded.push(byte);
        text = after;
    }
    decoded
}

fn split_before<'a>(text: &'a str, marks: &[char]) -> (&'a str, &'a str) {
    text.find(marks)
        .and_then(|at| text.split_at_checked(at))
        .unwrap_or((text, ""))
}

fn without_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_schemes_own_port_is_dropped() {
        assert_eq!(Url::new("http", "Example.COM:80", "/").host, "example.com");
        assert_eq!(
            Url::new("https", "example.com:80", "/").host,
            "example.com:80"
        );
        assert_eq!(Url::new("http", "[::1]:8080", "/").host_name(), "[::1]");
        assert_eq!(Url::new("http", "[::1]", "/").host_name(), "[::1]");
    }

    #[test]
    fn references_resolve_as_rfc_3986_says() {
        let base = Url::new("http", "a", "/b/c/d?q");
        for (reference, expected) in [
            ("g", Some("a/b/c/g")),
            ("../g?x#s", Some("a/b/g?x")),
            ("../../../g", Some("a/g")),
            ("..", Some("a/b/")),
            ("?y", Some("a/b/c/d?y")),
            ("", Some("a/b/c/d?q")),
            ("/g:h", Some("a/g:h")),
            ("//A:80", Some("a/")),
            ("HTTPS://a/g", Some("a/g")),
            ("http://a@other/g", None),
            ("http://a:81/g", None),
            ("mailto:a", None),
        ] {
            let resolved = base
                .resolve_on_same_host("http", reference)
                .map(|url| url.to_string());
            assert_eq!(resolved.as_deref(), expected, "{reference}");
        }
    }
}
