//! WSMD5's three calls, from Python's own XML-RPC client and over JSON.

use std::process::Command;

use tenure::dedup::Identity;

use crate::harness::*;
use crate::mirrors::{Mirror, Telling};

/// What Python prints for a call such as `getMD5("…")`: its result, or the fault's code.
fn python(sidecar: &Sidecar, token: &str, call: &str) -> String {
    let script = format!(
        "import xmlrpc.client as x\ntry: print(x.ServerProxy('http://user:{token}@{}/RPC2').{call})\nexcept x.Fault as f: print(f.faultCode)",
        sidecar.addr()
    );
    let output = Command::new("python3")
        .args(["-c", &script])
        .output()
        .unwrap();
    String::from_utf8([output.stdout, output.stderr].concat())
        .unwrap()
        .trim()
        .to_owned()
}

#[test]
fn pythons_client_makes_all_three_calls_and_the_table_outlives_a_kill() {
    let (mirror, redis) = (Mirror::start(Telling::Beside(".md5")), Redis::start());
    mirror.publish("a.txt", "hello");
    mirror.publish("b.txt", "other");
    let (identity, prefix) = (Identity::of(b"hello"), mirror.prefix());
    for (key, store) in [("data_dir", "data".to_owned()), ("redis", redis.url())] {
        let sidecar =
            Sidecar::start(json!({key: store, "mirrors": [["http://first.test/", prefix]]}));
        let call = |call: &str| python(&sidecar, SIDECAR_TOKEN, call);
        assert_eq!(call("getMD5('http://first.test/a.txt')"), "404");
        assert_eq!(
            call("setMD5(b'hello', 'http://first.test/a.txt')"),
            "XUFAKrxLKna5cZ2REBfFkg=="
        );
        sidecar.restart();
        assert_eq!(
            call("getMD5('http://first.test/a.txt')"),
            "XUFAKrxLKna5cZ2REBfFkg=="
        );
        assert_eq!(
            call(&format!("getObjectId('{prefix}a.txt')")),
            format!("sha256:{}", identity.sha256)
        );
        assert_eq!(
            call(&format!("getMD5('{prefix}a.txt')")),
            identity.md5.to_base64()
        );
        assert_eq!(call(&format!("getObjectId('{prefix}b.txt')")), "None");
        assert_eq!(
            [
                call("getMD5(7)"),
                call("getMD5('x')"),
                call("setMD5('http://a/')"),
                call("other('http://a/')")
            ],
            ["400", "400", "400", "501"]
        );
        let untrusted = [
            "setMD5(b'', 'http://a/')",
            "getObjectId('http://a/')",
            "getMD5('http://first.test/a.txt')",
        ];
        assert_eq!(
            untrusted.map(|call| python(&sidecar, "wrong", call)),
            ["401", "401", "404"]
        );
    }
    assert_eq!(mirror.downloads("a.txt"), 0);
}

#[test]
fn json_does_the_same_and_the_table_is_bounded() {
    let redis = Redis::start();
    for redis in [None, Some(redis.url())] {
        let sidecar = Sidecar::start(json!({"wsmd5": {"max_rows": 8}, "redis": redis}));
        let call = |method: &str, params| sidecar.post(&format!("/v1/wsmd5/{method}"), params);
        for name in ["a", "b", "c"] {
            call(
                "setMD5",
                json!({"url": format!("http://x/{name}"), "object": "aGVsbG8="}),
            )
            .has_body(r#"{"result":"XUFAKrxLKna5cZ2REBfFkg=="}"#);
        }
        assert_eq!(
            ["a", "b", "c"]
                .map(|name| call("getMD5", json!({"url": format!("http://x/{name}")})).status),
            [404, 200, 200]
        );
        call("getObjectId", json!({"url": "http://x/none"})).has_body(r#"{"result":null}"#);
        call("setMD5", json!({"url": "http://x/a", "object": "!"})).has_status(400);
    }
}

#[test]
fn a_mirror_tells_anyone_the_digests_of_its_directory_and_of_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let (served, outside) = (folder.path().join("pub"), folder.path().join("outside"));
    std::fs::create_dir(&served).unwrap();
    std::fs::write(&outside, "secret").unwrap();
    std::os::unix::fs::symlink(&outside, served.join("link")).unwrap();
    let sidecar = Sidecar::start(
        json!({"wsmd5": {"directories": [{"prefix": "http://m.test/pub/", "path": served}]}}),
    );
    let md5 = |path: &str| {
        python(
            &sidecar,
            "none",
            &format!("getMD5('http://m.test/pub/{path}')"),
        )
    };
    for content in ["one", "two"] {
        std::fs::write(served.join("a b"), content).unwrap();
        assert_eq!(
            [md5("a%20b"), md5("a%20b")],
            [(); 2].map(|()| Identity::of(content.as_bytes()).md5.to_base64())
        );
    }
    for path in [
        "../outside",
        "%2e%2e/outside",
        "link",
        "",
        "absent",
        &outside.display().to_string(),
    ] {
        assert_eq!(md5(path), "404", "{path}");
    }
}

#[test]
fn malformed_oversized_and_deeply_nested_calls_get_a_fault() {
    let sidecar = Sidecar::start(json!({}));
    let call = |value: &str| {
        format!(
            "<methodCall><methodName>getMD5</methodName><params><param><value>{value}</value></param></params></methodCall>"
        )
    };
    let entities = format!(
        "<!DOCTYPE x [<!ENTITY a \"aaaa\"><!ENTITY b \"&a;&a;&a;\">]>{}",
        call("&b;")
    );
    for document in [
        String::new(),
        "<methodCall>".into(),
        "\u{0}\u{1}".into(),
        entities,
        call(&"<array><data><value>".repeat(100_000)),
    ] {
        let response = sidecar.send(request("POST", "/RPC2").body(document));
        response
            .has_status(200)
            .check(response.text().contains("<int>400</int>"), "a fault");
    }
    let response = Connection::open(sidecar.addr())
        .send(request("POST", "/RPC2").body(call(&"x".repeat(17_000))));
    response.check(response.text().contains("<int>413</int>"), "a fault");
}
