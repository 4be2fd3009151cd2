//! Finds filters before Tenure that know a request's user, and leave nothing that Tenure would know it by.

use serde_json::Value;

use super::plugins::{field, items, kind, name_of, strings};
use crate::config::{Credentials, Pattern, Settings};
use crate::http::credentials::{is_credential, is_personal};

/// What one filter, or one provider of tokens, does to a request that it accepts.
struct Trace {
    filter: String,
    /// What it does that hides the user, as the rest of a sentence.
    action: String,
    /// The headers that then tell users apart.
    headers: Vec<String>,
    /// How to make it leave something.
    remedy: &'static str,
}

/// A warning for each such filter in `earlier`.
pub fn warnings(earlier: &[Value], settings: &Settings) -> Vec<String> {
    let is_recognised = |name: &String| {
        let is_keyed = |pattern: &String| Pattern::text_matches(pattern, name);
        is_credential(name.as_bytes(), &settings.credential_headers)
            || settings.rules.iter().any(|rule| {
                rule.matching == Default::default() && rule.key.headers.iter().any(is_keyed)
            })
    };
    let first_rule = settings
        .rules
        .first()
        .filter(|rule| rule.matching == Default::default());
    if first_rule.is_some_and(|rule| rule.credentials == Credentials::Ignore) {
        return Vec::new();
    }
    let mut hidden: Vec<Trace> = Vec::new();
    for filter in earlier {
        // A filter that copies the user into a known header makes up for those before it.
        if headers_added(filter).iter().any(is_recognised) {
            hidden.clear();
            continue;
        }
        hidden.extend(
            traces(filter, settings)
                .into_iter()
                .filter(|trace| !trace.headers.iter().any(is_recognised)),
        );
    }
    hidden.iter().map(Trace::warning).collect()
}

impl Trace {
    fn warning(&self) -> String {
        let Self {
            filter,
            action,
            headers,
            remedy,
        } = self;
        let remedy = match headers.as_slice() {
            [] => (*remedy).to_owned(),
            _ => format!(
                "if `{}` names the user, add it to `credential_headers`",
                headers.join("` or `")
            ),
        };
        format!(
            "the earlier filter `{filter}` {action}, and leaves nothing that Tenure knows as a credential, so one user's response could reach another; {remedy}"
        )
    }
}

fn names<'a>(values: impl IntoIterator<Item = &'a Value>) -> Vec<String> {
    let names = strings(values.into_iter())
        .into_iter()
        .filter(|name| !name.is_empty());
    names.map(|name| name.to_ascii_lowercase()).collect()
}

fn traces(filter: &Value, settings: &Settings) -> Vec<Trace> {
    let trace = |action: &str, headers, remedy| Trace {
        filter: name_of(filter),
        action: action.replace(char::is_control, " "),
        headers,
        remedy,
    };
    match kind(filter) {
        ("JwtAuthentication", config) => {
            let providers = config["providers"].as_object().into_iter().flatten();
            let hiding =
                providers.filter_map(|(name, provider)| Some((name, after_jwt(provider)?)));
            let remedy = "set the provider's `payload_in_metadata` or `forward`";
            hiding
                .map(|(name, headers)| {
                    trace(
                        &format!("accepts the token of the provider `{name}`"),
                        headers,
                        remedy,
                    )
                })
                .collect()
        }
        ("ApiKeyAuth", config) => {
            let remedy = "set `forwarding.header`, or a SecurityPolicy's `forwardClientIDHeader`, to a name such as x-client-id";
            after_api_key(config)
                .into_iter()
                .map(|headers| trace("accepts an API key", headers, remedy))
                .collect()
        }
        ("BasicAuth", config) => {
            let source = field(config, "authentication_header", "authenticationHeader");
            let headers = names([
                source,
                field(config, "forward_username_header", "forwardUsernameHeader"),
            ]);
            Vec::from_iter(
                source
                    .is_string()
                    .then(|| trace("accepts a password", headers, "")),
            )
        }
        ("ExtAuthz", config) => {
            let headers = from_authorization_service(config);
            Vec::from_iter(
                (!headers.is_empty()).then(|| trace("adds its service's headers", headers, "")),
            )
        }
        _ => {
            let removed = headers_removed(filter).into_iter();
            let secrets =
                removed.filter(|name| is_personal(name.as_bytes(), &settings.credential_headers));
            let remedy =
                "move it after Tenure, unless the origin's responses are the same for everyone";
            secrets
                .map(|name| trace(&format!("removes `{name}`"), headers_added(filter), remedy))
                .collect()
        }
    }
}

/// The headers that are left of a token, unless it leaves metadata.
fn after_jwt(provider: &Value) -> Option<Vec<String>> {
    if field(provider, "payload_in_metadata", "payloadInMetadata")
        .as_str()
        .is_some_and(|key| !key.is_empty())
    {
        return None;
    }
    let claims = items(field(provider, "claim_to_headers", "claimToHeaders"))
        .map(|claim| field(claim, "header_name", "headerName"));
    let mut headers = names(claims.chain([field(
        provider,
        "forward_payload_header",
        "forwardPayloadHeader",
    )]));
    if provider["forward"] == true {
        let sources = names(
            items(field(provider, "from_headers", "fromHeaders")).map(|source| &source["name"]),
        );
        let is_in_cookie = items(field(provider, "from_cookies", "fromCookies"))
            .next()
            .is_some();
        if sources.is_empty() && !is_in_cookie {
            // It is in Authorization, or in the query and so in the key.
            return None;
        }
        headers.extend(sources);
    }
    Some(headers)
}

/// For each place that a key may come in, the headers that are left of it.
fn after_api_key(config: &Value) -> Vec<Vec<String>> {
    let forwarding = &config["forwarding"];
    let is_hidden = *field(forwarding, "hide_credentials", "hideCredentials") == true;
    let sources = items(field(config, "key_sources", "keySources"));
    let left = |source: &Value| match is_hidden {
        true => names([&forwarding["header"]]),
        false => names([&source["header"], &forwarding["header"]]),
    };
    let mut all: Vec<_> = sources
        .filter(|source| is_hidden || !source["query"].is_string())
        .map(left)
        .collect();
    all.dedup();
    all
}

/// The names, or the parts of names, that an HTTP authorization service may add to a request.
fn from_authorization_service(config: &Value) -> Vec<String> {
    let service = field(config, "http_service", "httpService");
    let response = field(service, "authorization_response", "authorizationResponse");
    let patterns = items(
        &field(
            response,
            "allowed_upstream_headers",
            "allowedUpstreamHeaders",
        )["patterns"],
    );
    names(
        patterns.flat_map(|pattern| {
            ["exact", "prefix", "suffix", "contains"].map(|kind| &pattern[kind])
        }),
    )
}

fn request_mutations(config: &Value) -> impl Iterator<Item = &Value> {
    items(field(
        &config["mutations"],
        "request_mutations",
        "requestMutations",
    ))
}

/// The first argument of each call of `method` in a Lua filter's code, where it is written out.
fn lua_arguments(config: &Value, method: &str) -> Vec<String> {
    let source = field(
        field(config, "default_source_code", "defaultSourceCode"),
        "inline_string",
        "inlineString",
    );
    let code = source
        .as_str()
        .or(field(config, "inline_code", "inlineCode").as_str())
        .unwrap_or_default();
    let on_request = code
        .split("function envoy_on_")
        .find(|part| part.starts_with("request"));
    let calls = on_request.unwrap_or_default().split(method).skip(1);
    let argument = |call: &str| {
        Some(
            call.trim_start()
                .strip_prefix(['"', '\''])?
                .split(['"', '\''])
                .next()?
                .to_ascii_lowercase(),
        )
    };
    calls.filter_map(argument).collect()
}

fn headers_removed(filter: &Value) -> Vec<String> {
    match kind(filter) {
        ("HeaderMutation", config) => {
            names(request_mutations(config).map(|mutation| &mutation["remove"]))
        }
        ("Lua", config) => lua_arguments(config, ":remove("),
        // The type of the header_to_metadata filter is named just `Config`.
        ("Config", config) => {
            let rules = items(field(config, "request_rules", "requestRules"));
            names(
                rules
                    .filter(|rule| rule["remove"] == true)
                    .map(|rule| &rule["header"]),
            )
        }
        _ => Vec::new(),
    }
}

fn headers_added(filter: &Value) -> Vec<String> {
    match kind(filter) {
        ("HeaderMutation", config) => {
            // A value with no substitution is the same for every user.
            let varies = |header: &&Value| {
                header["value"]
                    .as_str()
                    .is_some_and(|value| value.contains('%'))
            };
            let headers = request_mutations(config).map(|mutation| &mutation["append"]["header"]);
            names(headers.filter(varies).map(|header| &header["key"]))
        }
        ("ExtAuthz", config) => from_authorization_service(config),
        ("Lua", config) => [":add(", ":replace("]
            .iter()
            .flat_map(|method| lua_arguments(config, method))
            .collect(),
        _ => Vec::new(),
    }
}
