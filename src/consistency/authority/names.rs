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

/// A canonical path as it is kept with a lease. Paths under one prefix sort together.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Path(Box<[u8]>);

impl Path {
    pub fn of(target: &str) -> Self {
        let path = canonical_path(target).into_bytes();
        match path.get(..MAX_KEPT).filter(|_| path.len() > MAX_KEPT) {
            Some(start) => Self(
                [start, &SipHasher13::new().hash(&path).to_le_bytes()]
                    .concat()
                    .into(),
            ),
            None => Self(path.into()),
        }
    }
}

/// The paths that a revocation's pattern stands for.
pub(super) struct Paths {
    pattern: String,
    /// What they all start with.
    pub start: Path,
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
            start: Path(start.collect()),
            pattern: canonical,
        }
    }

    pub fn may_follow(&self, path: &Path) -> bool {
        path.0.starts_with(&self.start.0)
    }

    /// A path matches with or without its last slash. One that was cut short may match, and so does.
    pub fn include(&self, path: &Path) -> bool {
        let text = String::from_utf8_lossy(&path.0);
        let spellings = [&*text, text.trim_end_matches('/')];
        (path.0.len() > MAX_KEPT && self.may_follow(path))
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
            let (paths, path) = (Paths::of(pattern), Path::of(target));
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
