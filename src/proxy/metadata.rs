//! What other filters leave in a request's dynamic metadata: its user, and its subset of endpoints.
//!
//! `jwt_authn` removes the token that it has verified, so this may be the only sign of a user.

use std::collections::BTreeMap;

use prost::Message;
use prost_types::Struct;

use crate::http::credentials::conceal;

/// `ext_authz` adds this to whatever its service returns. It says nothing of the user.
const DURATION: &str = "ext_authz_duration";
const LOAD_BALANCER: &str = "envoy.lb";
/// This chooses among equal endpoints.
const HASH_KEY: &str = "hash_key";

/// `envoy.config.core.v3.Metadata`, with each filter's part still encoded.
#[derive(Message)]
struct Metadata {
    #[prost(btree_map = "string, bytes", tag = "1")]
    filter_metadata: BTreeMap<String, Vec<u8>>,
    #[prost(btree_map = "string, bytes", tag = "2")]
    typed_filter_metadata: BTreeMap<String, Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authentication {
    /// The namespace of the first filter that left some, such as `envoy.filters.http.jwt_authn`.
    pub filter: String,
    /// All that such filters left. Equal metadata gives equal bytes, in whatever order Envoy wrote it.
    pub claims: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Findings {
    pub authentication: Option<Authentication>,
    /// A digest of what tells the load balancer which of a cluster's endpoints may answer.
    pub subset: Option<String>,
}

/// What cannot be read counts as a user's, since it cannot be shown not to be.
pub fn authentication(metadata: &[u8]) -> Option<Authentication> {
    read(metadata).authentication
}

pub(crate) fn read(metadata: &[u8]) -> Findings {
    if metadata.is_empty() {
        return Findings::default();
    }
    decode(metadata)
}

#[inline(never)]
fn decode(encoded: &[u8]) -> Findings {
    let Ok(metadata) = Metadata::decode(encoded) else {
        return Findings {
            authentication: Some(Authentication {
                filter: "unreadable metadata".into(),
                claims: encoded.to_vec(),
            }),
            subset: None,
        };
    };
    Findings {
        subset: subset_in(&metadata),
        authentication: authentication_in(metadata),
    }
}

fn authentication_in(mut metadata: Metadata) -> Option<Authentication> {
    let authenticates = |namespace: &str| namespace.contains("auth") || namespace.contains("jwt");
    metadata
        .typed_filter_metadata
        .retain(|namespace, _| authenticates(namespace));
    metadata.filter_metadata.retain(|namespace, part| {
        if !authenticates(namespace) {
            return false;
        }
        if let Ok(mut fields) = Struct::decode(part.as_slice()) {
            fields.fields.remove(DURATION);
            *part = fields.encode_to_vec();
        }
        !part.is_empty()
    });
    let mut namespaces = metadata
        .filter_metadata
        .keys()
        .chain(metadata.typed_filter_metadata.keys());
    Some(Authentication {
        filter: namespaces.next()?.clone(),
        claims: metadata.encode_to_vec(),
    })
}

fn subset_in(metadata: &Metadata) -> Option<String> {
    let mut part = Struct::decode(metadata.filter_metadata.get(LOAD_BALANCER)?.as_slice()).ok()?;
    part.fields.remove(HASH_KEY);
    (!part.fields.is_empty()).then(|| conceal(&part.encode_to_vec()))
}

/// Metadata in which one filter has left these strings, in this order.
#[cfg(test)]
pub(crate) fn left_by(filter: &str, fields: &[(&str, &str)]) -> Vec<u8> {
    let encode = |&(name, value): &(&str, &str)| {
        let fields = BTreeMap::from([(name.to_owned(), value.into())]);
        Struct { fields }.encode_to_vec()
    };
    let metadata = Metadata {
        filter_metadata: BTreeMap::from([(
            filter.to_owned(),
            fields.iter().flat_map(encode).collect(),
        )]),
        ..Metadata::default()
    };
    metadata.encode_to_vec()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const JWT: &str = "envoy.filters.http.jwt_authn";

    #[test]
    fn only_an_authentication_filters_word_on_the_user_counts() {
        for (filter, field, counts) in [
            (JWT, "payload", true),
            ("envoy.filters.http.ext_authz", "user", true),
            ("envoy.filters.http.ext_authz", DURATION, false),
            ("envoy.filters.http.rbac", "shadow_engine_result", false),
        ] {
            let found = authentication(&left_by(filter, &[(field, "1")]));
            assert_eq!(
                found.map(|found| found.filter),
                counts.then(|| filter.to_owned())
            );
        }
        assert!(authentication(b"\xff").is_some());
    }

    #[test]
    fn a_subset_is_what_the_load_balancer_is_told_in_any_order() {
        let of = |fields: &[(&str, &str)]| read(&left_by(LOAD_BALANCER, fields)).subset;
        assert!(of(&[("org", "a")]).is_some());
        assert_ne!(of(&[("org", "a")]), of(&[("org", "b")]));
        assert_eq!(
            of(&[("org", "a"), ("v", "2")]),
            of(&[("v", "2"), (HASH_KEY, "7"), ("org", "a")])
        );
        assert_eq!(of(&[(HASH_KEY, "7")]), None);
        assert_eq!(read(&left_by(JWT, &[("org", "a")])).subset, None);
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn claims_tell_users_apart_and_nothing_else(a in ".{0,9}", b in ".{0,9}", took in "[0-9]{1,3}") {
            let first = left_by(JWT, &[("iss", "x"), ("sub", &a)]);
            let second = [left_by("other", &[("n", &took)]), left_by(JWT, &[("sub", &b), (DURATION, &took), ("iss", "x")])];
            prop_assert_eq!(authentication(&first) == authentication(&second.concat()), a == b);
        }
    }
}
