//! The `Cache-Lease` request and response fields: RFC 9651 dictionaries.

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::FieldKey;
use crate::time::Millis;

/// The name of both fields.
pub const FIELD: &str = "cache-lease";
/// The most that `url` and `key` may take together.
pub(crate) const MAX_URL: usize = 2048;
const MAX_FIELD: usize = 2 * MAX_URL;
const MAX_INTEGER: u64 = 999_999_999_999_999;
const VERSION: u64 = 1;

/// Names a cache, an epoch or a request. Written as 16 hexadecimal digits.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(into = "String", try_from = "String")]
pub struct Id(pub u64);

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for Id {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let id = u64::from_str_radix(&text, 16).map(Self);
        id.ok()
            .filter(|id| id.to_string() == text)
            .ok_or("expected 16 hexadecimal digits")
    }
}

/// What a cache adds to a fetch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ask {
    /// Echoed by the answer, so that a grant replayed by a cache in between counts for nothing.
    pub id: Id,
    pub cache: Id,
    /// The cache's own name for the object. It comes back in notices; no one else interprets it.
    pub url: String,
    /// What else the cache needs to store a version that is sent to it. Just as opaque.
    pub key: String,
    pub terms: Terms,
}

/// How much a cache wants a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Terms {
    /// Not now: it only wants to know whether this origin grants any.
    Probe,
    /// If the object is expected to stay unchanged for this long, the time between its reads.
    IfStableFor(Millis),
}

impl Terms {
    pub const ALWAYS: Self = Self::IfStableFor(0);
}

impl Ask {
    /// The field's value, unless the URL is too long to be leased.
    pub fn to_field(&self, key: &FieldKey) -> Option<String> {
        self.fits().then(|| {
            let members = self.members();
            let mac = BASE64_STANDARD.encode(key.sign(members.as_bytes()).to_le_bytes());
            format!("{members}, mac=:{mac}:")
        })
    }

    /// Reads a field, if it is of this version and was signed with `key`.
    pub fn parse(field: &[u8], key: &FieldKey) -> Option<Self> {
        let members = Members::parse(field)?;
        let ask = Self {
            id: members.id("id")?,
            cache: members.id("cache")?,
            url: members.text("url")?,
            key: members.text("key")?,
            terms: members
                .number("gap")
                .map_or(Terms::Probe, Terms::IfStableFor),
        };
        let mac = u128::from_le_bytes(members.bytes("mac")?.try_into().ok()?);
        (ask.fits() && mac == key.sign(ask.members().as_bytes())).then_some(ask)
    }

    /// The `id` of a field that may not be signed, which is enough to decline it.
    pub(crate) fn id_in(field: &[u8]) -> Option<Id> {
        Members::parse(field)?.id("id")
    }

    fn fits(&self) -> bool {
        self.url.len() + self.key.len() <= MAX_URL
    }

    fn members(&self) -> String {
        let Self {
            id,
            cache,
            url,
            key,
            terms,
        } = self;
        let (url, key) = (BASE64_STANDARD.encode(url), BASE64_STANDARD.encode(key));
        let members =
            format!(r#"v={VERSION}, id="{id}", cache="{cache}", url=:{url}:, key=:{key}:"#);
        match terms {
            Terms::Probe => members,
            Terms::IfStableFor(gap) => format!("{members}, gap={}", gap.min(&MAX_INTEGER)),
        }
    }
}

/// What the origin side adds to the response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// A lease that counts for `length` from when the request was sent, and only in `epoch`.
    Granted {
        epoch: Id,
        length: Millis,
    },
    Declined,
}

impl Answer {
    /// The field's value in answer to the request `id`.
    pub fn to_field(self, id: Id) -> String {
        let declined = format!(r#"v={VERSION}, id="{id}""#);
        match self {
            Self::Declined => declined,
            Self::Granted { epoch, length } => {
                format!(
                    r#"{declined}, epoch="{epoch}", length={}"#,
                    length.min(MAX_INTEGER)
                )
            }
        }
    }

    /// Reads a field, if it is of this version and answers the request `id`.
    pub fn parse(field: &[u8], id: Id) -> Option<Self> {
        let members = Members::parse(field).filter(|members| members.id("id") == Some(id))?;
        Some(match (members.id("epoch"), members.number("length")) {
            (Some(epoch), Some(length)) => Self::Granted { epoch, length },
            _ => Self::Declined,
        })
    }

    /// Like [`Answer::to_field`], and names the service whose writes revoke a grant.
    pub(crate) fn to_field_of(self, service: Option<Id>, id: Id) -> String {
        match (self, service) {
            (Self::Granted { .. }, Some(service)) => {
                format!(r#"{}, service="{service}""#, self.to_field(id))
            }
            _ => self.to_field(id),
        }
    }

    /// The service that an answer's field names.
    pub(crate) fn service_in(field: &[u8]) -> Option<Id> {
        Members::parse(field)?.id("service")
    }

    /// The same answer, with a lease of at most this length.
    pub(crate) fn at_most(self, longest: Millis) -> Self {
        match self {
            Self::Granted { epoch, length } => Self::Granted {
                epoch,
                length: length.min(longest),
            },
            Self::Declined => self,
        }
    }
}

struct Members(Dictionary);

impl Members {
    fn parse(field: &[u8]) -> Option<Self> {
        if field.len() > MAX_FIELD {
            return None;
        }
        let members = Self(Parser::new(field).parse().ok()?);
        (members.number("v")? == VERSION).then_some(members)
    }

    fn get(&self, name: &str) -> Option<&BareItem> {
        match self.0.get(name)? {
            ListEntry::Item(item) => Some(&item.bare_item),
            ListEntry::InnerList(_) => None,
        }
    }

    fn number(&self, name: &str) -> Option<u64> {
        i64::from(self.get(name)?.as_integer()?).try_into().ok()
    }

    fn bytes(&self, name: &str) -> Option<&[u8]> {
        self.get(name)?.as_byte_sequence()
    }

    fn text(&self, name: &str) -> Option<String> {
        String::from_utf8(self.bytes(name)?.to_vec()).ok()
    }

    fn id(&self, name: &str) -> Option<Id> {
        self.get(name)?
            .as_string()?
            .as_str()
            .to_owned()
            .try_into()
            .ok()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn ask(url: &str, terms: Terms) -> Ask {
        Ask {
            id: Id(1),
            cache: Id(0xcafe),
            url: url.into(),
            key: String::new(),
            terms,
        }
    }

    #[test]
    fn a_field_signed_with_another_token_is_no_ask() {
        let field = ask("a/b", Terms::ALWAYS)
            .to_field(&FieldKey::new(None))
            .unwrap();
        assert_eq!(
            Ask::parse(field.as_bytes(), &FieldKey::new(Some("secret"))),
            None
        );
    }

    #[test]
    fn a_grant_for_another_request_or_version_is_no_answer() {
        let field = Answer::Granted {
            epoch: Id(7),
            length: 5,
        }
        .to_field(Id(1));
        assert_eq!(
            field,
            r#"v=1, id="0000000000000001", epoch="0000000000000007", length=5"#
        );
        assert_eq!(Answer::parse(field.as_bytes(), Id(2)), None);
        assert_eq!(
            Answer::parse(field.replace("v=1", "v=2").as_bytes(), Id(1)),
            None
        );
    }

    #[test]
    fn unknown_members_are_ignored() {
        let field = format!("later=(1 2), {}", Answer::Declined.to_field(Id(1)));
        assert_eq!(
            Answer::parse(field.as_bytes(), Id(1)),
            Some(Answer::Declined)
        );
    }

    #[test]
    fn the_longest_url_fits_and_a_longer_one_is_not_leased() {
        let key = FieldKey::new(None);
        let longest = ask(&"x".repeat(MAX_URL), Terms::ALWAYS);
        let field = longest.to_field(&key).unwrap();
        assert_eq!(Ask::parse(field.as_bytes(), &key), Some(longest));
        assert_eq!(
            ask(&"x".repeat(MAX_URL + 1), Terms::ALWAYS).to_field(&key),
            None
        );
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn an_ask_survives_the_wire_and_no_altered_byte_changes_it(
            url in ".{0,40}",
            gap in proptest::option::of(0..MAX_INTEGER),
            place: prop::sample::Index,
            byte: u8,
        ) {
            let key = FieldKey::new(Some("secret"));
            let ask = ask(&url, gap.map_or(Terms::Probe, Terms::IfStableFor));
            let mut field = ask.to_field(&key).unwrap().into_bytes();
            prop_assert_eq!(Ask::parse(&field, &key), Some(ask.clone()));
            *place.get_mut(&mut field) = byte;
            prop_assert!(Ask::parse(&field, &key).is_none_or(|altered| altered == ask));
        }

        #[test]
        fn an_answer_survives_the_wire(id: u64, epoch: u64, length in 0..MAX_INTEGER) {
            let answer = Answer::Granted { epoch: Id(epoch), length };
            prop_assert_eq!(Answer::parse(answer.to_field(Id(id)).as_bytes(), Id(id)), Some(answer));
        }
    }
}
