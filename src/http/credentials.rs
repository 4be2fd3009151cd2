//! Which request fields name a user or hold a secret, and how their values are kept out of the store.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};

use crate::config::Pattern;

/// Starts a value that [`conceal`] has made.
pub const CONCEALED: &str = "sha256:";

/// Stands for a header that names a user and is set after the cache has seen the request.
pub const SET_LATER: &str = ":set-later";

/// What gives a field's name away. A false alarm only costs hits.
struct Signs {
    parts: &'static [&'static str],
    /// These are too short to tell anything inside another word.
    words: &'static [&'static str],
}

const OF_A_USER: Signs = Signs {
    parts: &[
        "claim",
        "client-cert",
        "consumer",
        "email",
        "identity",
        "logged-in",
        "login",
        "principal",
        "ssl-client",
        "subject",
        "user",
    ],
    words: &["role", "roles", "sub", "uid", "upn"],
};
const OF_A_SECRET: Signs = Signs {
    parts: &[
        "accesskey",
        "apikey",
        "auth",
        "bearer",
        "client-id",
        "credential",
        "jwt",
        "nonce",
        "oidc",
        "passw",
        "saml",
        "secret",
        "session",
        "signature",
        "token",
    ],
    words: &["key", "sid", "sso"],
};

/// Whether a lower-case header name is a credential's, by its look or by being among `listed`.
#[inline]
pub fn is_credential(name: &[u8], listed: &[String]) -> bool {
    !name.starts_with(b":") && (is_listed(name, listed) || (!is_common(name) && looks_secret(name)))
}

/// The same for a field that Envoy sets. A secret there is usually the proxy's own, and so does not count.
pub fn names_a_user(name: &[u8], listed: &[String]) -> bool {
    !name.starts_with(b":")
        && (is_listed(name, listed) || (!is_common(name) && shows(name, &[OF_A_USER])))
}

fn is_listed(name: &[u8], listed: &[String]) -> bool {
    listed
        .iter()
        .any(|pattern| Pattern::text_matches(pattern, &String::from_utf8_lossy(name)))
}

/// Whether a header may hold a secret: it is a credential, or has cookies.
pub fn is_personal(name: &[u8], listed: &[String]) -> bool {
    name == b"cookie" || is_credential(name, listed)
}

/// What browsers, package managers and Envoy send for everyone. Most would not look secret either, and
/// are here to spare each request the search.
#[inline]
fn is_common(name: &[u8]) -> bool {
    matches!(
        name,
        b"accept"
            | b"accept-encoding"
            | b"accept-language"
            | b"cache-control"
            | b"cookie"
            | b"npm-auth-type"
            | b"npm-session"
            | b"priority"
            | b"referer"
            | b"traceparent"
            | b"upgrade-insecure-requests"
            | b"x-envoy-external-address"
            | b"x-envoy-internal"
            | b"x-forwarded-for"
            | b"x-forwarded-proto"
            | b"x-playback-session-id"
            | b"x-request-id"
    ) || name.ends_with(b"user-agent")
        || name.starts_with(b"sec-fetch-")
        || name.starts_with(b"sec-ch-")
}

/// Whether a header's or a cookie's name says that its value names a user or is a secret.
pub fn looks_secret(name: &[u8]) -> bool {
    shows(name, &[OF_A_USER, OF_A_SECRET])
}

#[inline(never)]
fn shows(name: &[u8], signs: &[Signs]) -> bool {
    let name = String::from_utf8_lossy(name)
        .to_ascii_lowercase()
        .replace(['_', '.'], "-");
    signs.iter().any(|signs| {
        signs.parts.iter().any(|part| name.contains(part))
            || name.split('-').any(|word| signs.words.contains(&word))
    })
}

/// Stands for a secret wherever two must be told apart.
pub fn conceal(secret: &[u8]) -> String {
    format!(
        "{CONCEALED}{}",
        BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(secret))
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_known_by_their_names() {
        for name in [
            "authorization",
            "proxy-authorization",
            "x-api-key",
            "x_api_key",
            "apikey",
            "ocp-apim-subscription-key",
            "private-token",
            "x-amz-security-token",
            "x-forwarded-user",
            "remote-user",
            "x-auth-request-email",
            "x-goog-iap-jwt-assertion",
            "x-amzn-oidc-data",
            "x-ms-client-principal-name",
            "x-forwarded-client-cert",
            "x-consumer-id",
            "x-client-id",
            "x-session-id",
            "x-sub",
            "x-wp-nonce",
        ] {
            assert!(is_credential(name.as_bytes(), &[]), "{name}");
        }
    }

    #[test]
    fn what_everyone_sends_is_none_unless_it_is_listed() {
        for name in [
            "user-agent",
            "x-amz-user-agent",
            "sec-fetch-user",
            "x-playback-session-id",
            "x-b3-traceid",
            "x-envoy-peer-metadata-id",
            "x-subscription-plan",
            "x-keyboard",
        ] {
            assert!(!is_credential(name.as_bytes(), &[]), "{name}");
            assert!(is_credential(name.as_bytes(), &["*-*".into()]), "{name}");
        }
        assert!(!is_credential(b":authority", &["*".into()]));
    }
}
