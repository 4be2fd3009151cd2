//! Finding cookies by name (RFC 6265 section 4.2).
//!
//! Origins differ on where a cookie ends and on how its name may be spelt. A cookie that an origin
//! sees and a rule misses would share one user's response, so whatever could be read as it counts.

use super::fields::split_once;
use super::{Headers, percent_decode};
use crate::config::Pattern;

/// Each `name=value` of the request, as sent.
pub fn all(request: &Headers) -> impl Iterator<Item = &[u8]> {
    request
        .lines("cookie")
        .flat_map(|line| line.split(|&byte| byte == b';'))
        .map(<[u8]>::trim_ascii)
}

/// Whether an origin could take `cookie` for one whose name matches `pattern`, in any case.
pub fn may_be_named(cookie: &[u8], pattern: &str) -> bool {
    let pattern = pattern.to_ascii_lowercase();
    let later_starts = cookie.split(|byte| b" \t,\"".contains(byte));
    std::iter::once(cookie).chain(later_starts).any(|start| {
        let name = split_once(start, b'=').map_or(start, |(name, _)| name);
        let name = percent_decode(&String::from_utf8_lossy(name));
        let name = String::from_utf8_lossy(&name).to_ascii_lowercase();
        // PHP reads these three as underscores.
        Pattern::text_matches(&pattern, &name)
            || Pattern::text_matches(&pattern, &name.replace(['.', ' ', '['], "_"))
    })
}

pub fn value(cookie: &[u8]) -> &[u8] {
    split_once(cookie, b'=').map_or(&[], |(_, value)| value.trim_ascii())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_spelling_that_an_origin_accepts_is_found() {
        for (cookie, is_found) in [
            ("logged_in_7=a", true),
            ("Logged_In_7", true),
            ("logged%5Fin_7=a", true),
            ("logged.in 7=a", true),
            ("theme=dark, logged_in_7=a", true),
            ("not_logged_in_7=a", false),
            ("next=logged_in_7", false),
        ] {
            assert_eq!(
                may_be_named(cookie.as_bytes(), "LOGGED_in_*"),
                is_found,
                "{cookie}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_cookie_is_found_among_any_others(before in "([ -~]{0,12}; ?){0,3}", name in "[a-z_.]{1,9}", after in "(;[ -~]{0,12})?") {
            let request = Headers::from([("cookie", format!("{before}{name}=1{after}").as_str())]);
            prop_assert!(all(&request).any(|cookie| may_be_named(cookie, &name) && value(cookie) == b"1"));
        }
    }
}
