//! Choosing among the variants of a URL (RFC 9111 section 4.1).

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::fields::split;
use super::{Headers, Reason};

const MAX_FIELDS: usize = 32;

/// The request fields that a response's Vary names, with the normalised values they had.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Selector(Vec<(String, Option<ByteBuf>)>);

impl Selector {
    pub fn new(request: &Headers, response: &Headers) -> Result<Self, Reason> {
        let mut names: Vec<String> = response
            .list("vary")
            .map(|name| String::from_utf8_lossy(name).to_ascii_lowercase())
            .collect();
        // A member that is no field name could stand for anything, as `*` does.
        let is_name_byte = |b: u8| b.is_ascii_alphanumeric() || b"!#$%&'+-.^_`|~".contains(&b);
        if !names.iter().all(|name| name.bytes().all(is_name_byte)) {
            return Err(Reason::VaryStar);
        }
        names.sort_unstable();
        names.dedup();
        if names.len() > MAX_FIELDS {
            return Err(Reason::HeadersTooLarge);
        }
        Ok(Self::select(names, request))
    }

    fn select(names: impl IntoIterator<Item = String>, request: &Headers) -> Self {
        let with_value = |name: String| {
            let value = normalised(request, &name);
            (name, value)
        };
        Self(names.into_iter().map(with_value).collect())
    }

    /// The same fields with another request's values: the variant which that request needs.
    pub fn for_request(&self, request: &Headers) -> Self {
        Self::select(self.0.iter().map(|(name, _)| name.clone()), request)
    }

    pub fn matches(&self, request: &Headers) -> bool {
        self.0
            .iter()
            .all(|(name, value)| normalised(request, name) == *value)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }
}

fn normalised(request: &Headers, name: &str) -> Option<ByteBuf> {
    let value = request.joined(name)?;
    let normal = match name {
        // Weighted lists in which neither case, spaces nor order mean anything.
        "accept-charset" | "accept-encoding" | "accept-language" => {
            let mut compact = value.to_ascii_lowercase();
            compact.retain(|byte| !byte.is_ascii_whitespace());
            let mut members: Vec<&[u8]> = split(&compact, b',').collect();
            members.sort_unstable();
            members.join(&b',')
        }
        // Not lists: a space after a comma is part of the value.
        "authorization" | "cookie" | "referer" | "user-agent" => value.into_owned(),
        _ => split(&value, b',').collect::<Vec<_>>().join(&b','),
    };
    Some(normal.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn same_variant(name: &str, first: &[&str], second: &[&str]) -> bool {
        let request = |lines: &[&str]| lines.iter().map(|line| (name, line)).collect::<Headers>();
        let response = Headers::from([("vary", &name.to_uppercase() as &str)]);
        Selector::new(&request(first), &response)
            .unwrap()
            .matches(&request(second))
    }

    #[test]
    fn spelling_does_not_make_a_variant() {
        assert!(same_variant("foo", &["1, 2"], &["1", "2"]));
        assert!(same_variant("foo", &["1,2"], &[" 1 , 2"]));
        assert!(same_variant("accept-encoding", &["gzip, br"], &["BR,gzip"]));
        assert!(same_variant("foo", &[], &[]));
    }

    #[test]
    fn meaning_does() {
        assert!(!same_variant("foo", &["1, 2"], &["2, 1"]));
        assert!(!same_variant("foo", &["a"], &["A"]));
        assert!(!same_variant("foo", &[""], &[]));
        assert!(!same_variant("foo", &["\"a, b\""], &["\"a,b\""]));
        assert!(!same_variant("cookie", &["id=a, b"], &["id=a,b"]));
        assert!(!same_variant("accept-encoding", &["gzip"], &["gzip;q=0"]));
    }

    #[test]
    fn a_star_anywhere_matches_nothing() {
        for vary in ["*", "foo, *", ", *", "foo bar"] {
            let selector = Selector::new(&Headers::new(), &Headers::from([("vary", vary)]));
            assert_eq!(selector, Err(Reason::VaryStar), "{vary}");
        }
    }
}
