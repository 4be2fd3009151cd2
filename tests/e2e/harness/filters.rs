//! Envoy's own HTTP filters and route parts, for tests that put Tenure among them.

use std::net::SocketAddr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use hmac::{Hmac, Mac};

use super::{Value, cluster_name, json};

const JWT_KEY: &[u8] = b"thirty-two bytes for these tests";

/// `kind` is the end of the type's name, such as `lua.v3.Lua`.
pub fn http_filter(kind: &str, mut config: Value) -> Value {
    config["@type"] = format!("type.googleapis.com/envoy.extensions.filters.http.{kind}").into();
    json!({"name": kind.split('.').next(), "typed_config": config})
}

/// Runs `code` on each request, with the handle as `request`.
pub fn lua(code: &str) -> Value {
    let code = format!("function envoy_on_request(request) {code} end");
    http_filter(
        "lua.v3.Lua",
        json!({"default_source_code": {"inline_string": code}}),
    )
}

/// Verifies a [`bearer`] token if there is one, and by default removes it. `provider` has further settings.
pub fn jwt(mut provider: Value) -> Value {
    let key = json!({"kty": "oct", "alg": "HS256", "k": BASE64_URL_SAFE_NO_PAD.encode(JWT_KEY)});
    provider["issuer"] = "issuer.test".into();
    provider["local_jwks"] = json!({"inline_string": json!({"keys": [key]}).to_string()});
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
    let header = json!({"header": {"key": name, "value": value}, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD"});
    json!({"match": {"prefix": "/"}, "route": {"cluster": cluster_name(origin)}, "request_headers_to_add": [header]})
}
