//! What a client received, and expectations about it. Each one fails the test with the whole response.

use std::fmt;

use super::Headers;
use super::message::preview;

#[derive(Clone, Default)]
pub struct Response {
    /// The method and target that this answers.
    pub asked: String,
    pub interim: Vec<(u16, Headers)>,
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
    pub trailers: Headers,
}

impl Response {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// A parameter of the last `Cache-Status` member, which is the nearest cache's: "" for a flag such as `hit`.
    pub fn cache_status(&self, parameter: &str) -> Option<String> {
        let field = self.headers.get("cache-status")?;
        field
            .rsplit(',')
            .next()?
            .split(';')
            .skip(1)
            .find_map(|pair| {
                let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
                (name.trim() == parameter).then(|| value.trim_matches('"').to_owned())
            })
    }

    pub fn hit(&self) -> bool {
        self.cache_status("hit").is_some()
    }

    #[track_caller]
    pub fn age(&self) -> u64 {
        let age = self.headers.get("age").and_then(|age| age.parse().ok());
        self.check(age.is_some(), "one valid Age");
        age.unwrap()
    }

    #[track_caller]
    pub fn check(&self, holds: bool, expected: &str) -> &Self {
        assert!(holds, "expected {expected}, but {self:?}");
        self
    }

    #[track_caller]
    pub fn has_status(&self, status: u16) -> &Self {
        self.check(self.status == status, &format!("status {status}"))
    }

    #[track_caller]
    pub fn has_body(&self, body: impl AsRef<[u8]>) -> &Self {
        self.check(
            self.body == body.as_ref(),
            &format!("the body `{}`", preview(body.as_ref())),
        )
    }

    /// The field's lines, joined by ", ", are exactly `value`.
    #[track_caller]
    pub fn has_header(&self, name: &str, value: &str) -> &Self {
        self.check(
            self.headers.get(name).as_deref() == Some(value),
            &format!("`{name}: {value}`"),
        )
    }

    #[track_caller]
    pub fn lacks_header(&self, name: &str) -> &Self {
        self.check(!self.headers.has(name), &format!("no `{name}`"))
    }

    #[track_caller]
    pub fn has_cache_status(&self, parameter: &str, value: &str) -> &Self {
        let holds = self.cache_status(parameter).as_deref() == Some(value);
        self.check(holds, &format!("`{parameter}={value}` in Cache-Status"))
    }

    /// The reason that `Cache-Status` gives.
    #[track_caller]
    pub fn because(&self, reason: &str) -> &Self {
        self.has_cache_status("detail", reason)
    }

    #[track_caller]
    pub fn is_hit(&self) -> &Self {
        self.check(self.hit(), "a hit")
    }

    /// The cache forwarded the request, for any reason.
    #[track_caller]
    pub fn is_miss(&self) -> &Self {
        self.check(
            self.cache_status("fwd").is_some() && !self.hit(),
            "a forwarded request",
        )
    }

    #[track_caller]
    pub fn is_stored(&self) -> &Self {
        self.is_miss()
            .check(self.cache_status("stored").is_some(), "`stored`")
    }

    /// The cache forwarded the request, kept nothing and named its reason.
    #[track_caller]
    pub fn is_not_stored(&self) -> &Self {
        let explained =
            self.cache_status("stored").is_none() && self.cache_status("detail").is_some();
        self.is_miss()
            .check(explained, "a `detail` and no `stored`")
    }

    #[track_caller]
    pub fn is_bypass(&self) -> &Self {
        self.has_cache_status("fwd", "bypass").is_not_stored()
    }

    /// The cache asked the origin, which answered 304.
    #[track_caller]
    pub fn is_revalidated(&self) -> &Self {
        self.is_miss().has_cache_status("fwd-status", "304")
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{} got {}{:?}\n\n  {}",
            self.asked,
            self.status,
            self.headers,
            preview(&self.body)
        )
    }
}
