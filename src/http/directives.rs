//! Cache directives: Cache-Control (RFC 9111 section 5.2, RFC 5861) and CDN-Cache-Control
//! (RFC 9213).

use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::Headers;
use super::fields::{decimal, split, split_once, unquoted};
use crate::time::{Millis, SECOND};

/// What a number of seconds too large to hold stands for (RFC 9111 section 1.2.2).
const FOREVER: Millis = (1 << 31) * SECOND;

/// A number of seconds, as in `max-age` and Age.
pub fn delta_seconds(digits: &[u8]) -> Option<Millis> {
    Some(decimal(digits)?.saturating_mul(SECOND).min(FOREVER))
}

/// What a client asks of caches (RFC 9111 section 5.2.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestDirectives {
    pub max_age: Option<Millis>,
    pub max_stale: Option<Millis>,
    pub min_fresh: Option<Millis>,
    pub stale_if_error: Option<Millis>,
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
}

impl RequestDirectives {
    /// Pragma is not read: RFC 9111 section 5.4 deprecates it.
    pub fn of(request: &Headers) -> Self {
        let mut found = Self::default();
        for (name, argument) in directives(request) {
            let seconds = argument.and_then(delta_seconds);
            match name.as_slice() {
                b"max-age" => found.max_age = found.max_age.or(seconds),
                b"max-stale" if argument.is_none() => found.max_stale = Some(FOREVER),
                b"max-stale" => found.max_stale = found.max_stale.or(seconds),
                b"min-fresh" => found.min_fresh = found.min_fresh.or(seconds),
                b"stale-if-error" => found.stale_if_error = found.stale_if_error.or(seconds),
                b"no-cache" => found.no_cache = true,
                b"no-store" => found.no_store = true,
                b"only-if-cached" => found.only_if_cached = true,
                _ => {}
            }
        }
        found
    }

    /// Whether no stored response will do without validation, however new.
    pub fn insists_on_origin(&self) -> bool {
        self.no_cache || self.max_age == Some(0)
    }

    /// Without the directives by which a client forces a trip to the origin.
    pub fn without_reload(self) -> Self {
        Self {
            max_age: None,
            min_fresh: None,
            no_cache: false,
            ..self
        }
    }
}

/// What an origin tells a shared cache (RFC 9111 section 5.2.2).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ResponseDirectives {
    pub max_age: Option<Millis>,
    pub s_maxage: Option<Millis>,
    pub stale_while_revalidate: Option<Millis>,
    pub stale_if_error: Option<Millis>,
    pub no_cache: bool,
    pub no_store: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    /// The fields that a qualified `private` or `no-cache` keeps out of the stored copy.
    pub withheld: Vec<Vec<u8>>,
    /// These came from CDN-Cache-Control, which also sets Expires aside.
    pub targeted: bool,
}

impl ResponseDirectives {
    pub fn of(response: &Headers) -> Self {
        Self::targeted(response).unwrap_or_else(|| {
            let mut found = Self::default();
            for (name, argument) in directives(response) {
                found.add(&name, argument);
            }
            found
        })
    }

    /// RFC 9213 section 2.1: an empty or invalid field is ignored.
    fn targeted(response: &Headers) -> Option<Self> {
        let value = response.joined("cdn-cache-control")?;
        let dictionary: Dictionary = Parser::new(value.as_ref()).parse().ok()?;
        let mut found = Self {
            targeted: true,
            ..Self::default()
        };
        for (name, entry) in &dictionary {
            let name = name.as_str().as_bytes();
            let ListEntry::Item(item) = entry else {
                continue;
            };
            match &item.bare_item {
                BareItem::Integer(n) => found.add(name, Some(n.to_string().as_bytes())),
                _ if found.seconds_of(name).is_some() => return None,
                BareItem::Boolean(true) => found.add(name, None),
                BareItem::String(fields) => found.add(name, Some(fields.as_str().as_bytes())),
                BareItem::Token(field) => found.add(name, Some(field.as_str().as_bytes())),
                _ => {}
            }
        }
        (!dictionary.is_empty()).then_some(found)
    }

    fn add(&mut self, name: &[u8], argument: Option<&[u8]>) {
        if let Some(seconds) = self.seconds_of(name) {
            // RFC 9111 section 4.2.1: the first counts, and an invalid one means stale.
            seconds.get_or_insert(argument.and_then(delta_seconds).unwrap_or(0));
            return;
        }
        match name {
            b"no-cache" => self.no_cache |= !self.withhold(argument),
            b"private" => self.private |= !self.withhold(argument),
            b"no-store" => self.no_store = true,
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            _ => {}
        }
    }

    fn seconds_of(&mut self, name: &[u8]) -> Option<&mut Option<Millis>> {
        match name {
            b"max-age" => Some(&mut self.max_age),
            b"s-maxage" => Some(&mut self.s_maxage),
            b"stale-while-revalidate" => Some(&mut self.stale_while_revalidate),
            b"stale-if-error" => Some(&mut self.stale_if_error),
            _ => None,
        }
    }

    /// Notes the fields that a directive names. Without a proper list it covers the whole response.
    fn withhold(&mut self, argument: Option<&[u8]>) -> bool {
        let names = split(argument.unwrap_or_default(), b',');
        let names: Vec<Vec<u8>> = names.map(<[u8]>::to_ascii_lowercase).collect();
        let is_name = |name: &Vec<u8>| {
            name.first().is_some_and(u8::is_ascii_alphabetic)
                && name
                    .iter()
                    .all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(b))
                && name != b"true"
        };
        let proper = names.iter().all(is_name);
        if proper {
            self.withheld.extend(names);
        }
        proper
    }
}

/// Each Cache-Control directive's lower-case name and unquoted argument.
fn directives(headers: &Headers) -> impl Iterator<Item = (Vec<u8>, Option<&[u8]>)> {
    headers
        .list("cache-control")
        .map(|directive| match split_once(directive, b'=') {
            Some((name, argument)) => (name.to_ascii_lowercase(), Some(unquoted(argument))),
            None => (directive.to_ascii_lowercase(), None),
        })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parsed(value: &str) -> ResponseDirectives {
        ResponseDirectives::of(&Headers::from([("cache-control", value)]))
    }

    #[test]
    fn lifetimes_follow_the_grammar() {
        for (value, seconds) in [
            ("Max-Age=60", Some(60)),
            ("max-age=\"60\"", Some(60)),
            ("max-age=0060", Some(60)),
            ("max-age=5, max-age=60", Some(5)),
            ("x=\"max-age=60, y\", max-age=1", Some(1)),
            ("max-age=99999999999999999999999", Some(1 << 31)),
            ("max-age=-60", Some(0)),
            ("max-age='60'", Some(0)),
            ("max-age", Some(0)),
            ("x-max-age=60", None),
        ] {
            assert_eq!(
                parsed(value).max_age,
                seconds.map(|s| s * SECOND),
                "{value}"
            );
        }
    }

    #[test]
    fn a_qualified_directive_covers_only_its_fields() {
        let found = parsed("private=\"Set-Cookie, X-User\", no-cache=x-id");
        assert!(!found.private && !found.no_cache);
        assert_eq!(found.withheld, [&b"set-cookie"[..], b"x-user", b"x-id"]);
    }

    #[test]
    fn a_malformed_qualifier_covers_the_whole_response() {
        for value in [
            "private=\"\"",
            "private=\"a, max-age=5",
            "private=1",
            "private=true",
        ] {
            assert!(parsed(value).private, "{value}");
        }
    }

    #[test]
    fn a_valid_targeted_field_replaces_cache_control() {
        let with = |targeted| {
            let fields = [
                ("cache-control", "no-store"),
                ("cdn-cache-control", targeted),
            ];
            ResponseDirectives::of(&Headers::from(fields))
        };
        assert_eq!(with("max-age=60, x").max_age, Some(60 * SECOND));
        assert!(!with("max-age=60").no_store);
        for ignored in ["", "max-age=60, &&", "max-age=\"60\"", "Max-Age=60"] {
            assert!(with(ignored).no_store, "{ignored}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn no_store_is_found_among_any_other_directives(
            before in "([a-z-]{1,9}(=[0-9]{1,30}|=\"[a-z, =]{0,9}\")?, ?){0,4}",
            name in "[nN][oO]-[sS]tor[eE]",
            after in "(,[ -~]{0,20})?",
        ) {
            let value = format!("{before}{name}{after}");
            prop_assert!(parsed(&value).no_store);
        }
    }
}
