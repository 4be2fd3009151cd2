//! The Cache-Status field (RFC 9211).

use super::Reason;

/// Why a request went forward (RFC 9211 section 2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
}

impl Forward {
    fn token(self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Request => "request",
            Self::Stale => "stale",
        }
    }
}

/// This cache's member of the Cache-Status list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CacheStatus {
    pub hit: bool,
    pub forward: Option<Forward>,
    pub forward_status: Option<u16>,
    /// Seconds of freshness left; negative when stale.
    pub ttl: Option<i64>,
    pub stored: bool,
    pub collapsed: bool,
    pub key: Option<String>,
    pub detail: Option<Reason>,
    /// The name of the header or the metadata that `detail` is about.
    pub cause: Option<String>,
}

impl CacheStatus {
    pub fn hit() -> Self {
        Self {
            hit: true,
            ..Self::default()
        }
    }

    pub fn forwarded(why: Forward, detail: Option<Reason>) -> Self {
        Self {
            forward: Some(why),
            detail,
            ..Self::default()
        }
    }

    /// `cache_name` must be a token, as the settings ensure.
    pub fn render(&self, cache_name: &str) -> String {
        let mut out = String::with_capacity(cache_name.len() + 64);
        let mut digits = itoa::Buffer::new();
        out.push_str(cache_name);
        if self.hit {
            out.push_str("; hit");
        }
        if let Some(why) = self.forward {
            out.extend(["; fwd=", why.token()]);
        }
        if let Some(status) = self.forward_status {
            out.extend(["; fwd-status=", digits.format(status)]);
        }
        if self.stored {
            out.push_str("; stored");
        }
        if self.collapsed {
            out.push_str("; collapsed");
        }
        if let Some(ttl) = self.ttl {
            out.extend(["; ttl=", digits.format(ttl)]);
        }
        if let Some(key) = &self.key {
            out.push_str("; key=");
            push_string(&mut out, key);
        }
        if let Some(cause) = &self.cause {
            out.push_str("; cause=");
            push_string(&mut out, cause);
        }
        if let Some(reason) = self.detail {
            out.extend(["; detail=", reason.token()]);
        }
        out
    }
}

/// Writes a structured-field string, percent-encoding what one cannot hold.
fn push_string(out: &mut String, text: &str) {
    out.push('"');
    for byte in text.bytes() {
        match byte {
            b'"' | b'\\' => out.extend(['\\', char::from(byte)]),
            b' '..=b'~' => out.push(char::from(byte)),
            _ => out.push_str(&format!("%{byte:02X}")),
        }
    }
    out.push('"');
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_stored_miss_reads_as_in_the_rfc() {
        let status = CacheStatus {
            forward_status: Some(200),
            stored: true,
            ttl: Some(60),
            ..CacheStatus::forwarded(Forward::UriMiss, None)
        };
        assert_eq!(
            status.render("edge"),
            "edge; fwd=uri-miss; fwd-status=200; stored; ttl=60"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded(200))]

        #[test]
        fn any_key_stays_one_string(key in ".*") {
            let value = CacheStatus { key: Some(key), ..CacheStatus::hit() }.render("tenure");
            let item: sfv::Item = sfv::Parser::new(&value).parse().unwrap();
            prop_assert_eq!(item.params.len(), 2);
        }
    }
}
