//! What an operator would have in the mesh before adding Tenure.

use crate::harness::filters::jwks;
use crate::harness::*;
use crate::mesh::scenarios::{CANARY_WEIGHT, SITES};

pub const CATALOG: &str = "catalog.shop.svc.cluster.local";

pub fn resource(kind: &str, namespace: &str, name: &str, spec: Value) -> Value {
    let is_security = kind.contains("Auth");
    let group = if is_security {
        "security"
    } else {
        "networking"
    };
    json!({
        "apiVersion": format!("{group}.istio.io/v1"),
        "kind": kind,
        "metadata": {"namespace": namespace, "name": name},
        "spec": spec,
    })
}

/// Tokens are verified and removed, and only alice may see `/admin`.
pub fn security(namespace: &str, labels: Value) -> [Value; 2] {
    let selector = json!({"matchLabels": labels});
    let tokens =
        json!({"selector": selector, "jwtRules": [{"issuer": "issuer.test", "jwks": jwks()}]});
    let others = json!({
        "from": [{"source": {"notRequestPrincipals": ["issuer.test/alice"]}}],
        "to": [{"operation": {"paths": ["/admin"]}}],
    });
    let admin = json!({"selector": selector, "action": "DENY", "rules": [others]});
    [
        resource("RequestAuthentication", namespace, "tokens", tokens),
        resource("AuthorizationPolicy", namespace, "admin", admin),
    ]
}

/// The catalog's two versions, with CORS and a canary. Only the route that a header chooses has a name.
pub fn routing(gateway: &str, endpoints: [Value; 2]) -> [Value; 3] {
    let service = json!({
        "hosts": [CATALOG],
        "ports": [{"number": 8080, "name": "http", "protocol": "HTTP"}],
        "location": "MESH_INTERNAL",
        "resolution": "STATIC",
        "endpoints": endpoints,
    });
    let subsets =
        ["v1", "v2"].map(|version| json!({"name": version, "labels": {"version": version}}));
    let to = |subset, weight| json!({"destination": {"host": CATALOG, "subset": subset}, "weight": weight});
    let cors =
        json!({"allowOrigins": SITES.map(|site| json!({"exact": site})), "allowMethods": ["GET"]});
    // A gateway has verified and removed the token by now, and a client's proxy has not.
    let user = "%DYNAMIC_METADATA(envoy.filters.http.jwt_authn:payload:sub)%%REQ(authorization)%";
    let greeting = |value| json!({"request": {"set": {"x-greeting": value}}});
    let routes = json!({"hosts": [CATALOG], "gateways": [gateway], "http": [
        {"match": [{"uri": {"exact": "/canary"}}], "route": [to("v1", 100 - CANARY_WEIGHT), to("v2", CANARY_WEIGHT)]},
        {"name": "beta", "match": [{"headers": {"x-beta": {"exact": "1"}}}], "route": [to("v1", 100)], "headers": greeting("beta")},
        {"route": [to("v1", 100)], "corsPolicy": cors, "headers": greeting(user)},
    ]});
    [
        resource("ServiceEntry", "shop", "catalog", service),
        resource(
            "DestinationRule",
            "shop",
            "catalog",
            json!({"host": CATALOG, "subsets": subsets}),
        ),
        resource("VirtualService", "shop", "catalog", routes),
    ]
}
