//! What a write revokes.

use super::Revocation;
use super::authority::canonical_path;
use crate::config::{Pattern, Revoke};
use crate::http::{Headers, Scope, Url, tags};

/// The response field that says `confirmed` or `unconfirmed`.
pub const OUTCOME_FIELD: &str = "cache-invalidation";

/// A write to a path with this many segments revokes its whole service, and not its collection.
const MAX_DEPTH: usize = 32;

/// What became of a write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The application refused it, and nothing changed.
    Refused,
    /// It has taken effect.
    Done(Revocation),
    /// It may have taken effect, or may do so later.
    Unknown(Revocation),
}

impl Outcome {
    /// Judges a write to `url` by its response, or by the lack of one. It revokes only what those name.
    pub fn of(service: &str, scheme: &str, url: &Url, response: Option<&Headers>) -> Self {
        let status = response.and_then(Headers::status);
        let unknown = matches!(status, None | Some(202 | 408 | 499..));
        let mut revocation = Revocation {
            service: service.to_owned(),
            ..Revocation::default()
        };
        if unknown || status < Some(400) {
            revocation.targets.push(without_query(url));
        }
        if let Some(response) = response {
            revocation
                .targets
                .extend(named_targets(scheme, url, response));
            for scope in tags::invalidated_by(scheme, url, response) {
                match scope {
                    Scope::Tag { tag, .. } => revocation.groups.push(tag),
                    Scope::Url(_) => {}
                    Scope::Prefix(_) | Scope::Host(_) | Scope::All => revocation.everything = true,
                }
            }
        }
        match revocation {
            _ if unknown => Self::Unknown(revocation),
            Revocation {
                ref targets,
                ref groups,
                everything: false,
                ..
            } if targets.is_empty() && groups.is_empty() => Self::Refused,
            _ => Self::Done(revocation),
        }
    }

    /// Adds what else the write may have changed: the paths that its rule `revokes`, or else what `reach` says.
    pub(crate) fn widen(&mut self, is_post: bool, revokes: Option<&[Pattern]>, reach: Revoke) {
        let (revocation, has_named_groups) = match self {
            Self::Refused => return,
            Self::Unknown(revocation) => (revocation, false),
            Self::Done(revocation) => {
                let has_named_groups = !revocation.groups.is_empty();
                (revocation, has_named_groups)
            }
        };
        // A refusal that names groups has no target, and changed nothing else.
        let Some(path) = revocation.targets.first().cloned() else {
            return;
        };
        match (revokes, reach) {
            (Some(patterns), _)
                if patterns
                    .iter()
                    .any(|Pattern(pattern)| matches!(pattern.as_str(), "*" | "/*")) =>
            {
                revocation.everything = true;
            }
            (Some(patterns), _) => revocation
                .patterns
                .extend(patterns.iter().map(|Pattern(pattern)| pattern.clone())),
            (None, Revoke::Service) => revocation.everything |= !has_named_groups,
            (None, Revoke::Collection) => add_collection(revocation, &path, is_post),
            (None, Revoke::Url) => {}
        }
    }
}

/// A POST is sent to its collection, and any other write to a member. The paths above may list it.
fn add_collection(revocation: &mut Revocation, path: &str, is_post: bool) {
    let path = canonical_path(path);
    let ends: Vec<usize> = path.match_indices('/').map(|(at, _)| at + 1).collect();
    if ends.len() > MAX_DEPTH {
        revocation.everything = true;
        return;
    }
    // These are decoded already, and the authority decodes them again.
    let mut paths: Vec<String> = ends
        .iter()
        .filter_map(|&end| {
            Some(
                path.get(..end)?
                    .replace('%', "%25")
                    .replace('?', "%3F")
                    .replace('#', "%23"),
            )
        })
        .collect();
    // The root is no collection, or `PUT /settings` would revoke the whole service.
    if !is_post && paths.len() > 2 {
        paths.pop();
    }
    revocation
        .patterns
        .extend(paths.pop().map(|collection| collection + "*"));
    revocation.targets.append(&mut paths);
}

/// Queries play no part in a resource's name, and may hold secrets.
fn without_query(url: &Url) -> String {
    url.path().to_owned()
}

/// Location and Content-Location on any host: an application behind a proxy often writes its public
/// name there, and only this service's leases can be revoked anyway.
fn named_targets(scheme: &str, url: &Url, response: &Headers) -> Vec<String> {
    let succeeded = response.status() < Some(400);
    let references = ["location", "content-location"].map(|name| response.text(name));
    let resolve = |reference: &str| {
        let elsewhere =
            || Url::parse(reference).or_else(|| Url::parse(&format!("http:{reference}")));
        url.resolve_on_same_host(scheme, reference)
            .or_else(elsewhere)
    };
    let urls = references
        .into_iter()
        .flatten()
        .filter(|_| succeeded)
        .filter_map(resolve);
    urls.map(|url| without_query(&url)).collect()
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn revocation(targets: &[&str], groups: &[&str]) -> Revocation {
        let owned = |texts: &[&str]| texts.iter().map(|&text| text.to_owned()).collect();
        let (targets, groups) = (owned(targets), owned(groups));
        Revocation {
            service: "shop".into(),
            targets,
            groups,
            ..Revocation::default()
        }
    }

    fn outcome<const N: usize>(response: [(&str, &str); N]) -> Outcome {
        let url = Url::new("http", "shop:8080", "/items/?secret=1");
        Outcome::of("shop", "http", &url, Some(&Headers::from(response)))
    }

    #[test]
    fn a_write_revokes_its_target_both_locations_and_its_groups() {
        let response = [
            (":status", "201"),
            ("location", "7"),
            ("content-location", "https://www.example.com/latest?x"),
            ("cache-group-invalidation", "\"lists\""),
        ];
        let expected = revocation(&["/items/", "/items/7", "/latest"], &["lists"]);
        assert_eq!(outcome(response), Outcome::Done(expected));
    }

    /// The targets, the patterns and whether it is everything.
    fn reach(
        method: &str,
        path: &str,
        response: &[(&str, &str)],
        revokes: Option<&[Pattern]>,
        reach: Revoke,
    ) -> (String, String, bool) {
        let response = response.iter().copied().collect();
        let mut outcome = Outcome::of(
            "shop",
            "http",
            &Url::new("http", "a", path),
            Some(&response),
        );
        outcome.widen(method == "POST", revokes, reach);
        let (Outcome::Done(revocation) | Outcome::Unknown(revocation)) = outcome else {
            panic!("it was refused");
        };
        (
            revocation.targets.join(" "),
            revocation.patterns.join(" "),
            revocation.everything,
        )
    }

    #[test]
    fn a_write_revokes_its_service_unless_someone_has_narrowed_that() {
        let groups = ("cache-group-invalidation", "\"lists\"");
        let listed = [Pattern("/b/*".into())];
        for (response, revokes, setting, patterns, everything) in [
            (&[(":status", "200")][..], None, Revoke::Service, "", true),
            (
                &[(":status", "200"), groups],
                None,
                Revoke::Service,
                "",
                false,
            ),
            (
                &[(":status", "500"), groups],
                None,
                Revoke::Service,
                "",
                true,
            ),
            (
                &[(":status", "200")],
                Some(&listed[..]),
                Revoke::Service,
                "/b/*",
                false,
            ),
            (
                &[(":status", "200")],
                Some(&[]),
                Revoke::Collection,
                "",
                false,
            ),
            (&[(":status", "200")], None, Revoke::Url, "", false),
        ] {
            let expected = ("/a".into(), patterns.into(), everything);
            assert_eq!(
                reach("PUT", "/a", response, revokes, setting),
                expected,
                "{response:?} {revokes:?}"
            );
        }
    }

    #[test]
    fn a_collection_is_a_posts_own_path_or_a_members_parent_with_all_above_it() {
        let collection = |method, path: &str| {
            reach(
                method,
                path,
                &[(":status", "200")],
                None,
                Revoke::Collection,
            )
        };
        for (method, path, targets, pattern) in [
            ("POST", "/api/posts", "/api/posts / /api/", "/api/posts/*"),
            (
                "DELETE",
                "/api/posts/7/",
                "/api/posts/7/ / /api/",
                "/api/posts/*",
            ),
            ("PUT", "/settings", "/settings /", "/settings/*"),
            ("PUT", "/a%3Fb/c/../1", "/a%3Fb/c/../1 /", "/a%3Fb/*"),
        ] {
            assert_eq!(
                collection(method, path),
                (targets.into(), pattern.into(), false)
            );
        }
        assert_eq!(
            [31, 32].map(|depth| collection("PUT", &"/a".repeat(depth)).2),
            [false, true]
        );
    }

    #[test]
    fn only_a_clear_refusal_revokes_nothing() {
        assert_eq!(
            outcome([(":status", "403"), ("location", "/login")]),
            Outcome::Refused
        );
        let unknown = Outcome::Unknown(revocation(&["/items/"], &[]));
        for status in ["202", "408", "500", "504"] {
            assert_eq!(outcome([(":status", status)]), unknown, "{status}");
        }
        assert_eq!(
            Outcome::of("shop", "http", &Url::new("http", "a", "/items/"), None),
            unknown
        );
    }
}
