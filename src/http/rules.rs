//! Which rule applies to a request.

use super::{Headers, Reason, Url, cookies, percent_decode};
use crate::config::{Match, Pattern, Rule, Settings};

pub fn rule_at(settings: &Settings, position: Option<usize>) -> &Rule {
    position
        .and_then(|at| settings.rules.get(at))
        .unwrap_or(Rule::NONE)
}

/// The position of the first rule that matches.
pub fn matching_rule(
    rules: &[Rule],
    request: &Headers,
    url: &Url,
) -> Result<Option<usize>, Reason> {
    if rules.is_empty() {
        return Ok(None);
    }
    let place = Place::of(request.get(":method").unwrap_or_default(), url)?;
    Ok(rules
        .iter()
        .position(|rule| place.matches(&rule.matching) && has_fields(&rule.matching, request)))
}

/// The rules under which a GET of `url` may have been stored, whatever its cookies and headers.
pub fn possible_rules<'a>(rules: &'a [Rule], url: &Url) -> Vec<&'a Rule> {
    let mut possible = Vec::new();
    if !rules.is_empty()
        && let Ok(place) = Place::of(b"GET", url)
    {
        for rule in rules.iter().filter(|rule| place.matches(&rule.matching)) {
            possible.push(rule);
            if !rule.matching.reads_fields() {
                return possible;
            }
        }
    }
    possible.push(Rule::NONE);
    possible
}

/// A method and a URL, as patterns see them.
pub struct Place<'a> {
    method: &'a [u8],
    url: &'a Url,
    path: String,
}

impl<'a> Place<'a> {
    pub fn of(method: &'a [u8], url: &'a Url) -> Result<Self, Reason> {
        let path = String::from_utf8_lossy(&percent_decode(url.path())).into_owned();
        let is_dot_segment = |segment: &str| matches!(segment.split(';').next(), Some("." | ".."));
        if path.split(['/', '\\']).any(is_dot_segment) {
            return Err(Reason::AmbiguousPath);
        }
        Ok(Self { method, url, path })
    }

    pub fn matches(&self, wanted: &Match) -> bool {
        let is_host =
            |host: &Pattern| host.matches(&self.url.host) || host.matches(self.url.host_name());
        wanted.host.as_ref().is_none_or(is_host)
            && wanted
                .path
                .as_ref()
                .is_none_or(|path| path.matches(&self.path))
            && (wanted.query.is_empty()
                || wanted.query.iter().any(|wanted| self.has_parameter(wanted)))
            && (wanted.methods.is_empty()
                || wanted
                    .methods
                    .iter()
                    .any(|name| name.as_bytes() == self.method))
    }

    fn has_parameter(&self, wanted: &Pattern) -> bool {
        let (wanted_name, wanted_value) = name_and_value(wanted);
        let decoded = |text: &str| percent_decode(&text.replace('+', " "));
        let parameters = self
            .url
            .query()
            .into_iter()
            .flat_map(|query| query.split(['&', ';']));
        parameters
            .map(|parameter| parameter.split_once('=').unwrap_or((parameter, "")))
            .any(|(name, value)| {
                matches(wanted_name, &decoded(name)) && matches(wanted_value, &decoded(value))
            })
    }
}

/// Whether the request has one of the cookies that `wanted` lists, and one of the headers.
pub fn has_fields(wanted: &Match, request: &Headers) -> bool {
    let has_cookie = |wanted: &Pattern| {
        let (name, value) = name_and_value(wanted);
        cookies::all(request).any(|cookie| {
            cookies::may_be_named(cookie, name) && matches(value, cookies::value(cookie))
        })
    };
    let has_header = |wanted: &Pattern| {
        let (name, value) = name_and_value(wanted);
        let name = name.to_ascii_lowercase();
        request.iter().any(|field| {
            !field.0.starts_with(b":") && matches(&name, field.0) && matches(value, field.1)
        })
    };
    (wanted.cookies.is_empty() || wanted.cookies.iter().any(has_cookie))
        && (wanted.headers.is_empty() || wanted.headers.iter().any(has_header))
}

fn name_and_value(Pattern(condition): &Pattern) -> (&str, &str) {
    condition.split_once('=').unwrap_or((condition, "*"))
}

pub fn matches(pattern: &str, text: &[u8]) -> bool {
    Pattern::text_matches(pattern, &String::from_utf8_lossy(text))
}
