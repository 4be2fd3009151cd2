//! Tags on responses (RFC 9875 and Surrogate-Key), and what a write invalidates.

use sfv::{List, ListEntry, Parser};

use super::{Headers, Scope, Url};

/// The most tags that a stored response may have.
pub const MAX_TAGS: usize = 128;

/// A response's Cache-Groups and Surrogate-Keys, sorted and without repeats.
pub fn of(response: &Headers) -> Vec<String> {
    let mut tags = groups(response, "cache-groups");
    for line in response.lines("surrogate-key") {
        tags.extend(
            String::from_utf8_lossy(line)
                .split_ascii_whitespace()
                .map(str::to_owned),
        );
    }
    tags.sort_unstable();
    tags.dedup();
    tags
}

/// Whether a method leaves resources as they are (RFC 9110 section 9.2.1).
pub fn is_safe(method: &[u8]) -> bool {
    matches!(method, b"GET" | b"HEAD" | b"OPTIONS" | b"TRACE")
}

/// What the response to an unsafe request for `url` invalidates (RFC 9111 section 4.4, RFC 9875
/// section 3). Nothing on another host is ever included.
pub fn invalidated_by(scheme: &str, url: &Url, response: &Headers) -> Vec<Scope> {
    let mut scopes = Vec::new();
    if response.status().is_some_and(|status| status < 400) {
        scopes.push(Scope::Url(url.clone()));
        let named = ["location", "content-location"]
            .into_iter()
            .filter_map(|name| url.resolve_on_same_host(scheme, response.text(name)?));
        scopes.extend(named.filter(|named| named != url).map(Scope::Url));
        scopes.dedup();
    }
    let groups = groups(response, "cache-group-invalidation");
    if groups.len() > MAX_TAGS {
        scopes.push(Scope::Host(url.host.clone()));
    } else {
        let host = Some(url.host.clone());
        scopes.extend(groups.into_iter().map(|tag| Scope::Tag {
            tag,
            host: host.clone(),
        }));
    }
    scopes
}

/// The strings of a structured-field list; an invalid list has none.
fn groups(headers: &Headers, name: &str) -> Vec<String> {
    let list = headers
        .joined(name)
        .and_then(|value| Parser::new(&*value).parse::<List>().ok());
    list.iter()
        .flatten()
        .filter_map(|member| match member {
            ListEntry::Item(item) => Some(item.bare_item.as_string()?.as_str().to_owned()),
            ListEntry::InnerList(_) => None,
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_and_surrogate_keys_are_one_set() {
        let fields = [
            ("cache-groups", "\"b\", token, \"a, c\";x=1"),
            ("surrogate-key", " b  d"),
        ];
        assert_eq!(of(&Headers::from(fields)), ["a, c", "b", "d"]);
    }

    #[test]
    fn a_write_invalidates_only_on_its_own_host() {
        let url = Url::new("http", "a", "/items");
        let response = |status| {
            Headers::from([
                (":status", status),
                ("location", "/items/1"),
                ("content-location", "http://other/items/1"),
            ])
        };
        let expected = [
            Scope::Url(url.clone()),
            Scope::Url(Url::new("http", "a", "/items/1")),
        ];
        assert_eq!(invalidated_by("http", &url, &response("201")), expected);
        assert_eq!(invalidated_by("http", &url, &response("500")), []);
    }
}
