//! Mirror groups: URL prefixes that the operator declares to serve the same files.

use serde::{Deserialize, Serialize};

use super::Duration;
use crate::http::{Url, percent_decode};
use crate::time::SECOND;

const MAX_PREFIXES: usize = 1024;

/// The start of a mirror's URLs, which ends with a slash.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Prefix {
    /// The sidecar's way to the mirror. Requests match whatever their own scheme.
    is_https: bool,
    pub url: Url,
}

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let url = Url::parse(&text).filter(|_| !text.contains(['?', '#', '@', ' ']));
        let mut url = url.ok_or_else(|| {
            format!("{text:?} is not a prefix such as https://mirror.example.com/debian/")
        })?;
        if !url.target.ends_with('/') {
            url.target.push('/');
        }
        Ok(Self {
            is_https: text.to_ascii_lowercase().starts_with("https"),
            url,
        })
    }
}

impl Prefix {
    /// The rest of a URL's path, if it stays under this prefix however a server reads it.
    pub fn path_of<'a>(&self, url: &'a Url) -> Option<&'a str> {
        let path = url
            .path()
            .strip_prefix(&self.url.target)
            .filter(|_| url.host == self.url.host)?;
        let climbs = |segment: &[u8]| {
            matches!(
                segment.split(|&byte| byte == b';').next(),
                Some(b"." | b"..")
            )
        };
        let is_plain = |byte: u8| byte.is_ascii_graphic() && byte != b'#';
        let stays = !percent_decode(path)
            .split(|byte| b"/\\".contains(byte))
            .any(climbs);
        (stays && url.target.bytes().all(is_plain)).then_some(path)
    }

    /// The absolute URL of a target on this mirror's host.
    pub fn absolute(&self, target: &str) -> String {
        format!(
            "{}://{}{target}",
            if self.is_https { "https" } else { "http" },
            self.url.host
        )
    }
}

/// Lists of equivalent URL prefixes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(try_from = "Vec<Vec<Prefix>>")]
pub struct Mirrors(Vec<Vec<Prefix>>);

impl TryFrom<Vec<Vec<Prefix>>> for Mirrors {
    type Error = String;

    fn try_from(mut groups: Vec<Vec<Prefix>>) -> Result<Self, String> {
        let mut all: Vec<&Url> = groups.iter().flatten().map(|prefix| &prefix.url).collect();
        if all.len() > MAX_PREFIXES {
            return Err(format!("there may be at most {MAX_PREFIXES} prefixes"));
        }
        all.sort_unstable();
        if let Some([repeated, ..]) = all.windows(2).find(|pair| pair.first() == pair.last()) {
            return Err(format!("the prefix {repeated} is given twice"));
        }
        // A group is named by its prefixes, which their order must not change.
        groups
            .iter_mut()
            .for_each(|group| group.sort_unstable_by(|a, b| a.url.cmp(&b.url)));
        Ok(Self(groups))
    }
}

/// Where a URL lies among the mirrors.
#[derive(Clone, Copy, Debug)]
pub struct Place<'a> {
    pub group: &'a [Prefix],
    pub prefix: &'a Prefix,
    /// What follows the prefix, without the query.
    pub path: &'a str,
}

impl Mirrors {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The longest prefix counts.
    pub fn place<'a>(&'a self, url: &'a Url) -> Option<Place<'a>> {
        let places = self.0.iter().flat_map(|group| {
            group.iter().filter_map(move |prefix| {
                Some(Place {
                    group,
                    prefix,
                    path: prefix.path_of(url)?,
                })
            })
        });
        places.min_by_key(|place| place.path.len())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct Dedup {
    /// How long a miss in a mirror group waits to learn its digest.
    pub timeout: Duration,
    pub trust_md5: TrustMd5,
}

impl Default for Dedup {
    fn default() -> Self {
        Self {
            timeout: Duration(SECOND),
            trust_md5: TrustMd5::default(),
        }
    }
}

/// How far a mirror's MD5 is believed, given that two files can be made to share one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum TrustMd5 {
    /// It finds a body that came from the same path on any mirror of the group.
    #[default]
    SamePath,
    /// It finds any body of the group, until two different ones have been seen with it.
    AnyPath,
    /// Only SHA-256 finds a body.
    Never,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_placed_under_its_longest_prefix_unless_it_could_climb_out() {
        let mirrors: Mirrors =
            serde_json::from_str(r#"[["http://a/pub"], ["https://A:443/pub/deep/"]]"#).unwrap();
        let path = |url: &str| {
            mirrors
                .place(&Url::parse(url).unwrap())
                .map(|place| place.path.to_owned())
        };
        assert_eq!(path("http://a/pub/x?y").unwrap(), "x");
        assert_eq!(path("http://a/pub/deep/x").unwrap(), "x");
        for outside in [
            "http://a/public",
            "http://a.evil/pub/x",
            "http://a:81/pub/x",
            "http://a/pub/../x",
            "http://a/pub/%2e%2E%2fx",
            "http://a/pub/..\\x",
        ] {
            assert_eq!(path(outside), None, "{outside}");
        }
    }

    #[test]
    fn a_prefix_must_be_a_plain_url_in_one_group() {
        for groups in [
            r#"[["a/b"]]"#,
            r#"[["http://a/?x"]]"#,
            r#"[["http://u:p@a/"]]"#,
            r#"[["http://a"], ["https://a/"]]"#,
        ] {
            assert!(serde_json::from_str::<Mirrors>(groups).is_err(), "{groups}");
        }
    }
}
