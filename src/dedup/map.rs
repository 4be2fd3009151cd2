//! The digest map's rules: which body a claim stands for.
//!
//! Every row's name includes the mirror group, so a claim finds only what was seen in its own
//! group. The filter keeps the rows in shared data and the sidecar in its table; either may forget
//! any of them.

use serde::{Deserialize, Serialize};

use super::{Claim, Identity, Md5, Name, Sha256};
use crate::config::{Place, TrustMd5};
use crate::http::Url;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Row {
    Body(Sha256),
    /// Two different bodies have had this digest, so it stands for neither.
    Collided,
}

impl Row {
    /// What a row becomes when `body` is filed under its name.
    pub fn after(old: Option<Self>, body: Sha256) -> Self {
        match old {
            Some(old) if old != Self::Body(body) => Self::Collided,
            _ => Self::Body(body),
        }
    }
}

/// The names of the rows as seen from one URL.
#[derive(Clone, Copy)]
pub struct Names {
    group: Name,
    path: Name,
}

impl From<Place<'_>> for Names {
    fn from(place: Place) -> Self {
        let prefixes = place
            .group
            .iter()
            .flat_map(|prefix| [&prefix.url.host, &prefix.url.target]);
        Self {
            group: Name::of(&prefixes.map(String::as_bytes).collect::<Vec<_>>()),
            path: Name::of(&[place.path.as_bytes()]),
        }
    }
}

impl Names {
    /// For a URL in no mirror group, which shares with no other.
    pub fn alone(url: &Url) -> Self {
        let name = Name::of(&[b"alone", url.host.as_bytes(), url.target.as_bytes()]);
        Self {
            group: name,
            path: name,
        }
    }

    /// The rows that only this audience's requests see.
    pub(crate) fn for_audience(self, audience: Option<Name>) -> Self {
        Self {
            group: audience.map_or(self.group, |audience| {
                Name::of(&[&self.group.0, &audience.0])
            }),
            ..self
        }
    }

    /// Every row that [`Names::resolve`] may ask for.
    pub fn consulted_for(&self, claim: Claim) -> Vec<Name> {
        let by_md5 = claim
            .md5
            .into_iter()
            .flat_map(|md5| [self.md5(md5), self.md5_here(md5)]);
        claim
            .sha256
            .map_or_else(|| by_md5.collect(), |sha256| vec![self.sha256(sha256)])
    }

    /// Where to file a body that came from this URL.
    pub fn of(&self, body: Identity) -> [Name; 3] {
        [
            self.md5(body.md5),
            self.md5_here(body.md5),
            self.sha256(body.sha256),
        ]
    }

    /// The body that `claim` stands for at this URL.
    pub fn resolve(
        &self,
        claim: Claim,
        trust: TrustMd5,
        mut row: impl FnMut(Name) -> Option<Row>,
    ) -> Option<Sha256> {
        let mut body = |name| match row(name)? {
            Row::Body(body) => Some(body),
            Row::Collided => None,
        };
        match (claim.sha256, claim.md5, trust) {
            (Some(sha256), ..) => body(self.sha256(sha256)),
            (None, Some(md5), TrustMd5::AnyPath) => body(self.md5(md5)),
            // A collision shows only once both bodies have been seen. Until then, the operator's
            // word that these paths are equivalent is what keeps one from passing for the other.
            (None, Some(md5), TrustMd5::SamePath) => {
                body(self.md5(md5)).filter(|&found| body(self.md5_here(md5)) == Some(found))
            }
            _ => None,
        }
    }

    fn md5(&self, md5: Md5) -> Name {
        Name::of(&[b"md5", &self.group.0, &md5.0])
    }

    fn md5_here(&self, md5: Md5) -> Name {
        Name::of(&[b"md5", &self.group.0, &md5.0, &self.path.0])
    }

    fn sha256(&self, sha256: Sha256) -> Name {
        Name::of(&[b"sha256", &self.group.0, &sha256.0])
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::config::Mirrors;

    #[derive(Default)]
    struct Map(HashMap<Name, Row>);

    fn names(url: &str) -> Names {
        let groups = r#"[["http://a/", "http://b/pub/"], ["http://other/"]]"#;
        let mirrors: Mirrors = serde_json::from_str(groups).unwrap();
        mirrors.place(&Url::parse(url).unwrap()).unwrap().into()
    }

    impl Map {
        fn file(&mut self, url: &str, body: Identity) {
            for name in names(url).of(body) {
                self.0
                    .insert(name, Row::after(self.0.get(&name).copied(), body.sha256));
            }
        }

        fn find(&self, url: &str, claim: impl Into<Claim>, trust: TrustMd5) -> Option<Sha256> {
            names(url).resolve(claim.into(), trust, |name| self.0.get(&name).copied())
        }
    }

    #[test]
    fn an_md5_reaches_as_far_as_it_is_trusted_and_a_sha256_through_the_group() {
        let (mut map, body) = (Map::default(), Identity::of(b"x"));
        map.file("http://a/x", body);
        for (url, trust, found) in [
            ("http://b/pub/x", TrustMd5::SamePath, true),
            ("http://b/pub/y", TrustMd5::SamePath, false),
            ("http://b/pub/y", TrustMd5::AnyPath, true),
            ("http://b/pub/x", TrustMd5::Never, false),
        ] {
            assert_eq!(
                map.find(url, body.md5, trust),
                found.then_some(body.sha256),
                "{url}"
            );
            assert_eq!(map.find(url, body.sha256, trust), Some(body.sha256));
        }
    }

    #[test]
    fn another_group_neither_finds_nor_disturbs_a_body() {
        let (mut map, body) = (Map::default(), Identity::of(b"x"));
        map.file("http://a/x", body);
        assert_eq!(map.find("http://other/x", body, TrustMd5::AnyPath), None);
        assert_eq!(
            map.find("http://other/x", body.md5, TrustMd5::AnyPath),
            None
        );
        map.file(
            "http://other/x",
            Identity {
                md5: body.md5,
                ..Identity::of(b"y")
            },
        );
        assert_eq!(
            map.find("http://a/x", body.md5, TrustMd5::SamePath),
            Some(body.sha256)
        );
    }

    #[test]
    fn two_bodies_with_one_md5_disable_it_for_good() {
        let (mut map, first) = (Map::default(), Identity::of(b"x"));
        let second = Identity {
            md5: first.md5,
            ..Identity::of(b"y")
        };
        map.file("http://a/x", first);
        assert_eq!(map.find("http://a/y", second, TrustMd5::AnyPath), None);
        map.file("http://a/y", second);
        map.file("http://a/x", first);
        for trust in [TrustMd5::SamePath, TrustMd5::AnyPath] {
            assert_eq!(map.find("http://b/pub/x", first.md5, trust), None);
            assert_eq!(
                map.find("http://b/pub/y", second, trust),
                Some(second.sha256)
            );
        }
    }
}
