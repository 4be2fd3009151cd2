//! `tenure explain`: requests a URL, and puts its Cache-Status into plain words.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use http::header::{AGE, CACHE_CONTROL, EXPIRES, LAST_MODIFIED, LOCATION, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use url::Url;

use crate::http::Reason;
use crate::http::credentials::SET_LATER;

/// Asks the filter to put the key in Cache-Status.
const DEBUG_HEADER: &str = "tenure-debug";
/// Well above the largest object that a cache holds in memory.
const MAX_BODY: usize = 1 << 30;

/// Request a URL and say whether it is stored, for how long, under which key, or why not
///
/// Unless the first request is a hit, a second one shows whether the response was kept. Redirects
/// are not followed. The exit status is 0 whenever there is an explanation, stored or not.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tenure explain http://127.0.0.1:8080/
  tenure explain http://127.0.0.1:8080/cart -H 'Host: shop.example.com' -H 'Cookie: lang=en'")]
pub struct Args {
    /// A URL that is served through the cache
    #[arg(value_parser = web_url)]
    url: Url,
    /// A request header, as NAME: VALUE; may be repeated
    #[arg(short = 'H', long = "header", value_name = "HEADER")]
    headers: Vec<String>,
    /// How long to wait for each response
    #[arg(long, value_name = "DURATION", default_value = "30s")]
    timeout: crate::config::Duration,
}

fn web_url(text: &str) -> anyhow::Result<Url> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    url.context("expected a URL that starts with http:// or https://")
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut headers = HeaderMap::new();
    headers.insert(DEBUG_HEADER, HeaderValue::from_static("1"));
    for (number, line) in (1..).zip(&args.headers) {
        // The line may hold a credential, so it is not repeated.
        let (name, value) =
            header(line).with_context(|| format!("header {number} is not NAME: VALUE"))?;
        headers.append(name, value);
    }
    let client = reqwest::Client::builder()
        .default_headers(headers)
        .user_agent(concat!("tenure/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .timeout(Duration::from_millis(args.timeout.0))
        .no_proxy()
        .build()?;
    let answers = tokio::runtime::Runtime::new()?.block_on(async {
        let mut answers = vec![ask(&client, &args.url).await?];
        if !answers[0].cache.flag("hit") {
            answers.push(ask(&client, &args.url).await?);
        }
        anyhow::Ok(answers)
    })?;
    for (label, text) in report(&answers) {
        // A server chose some of this text, and must not get to drive the terminal.
        writeln!(
            std::io::stdout(),
            "{label:<10}{}",
            text.replace(char::is_control, " ")
        )?;
    }
    Ok(())
}

fn header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    Some((name.trim().parse().ok()?, value.trim().parse().ok()?))
}

async fn ask(client: &reqwest::Client, url: &Url) -> anyhow::Result<Answer> {
    let sent = client
        .get(url.clone())
        .send()
        .await
        .map_err(reqwest::Error::without_url);
    let mut response =
        sent.with_context(|| format!("no answer from {}", url.origin().ascii_serialization()))?;
    let answer = Answer::new(response.status(), response.headers().clone())?;
    // A response is stored only once it is whole. Others, such as event streams, may never end.
    let mut length = 0;
    while answer.cache.flag("stored") && length < MAX_BODY {
        match response.chunk().await.map_err(reqwest::Error::without_url) {
            Ok(Some(chunk)) => length += chunk.len(),
            Ok(None) => break,
            Err(error) => {
                return Err(error).context("the body did not arrive whole, so it is not stored");
            }
        }
    }
    Ok(answer)
}

struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    cache: Member,
}

impl Answer {
    fn new(status: StatusCode, headers: HeaderMap) -> anyhow::Result<Self> {
        let Some(field) = field(&headers, "cache-status") else {
            bail!(
                "the response ({status}) has no Cache-Status, so Tenure did not handle it. Either the filter is not \
                 on this listener, or it failed to load (see Envoy's log), or an earlier filter answered."
            );
        };
        let list: sfv::List = sfv::Parser::new(&field)
            .parse()
            .context("cannot read the response's Cache-Status")?;
        let mut members: Vec<_> = list
            .into_iter()
            .filter_map(|entry| match entry {
                sfv::ListEntry::Item(item) => Some(Member(item)),
                sfv::ListEntry::InnerList(_) => None,
            })
            .collect();
        ensure!(!members.is_empty(), "the response's Cache-Status is empty");
        // The last member is the cache nearest to us, which may be a CDN; Tenure's has the key.
        let ours = members
            .iter()
            .rposition(|member| member.text("key").is_some());
        let cache = members.swap_remove(ours.unwrap_or(members.len() - 1));
        Ok(Self {
            status,
            headers,
            cache,
        })
    }

    fn field(&self, name: impl AsRef<str>) -> Option<String> {
        field(&self.headers, name.as_ref())
    }

    /// Whether the cache held the response when this request came.
    fn was_held(&self) -> bool {
        self.cache.flag("hit") || self.cache.number("fwd-status") == Some(304)
    }

    fn story(&self) -> String {
        let why = match self.cache.text("fwd") {
            _ if self.cache.flag("hit") => return format!("{}, from the cache.", self.status),
            _ if self.was_held() => {
                return format!(
                    "{}, from the cache once the origin confirmed it.",
                    self.status
                );
            }
            Some("uri-miss") => ": nothing was stored for this URL",
            Some("vary-miss") => ": what was stored is for other request headers",
            Some("stale") => ": what was stored could not be used as it was",
            Some("request") => ": the request refused what was stored",
            Some("bypass" | "method") => ": the cache stood aside",
            _ => "",
        };
        format!("{}, from the origin{why}.", self.status)
    }

    /// Where the lifetime comes from, short of a rule's `ttl`.
    fn lifetime_source(&self) -> Option<String> {
        let names = [
            "cdn-cache-control",
            CACHE_CONTROL.as_str(),
            EXPIRES.as_str(),
            LAST_MODIFIED.as_str(),
        ];
        let present = names
            .iter()
            .filter_map(|name| Some(format!("{name}: {}", self.field(name)?)));
        Some(present.collect::<Vec<_>>().join("; ")).filter(|text| !text.is_empty())
    }
}

fn field(headers: &HeaderMap, name: &str) -> Option<String> {
    let lines: Vec<_> = headers
        .get_all(name)
        .iter()
        .map(|line| String::from_utf8_lossy(line.as_bytes()))
        .collect();
    (!lines.is_empty()).then(|| lines.join(", "))
}

/// One cache's entry in Cache-Status (RFC 9211).
struct Member(sfv::Item);

impl Member {
    fn name(&self) -> &str {
        as_text(&self.0.bare_item).unwrap_or_default()
    }

    fn flag(&self, name: &str) -> bool {
        self.0.params.get(name).and_then(|value| value.as_boolean()) == Some(true)
    }

    fn number(&self, name: &str) -> Option<i64> {
        Some(self.0.params.get(name)?.as_integer()?.into())
    }

    fn text(&self, name: &str) -> Option<&str> {
        as_text(self.0.params.get(name)?)
    }

    /// The name of what made the request a user's, or the response impossible to key.
    fn cause(&self) -> Option<String> {
        let name = self.text("cause")?;
        Some(match Reason::from_token(self.text("detail")?) {
            Some(Reason::VaryRewritten) => format!(
                "The header `{name}`, which Vary names, is set after Tenure has seen the request."
            ),
            _ if name == SET_LATER => {
                "A header that names the user, which the route or a filter after Tenure sets."
                    .into()
            }
            _ if name.contains(['.', ' ']) => format!(
                "The metadata `{name}`, which an authentication filter left on the request."
            ),
            _ => format!(
                "The request header `{name}`, as the client sent it or a filter before Tenure set it."
            ),
        })
    }

    fn reason(&self) -> Option<String> {
        let detail = self.text("detail")?;
        Some(match Reason::from_token(detail).map(Reason::meaning) {
            // A meaning quotes the settings that bear on it.
            Some(meaning) if meaning.contains('`') => format!("{meaning} ({detail})"),
            Some(meaning) => format!("{meaning} ({detail}) No setting changes that."),
            None => format!("The cache gives the reason `{detail}`."),
        })
    }
}

fn as_text(item: &sfv::BareItem) -> Option<&str> {
    item.as_token()
        .map(|token| token.as_str())
        .or(item.as_string().map(|text| text.as_str()))
}

/// The labelled lines that explain one or two answers to the same request.
fn report(answers: &[Answer]) -> Vec<(&'static str, String)> {
    let labels = ["First", "Second"];
    let mut lines: Vec<_> = labels
        .into_iter()
        .zip(answers.iter().map(Answer::story))
        .collect();
    let Some(last) = answers.last() else {
        return lines;
    };
    let (cache, name) = (&last.cache, last.cache.name());
    // Stored before, and replaced at once: the origin sends it whole each time it is asked.
    let replaced = cache.flag("stored") && matches!(cache.text("fwd"), Some("stale" | "request"));
    let is_stored = last.was_held() || replaced;

    let verdict = match is_stored {
        true if cache.flag("hit") => format!("Yes, in the cache `{name}`."),
        true => format!("Yes, in the cache `{name}`, but the origin is asked before each use."),
        false => format!("No, not in the cache `{name}`."),
    };
    let unexplained = (!is_stored && cache.flag("stored")).then(|| {
        "The cache began to keep it each time. Either the body passed `max_object_size`, or it was purged or evicted \
         at once, or the two requests reached different Envoys."
            .to_owned()
    });
    let lifetime = cache
        .number("ttl")
        .filter(|_| cache.flag("hit"))
        .map(|ttl| lifetime(ttl, last.field(AGE)));
    let optional = [
        ("Stored", Some(verdict)),
        ("Why", cache.reason().or(unexplained)),
        ("Cause", cache.cause()),
        ("Lifetime", lifetime),
        ("Headers", last.lifetime_source()),
        ("Key", cache.text("key").map(String::from)),
        (
            "Variants",
            last.field(VARY)
                .map(|vary| format!("One for each value of: {vary}")),
        ),
        (
            "Redirect",
            last.field(LOCATION)
                .filter(|_| last.status.is_redirection()),
        ),
    ];
    lines.extend(
        optional
            .into_iter()
            .filter_map(|(label, text)| Some((label, text?))),
    );
    lines
}

fn lifetime(ttl: i64, age: Option<String>) -> String {
    let left = match ttl {
        0.. => format!("Fresh for another {}", spell(ttl.unsigned_abs())),
        _ => format!("Stale for {}", spell(ttl.unsigned_abs())),
    };
    match age.and_then(|age| age.parse().ok()) {
        Some(age) => format!("{left}, and {} old.", spell(age)),
        None => format!("{left}."),
    }
}

/// A number of seconds in its two largest units.
fn spell(seconds: u64) -> String {
    let parts = [
        (seconds / 86_400, "day"),
        (seconds / 3600 % 24, "hour"),
        (seconds / 60 % 60, "minute"),
        (seconds % 60, "second"),
    ];
    let largest = parts
        .iter()
        .position(|(count, _)| *count > 0)
        .unwrap_or(parts.len() - 1);
    let shown = parts
        .iter()
        .enumerate()
        .skip(largest)
        .take(2)
        .filter(|(index, (count, _))| *index == largest || *count > 0);
    let words = shown
        .map(|(_, (count, unit))| format!("{count} {unit}{}", if *count == 1 { "" } else { "s" }));
    words.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn explain(cache_statuses: &[&'static str]) -> String {
        let answer = |status: &&'static str| {
            let field = (
                HeaderName::from_static("cache-status"),
                HeaderValue::from_static(status),
            );
            Answer::new(StatusCode::OK, HeaderMap::from_iter([field])).unwrap()
        };
        format!(
            "{:?}",
            report(&Vec::from_iter(cache_statuses.iter().map(answer)))
        )
    }

    #[test]
    fn tenure_is_found_behind_a_cdn() {
        let text = explain(&[r#"edge; hit; ttl=-5; key="a, b", "Some CDN"; fwd=uri-miss"#]);
        for part in ["Yes, in the cache `edge`", "Stale for 5 seconds", "a, b"] {
            assert!(text.contains(part), "{text}");
        }
    }

    #[test]
    fn a_response_stored_twice_was_not_kept() {
        let text = explain(&["tenure; fwd=uri-miss; stored"; 2]);
        assert!(
            text.contains("No, not in") && text.contains("`max_object_size`"),
            "{text}"
        );
    }

    #[test]
    fn times_are_spelt_in_two_units_at_most() {
        let spelt = [0, 1, 60, 61, 3601, 90_061].map(spell);
        assert_eq!(
            spelt,
            [
                "0 seconds",
                "1 second",
                "1 minute",
                "1 minute 1 second",
                "1 hour",
                "1 day 1 hour"
            ]
        );
    }
}
