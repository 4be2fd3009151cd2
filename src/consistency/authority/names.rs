//! How the origin side names what it serves.
//!
//! A read and a write of one resource must get the same name, however each spelt its URL and
//! whatever the cache does to its keys. Giving two resources one name only costs a needless
//! revocation, so names are coarse: no host, no query, and a path with every doubt folded away.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use crate::http::percent_decode;

pub(super) fn service(name: &str) -> u64 {
    SipHasher13::new().hash(name.as_bytes())
}

/// The name of the resource that a request target, such as `/a/b?c`, is a view of.
pub fn resource(service_name: &str, target: &str) -> u64 {
    let path = target.split(['?', '#']).next().unwrap_or_default();
    let path = percent_decode(path).to_ascii_lowercase();
    let mut segments = Vec::new();
    for segment in path.split(|&byte| byte == b'/') {
        match segment
            .split(|&byte| byte == b';')
            .next()
            .unwrap_or_default()
        {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    let mut hasher = SipHasher13::new_with_keys(service(service_name), 0);
    hasher.write(&segments.join(&b'/'));
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::resource;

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
