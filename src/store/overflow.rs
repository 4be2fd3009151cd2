//! What is remembered of bans for which the list has no room.
//!
//! Each leaves its number in a slot that a hash of its scope chooses. Scopes can share a slot, so an
//! object that leads to one is only doubted: it keeps its body, and is validated before its next use.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use crate::http::{Scope, Url};

/// Each kind has slots of its own, so that a flood of one kind says nothing about the others.
const SLOTS_PER_KIND: u64 = 2048;

#[derive(Clone, Copy)]
enum Kind {
    All,
    AnyTag,
    Tag,
    Host,
    /// Everything under one first path segment.
    Section,
    Url,
    /// Some URL under one first path segment. With the slots of `Url` full, this still spares the rest.
    SectionOfUrl,
}

/// The objects that are to be validated.
#[derive(Clone, Copy, Debug)]
pub enum Doubt<'a> {
    Within(&'a Scope),
    /// Those that have any tag.
    Tagged,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overflow {
    /// Nothing is known of the bans up to this one.
    pub since: u32,
    /// The latest ban in each slot.
    slots: BTreeMap<u16, u32>,
}

/// Secret, so that no client can aim a ban at another object's slot.
#[derive(Clone, Copy)]
pub struct SlotKey(pub [u8; 16]);

impl SlotKey {
    fn slot(self, kind: Kind, name: impl Hash) -> u16 {
        let mut hasher = SipHasher13::new_with_key(&self.0);
        name.hash(&mut hasher);
        (kind as u64 * SLOTS_PER_KIND + hasher.finish() % SLOTS_PER_KIND) as u16
    }
}

/// The host and the first segment of the path.
fn section(url: &Url) -> (&str, &str) {
    (&url.host, url.path().split('/').nth(1).unwrap_or_default())
}

impl Overflow {
    pub fn new(since: u32) -> Self {
        Self {
            since,
            slots: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, key: SlotKey, doubt: Doubt, number: u32) {
        let mut mark = |slot| {
            let latest = self.slots.entry(slot).or_default();
            *latest = number.max(*latest);
        };
        match doubt {
            Doubt::Tagged => mark(key.slot(Kind::AnyTag, ())),
            Doubt::Within(Scope::All) => mark(key.slot(Kind::All, ())),
            Doubt::Within(Scope::Tag { tag, .. }) => mark(key.slot(Kind::Tag, tag)),
            Doubt::Within(Scope::Host(host)) => mark(key.slot(Kind::Host, host)),
            Doubt::Within(Scope::Prefix(url)) if url.path().matches('/').count() > 1 => {
                mark(key.slot(Kind::Section, section(url)));
            }
            // A prefix that ends inside its first segment can cover any number of sections.
            Doubt::Within(Scope::Prefix(url)) => mark(key.slot(Kind::Host, &url.host)),
            Doubt::Within(Scope::Url(url)) => {
                mark(key.slot(Kind::Url, url));
                mark(key.slot(Kind::SectionOfUrl, section(url)));
            }
        }
    }

    /// Whether a ban after the one numbered `checked` may cover an object.
    pub fn may_cover(&self, key: SlotKey, checked: u32, url: &Url, tags: &[String]) -> bool {
        let is_marked = |slot| self.slots.get(&slot).is_some_and(|&ban| ban > checked);
        is_marked(key.slot(Kind::All, ()))
            || is_marked(key.slot(Kind::Host, &url.host))
            || is_marked(key.slot(Kind::Section, section(url)))
            || (is_marked(key.slot(Kind::SectionOfUrl, section(url)))
                && is_marked(key.slot(Kind::Url, url)))
            || (!tags.is_empty() && is_marked(key.slot(Kind::AnyTag, ())))
            || tags.iter().any(|tag| is_marked(key.slot(Kind::Tag, tag)))
    }

    /// The number of the latest ban here.
    pub fn latest(&self) -> u32 {
        self.slots.values().copied().max().unwrap_or(self.since)
    }

    /// Forgets the bans up to `number`, and says whether any are left.
    pub fn forget(&mut self, number: u32) -> bool {
        self.since = self.since.max(number);
        self.slots.retain(|_, ban| *ban > number);
        !self.slots.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const KEY: SlotKey = SlotKey([3; 16]);

    fn url() -> impl Strategy<Value = Url> {
        ("[ab]", "/[ab/?]{0,4}").prop_map(|(host, target)| Url::new("http", &host, &target))
    }

    fn scope() -> impl Strategy<Value = Scope> {
        prop_oneof![
            url().prop_map(Scope::Url),
            url().prop_map(Scope::Prefix),
            "[ab]".prop_map(Scope::Host),
            ("[xy]", proptest::option::of("[ab]")).prop_map(|(tag, host)| Scope::Tag { tag, host }),
            Just(Scope::All),
        ]
    }

    proptest! {
        #![proptest_config(crate::seeded(5000))]

        #[test]
        fn whatever_a_ban_covers_is_doubted_until_it_has_been_checked(scope in scope(), url in url(), tag in "[xy]") {
            let tags = [tag];
            let mut overflow = Overflow::new(0);
            overflow.add(KEY, Doubt::Within(&scope), 7);
            prop_assert!(overflow.may_cover(KEY, 6, &url, &tags) || !scope.covers(&url, &tags));
            prop_assert!(!overflow.may_cover(KEY, 7, &url, &tags));
        }
    }

    #[test]
    fn a_flood_of_urls_or_tags_spares_other_sections_and_untagged_objects() {
        let mut overflow = Overflow::new(0);
        for n in 1..50_000 {
            let url = Scope::Url(Url::new("http", "a", &format!("/api/{n}")));
            let tag = Scope::Tag {
                tag: n.to_string(),
                host: None,
            };
            overflow.add(KEY, Doubt::Within(&url), n);
            overflow.add(KEY, Doubt::Within(&tag), n);
        }
        assert!(overflow.slots.len() as u64 <= 2 * SLOTS_PER_KIND + 1);
        for (host, target, is_doubted) in [
            ("a", "/api/1", true),
            ("a", "/static/1", false),
            ("b", "/api/1", false),
        ] {
            let url = Url::new("http", host, target);
            assert_eq!(overflow.may_cover(KEY, 0, &url, &[]), is_doubted, "{url}");
        }
    }
}
