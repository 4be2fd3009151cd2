//! Envoy's own HTTP filters and route parts, for tests that put Tenure among them.

use std::net::SocketAddr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use hmac::{Hmac, Mac};

use super::{HOST, Value, cluster_name, json};

const JWT_KEY: &[u8] = b"thirty-two bytes for these tests";

/// `kind` is the end of the type's name, such as `lua.v3.Lua`.
pub fn http_filter(kind: &str, mut config: Value) -> Value {
    config["@type"] = format!("type.googleapis.com/envoy.extensions.filters.http.{kind}").into();
    json!({"name": kind.split('.').next(), "typed_config": config})
}

/// Runs `code` on each request, with the handle as `request`.
pub fn lua(code: &str) -> Value {
    script(&format!("function envoy_on_request(request) {code} end"))
}

/// The same on each response, with the handle as `response`.
pub fn lua_on_response(code: &str) -> Value {
    script(&format!("function envoy_on_response(response) {code} end"))
}

pub fn script(code: &str) -> Value {
    http_filter(
        "lua.v3.Lua",
        json!({"default_source_code": {"inline_string": code}}),
    )
}

/// The key set that verifies a [`bearer`] token, whose issuer is `issuer.test`.
pub fn jwks() -> String {
    let key = json!({"kty": "oct", "alg": "HS256", "k": BASE64_URL_SAFE_NO_PAD.encode(JWT_KEY)});
    json!({"keys": [key]}).to_string()
}

/// Verifies a [`bearer`] token if there is one, and by default removes it. `provider` has further settings.
pub fn jwt(mut provider: Value) -> Value {
    provider["issuer"] = "issuer.test".into();
    provider["local_jwks"] = json!({"inline_string": jwks()});
    let optional = json!({"requires_any": {"requirements": [{"provider_name": "main"}, {"allow_missing": {}}]}});
    let config = json!({"providers": {"main": provider}, "rules": [{"match": {"prefix": "/"}, "requires": optional}]});
    http_filter("jwt_authn.v3.JwtAuthentication", config)
}

pub fn bearer(user: &str) -> String {
    let claims = json!({"iss": "issuer.test", "sub": user, "scope": ["read"], "tier": 1, "team": {"a": null, "b": true}});
    let [header, claims] = [json!({"alg": "HS256"}), claims]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    let mac = Hmac::<sha2::Sha256>::new_from_slice(JWT_KEY)
        .unwrap()
        .chain_update(format!("{header}.{claims}"));
    format!(
        "Bearer {header}.{claims}.{}",
        BASE64_URL_SAFE_NO_PAD.encode(mac.finalize().into_bytes())
    )
}

/// A route to `origin` that sets a request header, to a value with Envoy's substitutions.
pub fn route_setting(origin: SocketAddr, name: &str, value: &str) -> Value {
    let header = add(name, value, "OVERWRITE_IF_EXISTS_OR_ADD");
    json!({"match": {"prefix": "/"}, "route": {"cluster": cluster_name(origin)}, "request_headers_to_add": [header]})
}

/// A header for a route or a filter to add. `action` is Envoy's `append_action`.
pub fn add(name: &str, value: &str, action: &str) -> Value {
    json!({"header": {"key": name, "value": value}, "append_action": action})
}

/// It acts only on routes that have a [`cors_policy`].
pub fn cors() -> Value {
    http_filter("cors.v3.Cors", json!({}))
}

/// A route's `typed_per_filter_config`.
pub fn cors_policy(origin: &str) -> Value {
    json!({"cors": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.cors.v3.CorsPolicy",
        "allow_origin_string_match": [{"exact": origin}],
    }})
}

pub fn compressor() -> Value {
    let gzip = json!({"name": "gzip", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.compression.gzip.compressor.v3.Gzip",
    }});
    http_filter(
        "compressor.v3.Compressor",
        json!({"compressor_library": gzip}),
    )
}

/// Lua that holds each response until it has the body, and replaces a Lua pattern in that.
pub fn body_edit(pattern: &str, replacement: &str) -> Value {
    let code = format!(
        r#"function envoy_on_response(response)
             local body = response:body()
             if not body then return end
             local text = body:getBytes(0, body:length()):gsub("{pattern}", "{replacement}")
             if #text ~= body:length() then response:headers():replace("content-length", #text) end
             body:setBytes(text)
           end"#
    );
    let config = json!({"default_source_code": {"inline_string": code}});
    http_filter("lua.v3.Lua", config)
}

/// `custom_response`, which gives responses of this status another body.
pub fn custom_text(status: u16, text: &str) -> Value {
    let policy = json!({"body": {"inline_string": text}});
    custom_response(
        status,
        "local_response_policy.v3.LocalResponsePolicy",
        policy,
    )
}

/// `custom_response`, which gives responses of this status the body of another path.
pub fn custom_redirect(status: u16, path: &str) -> Value {
    let policy = json!({"uri": format!("http://{HOST}{path}"), "status_code": status});
    custom_response(status, "redirect_policy.v3.RedirectPolicy", policy)
}

fn custom_response(status: u16, kind: &str, mut policy: Value) -> Value {
    policy["@type"] =
        format!("type.googleapis.com/envoy.extensions.http.custom_response.{kind}").into();
    let input = json!({"name": "status", "typed_config": {
        "@type": "type.googleapis.com/envoy.type.matcher.v3.HttpResponseStatusCodeMatchInput",
    }});
    let matcher = json!({
        "predicate": {"single_predicate": {"input": input, "value_match": {"exact": status.to_string()}}},
        "on_match": {"action": {"name": "policy", "typed_config": policy}},
    });
    let config = json!({"custom_response_matcher": {"matcher_list": {"matchers": [matcher]}}});
    http_filter("custom_response.v3.CustomResponse", config)
}

/// A bandwidth limit on responses, with the shortest interval that Envoy allows.
pub fn throttle() -> Value {
    let config = json!({"stat_prefix": "throttle", "enable_mode": "RESPONSE", "limit_kbps": 100_000, "fill_interval": "0.02s"});
    http_filter("bandwidth_limit.v3.BandwidthLimit", config)
}
