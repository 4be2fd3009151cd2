//! The limits on settings and on the other files that operators write.

use tenure::config::Settings;

use crate::harness::*;

/// Whether the command takes a file with this content.
fn takes(arguments: &[&str], content: String) -> bool {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("file"), content).unwrap();
    let ran = tenure()
        .current_dir(&folder)
        .args(arguments)
        .arg("file")
        .output()
        .unwrap();
    assert!(matches!(ran.status.code(), Some(0 | 1)), "{ran:?}");
    ran.status.success()
}

fn names(count: u64) -> Vec<String> {
    (0..count).map(|n| format!("n{n}")).collect()
}

fn text(length: u64) -> String {
    "a".repeat(length as usize)
}

/// What is bounded, its least and greatest values, and a file with a given value.
type Bound<'a> = (&'a str, u64, u64, &'a dyn Fn(u64) -> Value);

fn check_both_sides(bounds: &[Bound], takes: impl Fn(Value) -> bool) {
    for &(what, least, most, file) in bounds {
        assert!(
            takes(file(least)) && takes(file(most)),
            "{what} is refused within its bounds"
        );
        assert!(!takes(file(most + 1)), "{what} is taken above its bounds");
        assert!(
            least == 0 || !takes(file(least - 1)),
            "{what} is taken below its bounds"
        );
    }
}

fn millis(count: u64) -> String {
    format!("{count}ms")
}

#[test]
fn the_filters_settings_are_bounded() {
    let tier = |key: &str, value: Value| json!({"tier": {"cluster": "a", key: value}});
    let key = |key: &str, value: Value| json!({"rules": [{"key": {key: value}}]});
    let matching = |key: &str, n| json!({"rules": [{"match": {key: names(n)}}]});
    let prefixes = |n| Vec::from_iter(names(n).iter().map(|name| format!("http://{name}/")));
    let bounds: &[Bound] = &[
        ("name", 1, 64, &|n| json!({"name": text(n)})),
        ("token", 1, 1024, &|n| json!({"purge_token": text(n)})),
        ("capacity", 16 << 10, 1 << 40, &|n| json!({"capacity": n})),
        (
            "max_object_size",
            0,
            128 << 20,
            &|n| json!({"max_object_size": n}),
        ),
        ("max_variants", 1, 64, &|n| json!({"max_variants": n})),
        (
            "collapse_timeout",
            0,
            60_000,
            &|n| json!({"collapse_timeout": millis(n)}),
        ),
        (
            "write_timeout",
            100,
            120_000,
            &|n| json!({"leases": {"write_timeout": millis(n)}}),
        ),
        (
            "dedup.timeout",
            10,
            60_000,
            &|n| json!({"dedup": {"timeout": millis(n)}}),
        ),
        (
            "rules",
            0,
            256,
            &|n| json!({"rules": vec![json!({}); n as usize]}),
        ),
        ("key.headers", 0, 64, &|n| key("headers", json!(names(n)))),
        ("key.cookies", 0, 64, &|n| key("cookies", json!(names(n)))),
        ("key.query", 0, 64, &|n| {
            key("query", json!({"drop": names(n)}))
        }),
        (
            "credential_headers",
            0,
            64,
            &|n| json!({"credential_headers": names(n)}),
        ),
        ("match.query", 0, 64, &|n| matching("query", n)),
        ("match.cookies", 0, 64, &|n| matching("cookies", n)),
        ("match.headers", 0, 64, &|n| matching("headers", n)),
        (
            "revokes",
            0,
            64,
            &|n| json!({"rules": [{"revokes": vec!["/a"; n as usize]}]}),
        ),
        (
            "partition_ttl",
            1000,
            86_400_000,
            &|n| json!({"rules": [{"credentials": "partition", "partition_ttl": millis(n)}]}),
        ),
        ("mirrors", 0, 1024, &|n| json!({"mirrors": [prefixes(n)]})),
        ("summary_interval", 100, 60_000, &|n| {
            tier("summary_interval", millis(n).into())
        }),
        ("neighbours", 0, 64, &|n| {
            tier("neighbours", json!({"b": names(n)}))
        }),
        ("farther", 0, 4, &|n| tier("farther", json!(names(n)))),
        ("topics", 0, 256, &|n| {
            tier(
                "topics",
                json!(vec![json!({"match": {}, "cluster": "a"}); n as usize]),
            )
        }),
    ];
    check_both_sides(bounds, |mut settings| {
        settings["sidecar"] = json!({"cluster": "tenure", "token": "a"});
        Settings::parse(settings.to_string().as_bytes()).is_ok()
    });
}

#[test]
fn the_sidecars_settings_are_bounded() {
    let watch = |n| json!({"watch": [{"service": "a", "origin": "http://127.0.0.1:1", "interval": millis(n)}]});
    let takes = |settings: Value| takes(&["check", "--sidecar"], settings.to_string());
    let bounds: &[Bound] = &[
        (
            "volume",
            500,
            60_000,
            &|n| json!({"leases": {"volume": millis(n)}}),
        ),
        (
            "max_length",
            10,
            30 * 86_400,
            &|n| json!({"leases": {"max_length": n}}),
        ),
    ];
    check_both_sides(bounds, takes);
    assert_eq!([100, 99].map(watch).map(takes), [true, false]);
}

#[test]
fn a_topology_is_bounded() {
    let nodes = |name: &str, count| {
        Vec::from_iter(names(count).iter().map(|node| format!("{name}-{node}:1")))
    };
    let clusters = |count| {
        Value::from_iter(
            names(count)
                .iter()
                .map(|name| (name.clone(), json!({"nodes": nodes(name, 1)}))),
        )
    };
    let with_neighbours = |count| {
        let mut clusters = clusters(count);
        clusters["a"] = json!({"nodes": ["a:1"], "neighbours": names(count)});
        json!({"clusters": clusters})
    };
    let mut ring = clusters(8);
    (0..8).for_each(|n| ring[format!("n{n}")]["neighbours"] = json!([format!("n{}", (n + 1) % 8)]));
    let bounds: &[Bound] = &[
        (
            "nodes",
            1,
            64,
            &|n| json!({"clusters": {"a": {"nodes": nodes("a", n)}}}),
        ),
        ("clusters", 1, 1024, &|n| json!({"clusters": clusters(n)})),
        ("neighbours", 0, 4, &with_neighbours),
        ("probe", 0, 4, &|n| json!({"clusters": ring, "probe": n})),
    ];
    check_both_sides(bounds, |mut topology| {
        (topology["origin"], topology["sidecars"]) = ("http://127.0.0.1:1".into(), json!(["s:1"]));
        takes(&["tier", "--output", "."], topology.to_string())
    });
}

#[test]
fn settings_may_have_1_mib_and_a_whole_configuration_64_mib() {
    let spaced = |length: usize| format!("{{{}}}", " ".repeat(length - 2));
    for arguments in [&["check"][..], &["check", "--sidecar"]] {
        assert_eq!(
            [1 << 20, (1 << 20) + 1].map(|length| takes(arguments, spaced(length))),
            [true, false],
            "{arguments:?}"
        );
    }
    let envoy =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/envoy/envoy.yaml")).unwrap();
    let commented = |length: usize| format!("{envoy}#{}", " ".repeat(length - envoy.len() - 1));
    assert_eq!(
        [64 << 20, (64 << 20) + 1].map(|length| takes(&["check"], commented(length))),
        [true, false]
    );
}

#[test]
fn a_line_of_a_log_may_have_128_kib_and_256_columns() {
    let is_read =
        |line: String| tenure::simulate::trace::Trace::from_reader("log", line.as_bytes()).is_ok();
    let line = |length: usize| {
        let (start, end) = (
            "h - - [01/Aug/1995:00:00:01 -0400] \"GET /",
            " HTTP/1.0\" 200 18",
        );
        format!(
            "{start}{}{end}\n",
            text((length - start.len() - end.len()) as u64)
        )
    };
    assert_eq!(
        [128 << 10, (128 << 10) + 1].map(line).map(is_read),
        [true, false]
    );
    let table = |columns: u64| {
        format!(
            "time,id,size,{}\n1,a,5{}\n",
            names(columns - 3).join(","),
            ",0".repeat(columns as usize - 3)
        )
    };
    assert_eq!([256, 257].map(table).map(is_read), [true, false]);
}
