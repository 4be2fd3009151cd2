//! What a write invalidates (RFC 9111 section 4.4, RFC 9875).

use crate::harness::*;

/// Stores each request's response, runs `change`, and says which are still hits. Both workers must agree.
#[track_caller]
pub fn survivors<const N: usize>(
    cache: &Proxy,
    requests: [Request; N],
    change: impl FnOnce(),
) -> [bool; N] {
    for request in &requests {
        cache.send(request.clone());
        cache.send(request.clone()).is_hit();
        cache.send(request.clone()).is_hit();
    }
    change();
    requests.map(|request| {
        let stored_only = request.header("cache-control", "only-if-cached");
        let [one, other] = [(); 2].map(|()| cache.send(stored_only.clone()).hit());
        assert_eq!(one, other, "the workers disagree on {stored_only:?}");
        one
    })
}

/// A site whose writes are answered with the status and the field that the request names.
fn obliging_site() -> (Origin, Proxy) {
    let (origin, cache) = start(json!({}));
    origin.handle(|request| match request.value("x-answer").split_once(' ') {
        Some((status, field)) => {
            let (name, value) = field.split_once(": ").unwrap();
            Reply::status(status.parse().unwrap()).header(name, value)
        }
        None => Reply::fresh("x").header("cache-groups", request.value("x-groups")),
    });
    (origin, cache)
}

fn write(cache: &Proxy, method: &str, path: &str, answer: &str) {
    cache
        .send(
            request(method, path)
                .header("x-answer", answer)
                .body("data"),
        )
        .is_miss();
}

#[test]
fn an_unsafe_method_that_succeeds_invalidates_its_url() {
    let (origin, cache) = obliging_site();
    let writes = [
        ("POST", 200, false),
        ("POST", 303, false),
        ("PUT", 204, false),
        ("PATCH", 200, false),
        ("DELETE", 202, false),
        ("MKCOL", 201, false),
        ("POST", 403, true),
        ("DELETE", 500, true),
        ("OPTIONS", 200, true),
    ];
    for (method, status, survives) in writes {
        let stored = [get("/a"), get("/a?page=2"), get("/a").host("other.test")];
        let left = survivors(&cache, stored, || {
            write(&cache, method, "/a", &format!("{status} x-a: 1"))
        });
        assert_eq!(left, [survives, true, true], "{method} answered {status}");
        assert!(
            origin
                .all_requests()
                .iter()
                .any(|sent| sent.method == method && sent.body == b"data")
        );
    }
}

#[test]
fn location_and_content_location_invalidate_on_the_same_host_only() {
    let (_origin, cache) = obliging_site();
    let references = [
        ("/dir/item", false),
        ("item", false),
        ("../dir/./item#part", false),
        ("http://SITE.test:80/dir/item", false),
        ("//site.test/dir/item", false),
        ("http://site.test:8080/dir/item", true),
        ("http://other.test/dir/item", true),
    ];
    for field in ["location", "content-location"] {
        for (reference, survives) in references {
            let stored = [get("/dir/item"), get("/dir/item").host("other.test")];
            let left = survivors(&cache, stored, || {
                write(
                    &cache,
                    "POST",
                    "/dir/form",
                    &format!("201 {field}: {reference}"),
                )
            });
            assert_eq!(left, [survives, true], "{field}: {reference}");
        }
    }
}

#[test]
fn a_write_invalidates_the_groups_it_names_on_its_own_host() {
    let (_origin, cache) = obliging_site();
    let member = |path, groups| get(path).header("x-groups", groups);
    let stored = [
        member("/one", r#""news""#),
        member("/two", r#""sport", "weather""#),
        member("/case", r#""News""#),
        member("/one", r#""news""#).host("other.test"),
    ];
    let answer = r#"200 cache-group-invalidation: "news", "weather""#;
    // RFC 9875 section 3: the field is ignored on the response to a safe method.
    let by_read = survivors(&cache, stored.clone(), || {
        drop(cache.send(get("/read").header("x-answer", answer)))
    });
    assert_eq!(by_read, [true; 4]);
    assert_eq!(
        survivors(&cache, stored, || write(&cache, "POST", "/edit", answer)),
        [false, false, true, true]
    );
}

#[test]
fn a_write_takes_effect_before_its_body_arrives() {
    let (origin, cache) = start(json!({}));
    let gate = Gate::new();
    origin.script(
        "/",
        [
            Reply::fresh("old"),
            Reply::ok("done").held_at(0, &gate),
            Reply::fresh("new"),
        ],
    );
    cache.get("/").is_stored();
    let mut write = cache.start(request("PUT", "/").body("new"));
    write.head().has_status(200);
    cache.get("/").has_body("new");
    gate.open();
    write.finish();
}
