//! How the origin side names what it serves.
//!
//! A read and a write of one resource must get the same name, however each spelt its URL and
//! whatever the cache does to its keys. Giving two resources one name only costs a needless
//! revocation, so names are coarse: no host, no query, and a path with every doubt folded away.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use crate::config::Pattern;
use crate::consistency::Id;
use crate::http::percent_decode;

/// Of a longer path, only this much is kept, and then its hash.
const MAX_KEPT: usize = 112;
/// Ends the path in a lease's key. No UTF-8 text has this byte.
const PATH_END: u8 = 0xff;

/// What a service is called in leases and notices.
pub fn service_id(name: &str) -> Id {
    Id(SipHasher13::new().hash(name.as_bytes()))
}

/// The path of a request target, such as `/a/b?c`, decoded and in lower case, with a slash after each segment.
pub fn canonical_path(target: &str) -> String {
    let path = target.split(['?', '#']).next().unwrap_or_default();
    let path = String::from_utf8_lossy(&percent_decode(path)).to_ascii_lowercase();
    let mut segments = Vec::new();
    for segment in path.split('/') {
        match segment.split(';').next().unwrap_or_default() {
            "" | "." => {}
            ".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    let mut canonical = String::from("/");
    canonical.extend(segments.into_iter().flat_map(|segment| [segment, "/"]));
    canonical
}

/// The name of the resource that a request target is a view of.
pub fn resource(service_name: &str, target: &str) -> u64 {
    let mut hasher = SipHasher13::new_with_keys(service_id(service_name).0, 0);
    hasher.write(canonical_path(target).as_bytes());
    hasher.finish()
}

/// A canonical path as it is kept with a lease.
pub(super) fn kept_path(target: &str) -> Vec<u8> {
    let mut path = canonical_path(target).into_bytes();
    if path.len() > MAX_KEPT {
        let hash = Id(SipHasher13::new().hash(&path));
        path.truncate(MAX_KEPT);
        path.extend(hash.to_string().bytes());
    }
    path
}

/// Ordered by service and path first, so that a revocation is one range.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LeaseKey {
    pub service: Id,
    /// The path, [`PATH_END`] and the cache's name for the object. One allocation saves memory.
    text: Box<[u8]>,
    pub cache: Id,
}

impl LeaseKey {
    pub fn new(service: &str, target: &str, cache: Id, url: &str) -> Self {
        Self {
            cache,
            ..Self::at(
                service_id(service),
                &[&kept_path(target), &[PATH_END], url.as_bytes()],
            )
        }
    }

    /// What comes before all leases on `path`.
    pub fn first_on(service: Id, path: &[u8]) -> Self {
        Self::at(service, &[path, &[PATH_END]])
    }

    /// What comes before all leases on paths that begin with `start`.
    pub fn first_under(service: Id, start: &[u8]) -> Self {
        Self::at(service, &[start])
    }

    fn at(service: Id, parts: &[&[u8]]) -> Self {
        Self {
            service,
            text: parts.concat().into(),
            cache: Id(0),
        }
    }

    pub fn path(&self) -> &[u8] {
        self.text
            .split(|&byte| byte == PATH_END)
            .next()
            .unwrap_or_default()
    }

    pub fn url(&self) -> &[u8] {
        self.text.get(self.path().len() + 1..).unwrap_or_default()
    }
}

/// The paths that a revocation's pattern stands for.
pub(super) struct Paths {
    pattern: String,
    /// What they all start with.
    pub start: Vec<u8>,
}

impl Paths {
    pub fn of(pattern: &str) -> Self {
        let mut canonical = canonical_path(pattern);
        canonical.pop();
        if pattern.starts_with('*') && canonical.starts_with('/') {
            canonical.remove(0);
        }
        let start = canonical
            .bytes()
            .take_while(|&byte| byte != b'*')
            .take(MAX_KEPT);
        Self {
            start: start.collect(),
            pattern: canonical,
        }
    }

    pub fn may_follow(&self, path: &[u8]) -> bool {
        path.starts_with(&self.start)
    }

    /// A path matches with or without its last slash. One that was cut short may match, and so does.
    pub fn include(&self, path: &[u8]) -> bool {
        let text = String::from_utf8_lossy(path);
        let spellings = [&*text, text.trim_end_matches('/')];
        (path.len() > MAX_KEPT && self.may_follow(path))
            || spellings
                .iter()
                .any(|text| Pattern::text_matches(&self.pattern, text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_covers_every_spelling_of_what_it_matches() {
        let long = format!("/posts/{}/comments", "x".repeat(200));
        for (pattern, target, is_covered) in [
            ("/posts/*", "/posts", true),
            ("/posts/*", "/Posts/7/?page=2", true),
            ("/posts/*", "/postscript", false),
            ("/posts*", "/postscript", true),
            ("/posts/", "/posts", true),
            ("/posts", "/posts/7", false),
            ("/", "/?a", true),
            ("/", "/a", false),
            ("*", "/", true),
            ("*.json", "/a/b.json", true),
            ("/posts/*/comments", "/posts/7/likes", false),
            ("/posts/*/comments", &long, true),
            ("/users/*", &long, false),
            (&long, &long, true),
        ] {
            let (paths, path) = (Paths::of(pattern), kept_path(target));
            assert_eq!(paths.include(&path), is_covered, "{pattern} {target}");
            assert!(!is_covered || (paths.may_follow(&path) && paths.start <= path));
        }
    }

    #[test]
    fn every_spelling_of_a_path_is_one_resource() {
        for target in [
            "/a/b?page=2",
            "/a/b/",
            "//a/./b",
            "/a/c/../b",
            "/A/%62",
            "/a%2Fb#top",
            "/a;v=1/b",
        ] {
            assert_eq!(
                resource("shop", target),
                resource("shop", "/a/b"),
                "{target}"
            );
        }
    }

    #[test]
    fn other_paths_and_services_are_other_resources() {
        for (service, target) in [
            ("shop", "/a"),
            ("shop", "/ab"),
            ("shop", "/a/b%"),
            ("x", "/a/b"),
        ] {
            assert_ne!(
                resource(service, target),
                resource("shop", "/a/b"),
                "{service} {target}"
            );
        }
    }
}
