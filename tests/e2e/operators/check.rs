//! `tenure check`, and the command line as a whole.

use std::process::Stdio;

use super::{Ran, run, tenure};
use crate::harness::*;

pub fn check(content: impl AsRef<[u8]>) -> Ran {
    let folder = Folder::new();
    run(tenure().arg("check").arg(folder.write("file", content)))
}

pub fn bundled(name: &str) -> String {
    std::fs::read_to_string(checkout().join(name)).unwrap()
}

#[test]
fn it_refuses_in_the_words_that_envoy_logs() {
    let (_origin, cache) = start(json!({}));
    for settings in [
        r#"{"capasity": "1GiB"}"#,
        r#"{"policy": "fifo"}"#,
        r#"{"rules": [{"ttl": "soon"}]}"#,
    ] {
        let ran = check(settings);
        let (_, message) = ran.exits(1).text.trim_end().split_once("file: ").unwrap();
        let log = cache.reload(json!(settings)).unwrap_err();
        assert!(log.contains(message), "expected {message:?} in:\n{log}");
    }
}

#[test]
fn an_empty_file_is_the_defaults_and_an_empty_pipe_is_an_error() {
    check("").exits(0).says(": ok");
    for pipe in ["-", "/dev/stdin"] {
        run(tenure().args(["check", pipe]).stdin(Stdio::piped()))
            .exits(1)
            .says("the input is empty");
    }
}

#[test]
fn it_finds_a_misspelt_key_in_every_kind_of_file() {
    for (file, place) in [
        ("envoy/envoy.yaml", "http_filters[0]"),
        ("examples/istio/gateway.yaml", "TrafficExtension/tenure"),
        (
            "examples/istio/wasmplugin/gateway.yaml",
            "WasmPlugin/tenure",
        ),
        (
            "examples/envoy-gateway/cache.yaml",
            "EnvoyExtensionPolicy/tenure",
        ),
    ] {
        check(bundled(file)).exits(0).says(place).says(": ok");
        let misspelt = bundled(file).replace("capacity", "capasity");
        check(misspelt)
            .exits(1)
            .says(place)
            .says("did you mean `capacity`");
    }
    check("capasity: 1GiB\n")
        .exits(1)
        .says("did you mean `capacity`")
        .never_says("column");
}

#[test]
fn files_from_windows_work_or_are_refused_with_the_cause() {
    for text in [
        "{\n\"policy\": \"POLICY\"\n}\n".into(),
        "policy: POLICY\n".into(),
        bundled("envoy/envoy.yaml"),
    ] {
        for (policy, code) in [("lru", 0), ("fifo", 1)] {
            let text = text.replace(r#""capacity": "256MiB""#, r#""policy": "POLICY""#);
            let marked = format!(
                "\u{feff}{}",
                text.replace("POLICY", policy).replace('\n', "\r\n")
            );
            let little: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for file in [marked.as_bytes(), &little, &big] {
                check(file)
                    .exits(code)
                    .says(if code == 0 { "ok" } else { "`fifo`" });
            }
            check(&little[2..]).exits(1).says("save it as UTF-8");
        }
    }
    check(b"name: caf\xe9").exits(1).says("save it as UTF-8");
}

#[test]
fn it_sees_what_the_settings_need_from_the_rest_of_the_file() {
    let with = |setting| bundled("envoy/envoy.yaml").replace(r#""capacity": "256MiB""#, setting);
    check(with(r#""sidecar": {"cluster": "origin"}"#)).exits(0);
    check(with(r#""sidecar": {"cluster": "absent"}"#))
        .exits(1)
        .says("no cluster `absent`");
    check(with(r#""purge_token": {"env": "PURGE"}"#))
        .exits(1)
        .says("$PURGE")
        .says("host_env_keys");

    let early = bundled("examples/istio/gateway.yaml").replace("STATS", "AUTHZ");
    check(early).exits(0).says("warning: phase AUTHZ");
}

#[test]
fn it_checks_each_of_tenures_plugins_and_no_other() {
    let plugin = |name, config| json!({"apiVersion": "v", "kind": "WasmPlugin", "metadata": {"name": name}, "spec": {"pluginConfig": config}});
    let list = json!({"apiVersion": "v1", "kind": "List", "items": [
        plugin("firewall", json!({"mode": "block"})),
        plugin("tenure-a", json!({"policy": "fifo"})),
        plugin("tenure-b", json!({"purge_token": "open sesame"})),
    ]});
    let ran = check(list.to_string());
    ran.exits(1)
        .says("WasmPlugin/tenure-a")
        .says("WasmPlugin/tenure-b");
    ran.never_says("firewall").never_says("sesame");

    check(bundled("examples/istio/sidecar.yaml"))
        .exits(1)
        .says("nothing to check");
    check("a: [").exits(1).says("not YAML");
    run(tenure().args(["check", "absent.json"]))
        .exits(1)
        .says("absent.json: No such file");
}

#[test]
fn it_checks_the_sidecars_file_too() {
    let folder = Folder::new();
    let check = |text| {
        run(tenure()
            .args(["check", "--sidecar"])
            .arg(folder.write("file", text)))
    };
    check("token: sesame").exits(0);
    check("tokn: sesame").exits(1).says("tokn");
}

#[test]
fn every_command_has_help_and_completions() {
    let help = run(tenure().arg("--help"));
    let listed = help
        .exits(0)
        .text
        .split("Commands:\n")
        .nth(1)
        .unwrap()
        .lines();
    let commands: Vec<_> = listed
        .map_while(|line| line.split_whitespace().next())
        .filter(|&name| name != "help")
        .collect();
    assert!(
        commands.contains(&"up") && commands.contains(&"explain"),
        "{commands:?}"
    );
    let completions =
        ["bash", "zsh", "fish"].map(|shell| run(tenure().args(["completions", shell])));
    for command in commands {
        run(tenure().args([command, "--help"]))
            .exits(0)
            .says(&format!("Usage: tenure {command}"));
        run(tenure().args([command, "--no-such-flag"])).exits(2);
        for script in &completions {
            script.exits(0).says(command);
        }
    }
}

#[test]
fn the_schema_has_the_keys_and_defaults_that_the_filter_takes() {
    let schema: Value = serde_json::from_str(&run(tenure().arg("schema")).exits(0).text).unwrap();
    assert_eq!(schema["additionalProperties"], false);
    assert_eq!(schema["properties"]["capacity"]["default"], "256MiB");
    let properties = schema["properties"].as_object().unwrap();
    let refusal = check(r#"{"?": 1}"#);
    let (_, allowed) = refusal.text.split_once("expected one of").unwrap();
    let mut allowed: Vec<_> = allowed.split('`').skip(1).step_by(2).collect();
    allowed.sort();
    assert_eq!(allowed, Vec::from_iter(properties.keys()));

    let defaults = properties
        .iter()
        .filter_map(|(key, about)| Some((key.clone(), about.get("default")?.clone())));
    check(Value::Object(defaults.collect()).to_string()).exits(0);
}

#[test]
fn it_warns_of_an_earlier_filter_that_hides_the_user() {
    use filters::{http_filter, jwt, lua};
    let check_behind = |earlier: &[Value], settings: Value| {
        let chain = [earlier, &[Setup::tenure_filter(&settings)]].concat();
        check(json!({"resources": [{"http_filters": chain}]}).to_string())
    };
    let claim =
        |header| jwt(json!({"claim_to_headers": [{"header_name": header, "claim_name": "sub"}]}));
    let api_key = |source, forwarding| {
        http_filter(
            "api_key_auth.v3.ApiKeyAuth",
            json!({"key_sources": [{"header": source}], "forwarding": forwarding}),
        )
    };
    let ext_authz = |header| {
        let response = json!({"allowed_upstream_headers": {"patterns": [{"exact": header}]}});
        http_filter(
            "ext_authz.v3.ExtAuthz",
            json!({"http_service": {"authorization_response": response}}),
        )
    };
    let removal = json!({"mutations": {"request_mutations": [{"remove": "Authorization"}]}});
    for (filter, said) in [
        (jwt(json!({})), "`payload_in_metadata`"),
        (
            claim("X-Who"),
            "`x-who` names the user, add it to `credential_headers`",
        ),
        (
            api_key("x-api-key", json!({"hide_credentials": true})),
            "`forwarding.header`",
        ),
        (api_key("x-pass", json!({})), "`x-pass`"),
        (ext_authz("x-who"), "`x-who`"),
        (
            http_filter("header_mutation.v3.HeaderMutation", removal),
            "removes `authorization`",
        ),
        (
            lua("request:headers():remove(\"x-api-key\")"),
            "removes `x-api-key`",
        ),
        (
            http_filter(
                "header_to_metadata.v3.Config",
                json!({"request_rules": [{"header": "cookie", "remove": true}]}),
            ),
            "removes `cookie`",
        ),
    ] {
        check_behind(&[filter], json!({}))
            .exits(0)
            .says("warning")
            .says(said);
    }
    for (earlier, settings) in [
        (
            vec![jwt(json!({"payload_in_metadata": "claims"}))],
            json!({}),
        ),
        (vec![jwt(json!({"forward": true}))], json!({})),
        (vec![jwt(json!({})), ext_authz("x-user")], json!({})),
        (
            vec![
                claim("x-user-id"),
                ext_authz("remote-user"),
                api_key("x-api-key", json!({})),
            ],
            json!({}),
        ),
        (
            vec![claim("x-who")],
            json!({"credential_headers": ["x-who"]}),
        ),
        (
            vec![
                claim("x-who"),
                lua("request:headers():add('x-user', request:headers():get('x-who'))"),
            ],
            json!({}),
        ),
        (
            vec![jwt(json!({}))],
            json!({"rules": [{"credentials": "ignore"}]}),
        ),
    ] {
        check_behind(&earlier, settings)
            .exits(0)
            .never_says("warning");
    }
    let constant = json!({"mutations": {"request_mutations": [{"append": {"header": {"key": "x-gateway-token", "value": "1"}}}]}});
    check_behind(
        &[
            jwt(json!({})),
            http_filter("header_mutation.v3.HeaderMutation", constant),
        ],
        json!({}),
    )
    .says("`payload_in_metadata`");
    let elsewhere =
        json!({"rules": [{"match": {"path": "/other/*"}, "key": {"headers": ["x-who"]}}]});
    check_behind(&[claim("x-who")], elsewhere).says("`x-who`");
    check_behind(&[], json!({"leases": {"revoke": "url"}})).says("set them in the origin role");
}

#[test]
fn it_warns_of_filters_and_rules_in_the_wrong_order() {
    let chain =
        |filters: [&Value; 2]| check(json!({"resources": [{"http_filters": filters}]}).to_string());
    let cache = Setup::tenure_filter(&json!({}));
    let origin_role = Setup::tenure_filter(&json!({"role": "origin", "sidecar": {"cluster": "s"}}));
    let rbac = filters::http_filter("rbac.v3.RBAC", json!({}));
    chain([&cache, &rbac])
        .exits(0)
        .says("a hit skips the later filter `rbac`");
    chain([&origin_role, &cache])
        .exits(0)
        .says("put the cache first");
    let throttle = filters::throttle();
    chain([&origin_role, &throttle])
        .exits(0)
        .says("the later filter `bandwidth_limit` delays it");
    for right in [
        [&throttle, &origin_role],
        [&cache, &throttle],
        [&rbac, &cache],
        [&cache, &origin_role],
        [&origin_role, &rbac],
    ] {
        chain(right).exits(0).never_says("warning");
    }
    let (any, admin) = (
        json!({"ttl": "1m"}),
        json!({"match": {"path": "/admin/*"}, "bypass": true}),
    );
    check(json!({"rules": [any, admin]}).to_string())
        .exits(0)
        .says("rules[0] matches every request");
    check(json!({"rules": [admin, any]}).to_string())
        .exits(0)
        .never_says("warning");
}
