//! Choosing among the variants of a URL (RFC 9111 section 4.1).

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::credentials::{CONCEALED, conceal};
use super::fields::split;
use super::{Headers, Reason};

const MAX_FIELDS: usize = 32;

/// The request fields that a response's Vary names, with the normalised values they had.
///
/// A field whose value is secret has [`CONCEALED`] before its name, and a digest for its value.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Selector(Vec<(String, Option<ByteBuf>)>);

impl Selector {
    pub fn new(request: &Headers, response: &Headers) -> Result<Self, Reason> {
        Self::concealing(request, response, |_| false)
    }

    pub(crate) fn concealing(
        request: &Headers,
        response: &Headers,
        is_secret: impl Fn(&str) -> bool,
    ) -> Result<Self, Reason> {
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
        for name in names.iter_mut().filter(|name| is_secret(name)) {
            name.insert_str(0, CONCEALED);
        }
        Ok(Self::select(names, request))
    }

    /// Also tells variants apart by a field that Vary does not name.
    pub(crate) fn add(&mut self, name: &str, request: &Headers) {
        if !self.has(name) {
            self.0.push((name.to_owned(), normalised(request, name)));
        }
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.fields().any(|field| field == name)
    }

    /// The names of the request fields, concealed or not.
    pub(crate) fn fields(&self) -> impl Iterator<Item = &str> {
        self.names()
            .map(|name| name.strip_prefix(CONCEALED).unwrap_or(name))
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
    if let Some(field) = name.strip_prefix(CONCEALED) {
        // Never absent, or a release that knows no such names would match it with every request.
        let digest = normalised(request, field).map(|value| conceal(&value));
        return Some(digest.unwrap_or_default().into_bytes().into());
    }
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
    fn a_secret_selects_a_variant_without_being_kept() {
        let request = |value| Headers::from([("cookie", value)]);
        let response = Headers::from([("vary", "Cookie")]);
        let selector = Selector::concealing(&request("id=31337"), &response, |_| true).unwrap();
        assert!(selector.matches(&request("id=31337")));
        assert!(!selector.matches(&request("id=2")) && !selector.matches(&Headers::new()));
        let stored = postcard::to_allocvec(&selector).unwrap();
        assert!(!String::from_utf8_lossy(&stored).contains("31337"));
    }

    #[test]
    fn a_star_anywhere_matches_nothing() {
        for vary in ["*", "foo, *", ", *", "foo bar"] {
            let selector = Selector::new(&Headers::new(), &Headers::from([("vary", vary)]));
            assert_eq!(selector, Err(Reason::VaryStar), "{vary}");
        }
    }
}
