//! The filter's limits on one request or response.

use crate::budget::body_of;
use crate::harness::*;
use crate::invalidation::survivors;
use crate::purging::purge;

#[test]
fn the_largest_object_is_stored_and_a_larger_one_passes_whole() {
    let (origin, cache) = start(json!({"max_object_size": 100_000}));
    origin.handle(|request| {
        let reply = Reply::fresh(body_of(request.path()));
        if request.path().ends_with('0') {
            reply
        } else {
            reply.chunked()
        }
    });
    for (path, is_stored) in [
        ("/100000/0", true),
        ("/100000/1", true),
        ("/100001/0", false),
        ("/100001/1", false),
    ] {
        cache.get(path).has_body(body_of(path));
        assert_eq!(
            cache.get(path).has_body(body_of(path)).hit(),
            is_stored,
            "{path}"
        );
    }
    eventually("the reason is counted", || {
        cache.stat("reason_too_large") == 4
    });
}

#[test]
fn variants_tags_and_vary_fields_are_bounded() {
    let (origin, cache) = start(json!({"max_variants": 3}));
    origin.handle(|request| {
        Reply::fresh("x")
            .header("vary", request.value("x-vary"))
            .header("surrogate-key", request.value("x-tags"))
    });
    let variant = |n: u32| {
        get("/")
            .header("x-vary", "x-a")
            .header("x-a", n.to_string())
    };
    let held = |count| {
        (0..count)
            .filter(|&n| {
                cache
                    .send(variant(n).header("cache-control", "only-if-cached"))
                    .hit()
            })
            .count()
    };
    (0..3).for_each(|n| drop(cache.send(variant(n))));
    assert_eq!(held(3), 3);
    cache
        .send(variant(3))
        .is_stored()
        .has_cache_status("fwd", "vary-miss");
    assert_eq!(held(4), 3);

    let list = |count: u32, separator| {
        (0..count)
            .map(|n| format!("n{n}"))
            .collect::<Vec<_>>()
            .join(separator)
    };
    for (field, separator, most) in [("x-vary", ",", 32), ("x-tags", " ", 128)] {
        cache
            .send(get(&format!("/{field}")).header(field, list(most, separator)))
            .is_stored();
        cache
            .send(get("/over").header(field, list(most + 1, separator)))
            .is_not_stored()
            .because("headers-too-large");
    }
}

#[test]
fn a_key_may_have_8_kib() {
    let (origin, cache) = start(json!({}));
    origin.handle(|_| Reply::fresh("x"));
    let rest = format!(
        "{HOST}={}\n:scheme=http\nproto=http\n",
        cluster_name(origin.addr())
    );
    let longest = format!("/{}", "a".repeat(8192 - 1 - rest.len()));
    cache.get(&longest).is_stored();
    cache.get(&longest).is_hit();
    cache
        .get(&format!("{longest}a"))
        .is_bypass()
        .because("uri")
        .has_body("x");
}

#[test]
fn a_response_may_have_64_kib_of_headers() {
    let origin = Origin::start();
    let setup = Setup::new(origin.addr()).edit_cluster(|cluster| {
        let options = &mut cluster["typed_extension_protocol_options"]["envoy.extensions.upstreams.http.v3.HttpProtocolOptions"];
        options["common_http_protocol_options"] = json!({"max_response_headers_kb": 96});
    });
    let (cache, date) = (setup.start(), date(0));
    let others =
        format!(":status200cache-controlmax-age=3600content-length1date{date}x-long").len();
    for (path, bytes, is_stored) in [("/most", 65_536, true), ("/over", 65_537, false)] {
        let long = "a".repeat(bytes - others);
        origin.on(
            path,
            Reply::fresh("x")
                .header("date", &date)
                .header("x-long", &long),
        );
        cache.get(path).has_header("x-long", &long);
        assert_eq!(cache.get(path).has_header("x-long", &long).hit(), is_stored);
    }
}

#[test]
fn a_request_may_have_16_ranges() {
    let (origin, cache) = start(json!({}));
    origin.on("/", Reply::fresh(noise(1, 100)));
    cache.get("/").is_stored();
    let ranges = |count| {
        let parts = Vec::from_iter((0..count).map(|n| format!("{0}-{0}", 2 * n)));
        cache.send(get("/").header("range", format!("bytes={}", parts.join(","))))
    };
    ranges(16).is_hit().has_status(206);
    ranges(17).is_hit().has_status(200).has_body(noise(1, 100));
}

#[test]
fn a_purge_may_have_128_tags_of_8_kib() {
    let origin = Origin::start();
    let cache = Setup::new(origin.addr())
        .settings(json!({"purge_token": "open-sesame"}))
        .edit_manager(|manager| {
            manager["common_http_protocol_options"] = json!({"max_headers_count": 200})
        })
        .start();
    let status = |count: usize, length: usize| {
        let tagged = (0..count).fold(purge("/"), |purge, n| {
            purge.header("purge-tag", format!("{n:0length$}"))
        });
        cache.send(tagged).status
    };
    assert_eq!(
        [
            status(128, 3),
            status(129, 3),
            status(1, 8192),
            status(1, 8193)
        ],
        [200, 400, 200, 400]
    );
}

#[test]
fn a_write_that_names_over_128_groups_invalidates_its_host() {
    let (origin, cache) = start(json!({}));
    origin.handle(|_| Reply::fresh("x"));
    for (count, survives) in [(128, true), (129, false)] {
        let groups = Vec::from_iter((0..count).map(|n| format!("\"{n}\"")));
        origin.on(
            "/write",
            Reply::status(204).header("cache-group-invalidation", groups.join(",")),
        );
        let write = || drop(cache.send(request("POST", "/write")));
        assert_eq!(survivors(&cache, [get("/other")], write), [survives]);
    }
}

#[test]
fn a_body_over_16_mib_is_not_fetched_in_the_background() {
    let (origin, cache) = start_refreshing(json!({"max_object_size": "17MiB"}));
    for (path, size, is_in_background) in
        [("/most", 16 << 20, true), ("/over", (16 << 20) + 1, false)]
    {
        let stale = Reply::stale_with("stale-while-revalidate=3600", vec![1; size]);
        origin.script(path, [stale.without("etag"), Reply::fresh(vec![2; size])]);
        cache.get(path).is_stored();
        let response = cache.get(path);
        assert_eq!(
            (response.body.len(), response.hit()),
            (size, is_in_background)
        );
    }
}
