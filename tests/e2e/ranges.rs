//! Ranges of stored responses (RFC 9110 sections 13.1.5 and 14).

use crate::harness::*;

const MODIFIED: &str = "Mon, 01 Jan 2001 00:00:00 GMT";

fn range(ranges: &str) -> Request {
    get("/").header("range", ranges)
}

fn stored_digits() -> (Origin, Proxy) {
    let (origin, cache) = start(json!({}));
    let reply = Reply::fresh("0123456789").header("content-type", "text/csv");
    origin.on(
        "/",
        reply
            .header("etag", "\"v1\"")
            .header("last-modified", MODIFIED),
    );
    cache.get("/").is_stored();
    (origin, cache)
}

#[test]
fn one_range_is_cut_from_the_stored_body() {
    let (_origin, cache) = stored_digits();
    for (asked, part, body) in [
        ("2-4", "2-4", "234"),
        ("7-", "7-9", "789"),
        ("-2", "8-9", "89"),
        ("9-99", "9-9", "9"),
        ("-99", "0-9", "0123456789"),
    ] {
        let response = cache.send(range(&format!("bytes={asked}")));
        response
            .is_hit()
            .has_status(206)
            .has_body(body)
            .has_header("content-range", &format!("bytes {part}/10"));
        response
            .has_header("etag", "\"v1\"")
            .has_header("content-type", "text/csv");
    }
    cache
        .get("/")
        .is_hit()
        .has_status(200)
        .has_body("0123456789")
        .lacks_header("content-range");
}

#[test]
fn several_ranges_come_as_multipart() {
    let (_origin, cache) = stored_digits();
    let response = cache.send(range("bytes=0-1, -1"));
    let content_type = response
        .is_hit()
        .has_status(206)
        .headers
        .get("content-type")
        .unwrap();
    let boundary = content_type
        .strip_prefix("multipart/byteranges; boundary=")
        .unwrap();
    let part = |range, bytes| {
        format!(
            "--{boundary}\r\nContent-Type: text/csv\r\nContent-Range: bytes {range}/10\r\n\r\n{bytes}\r\n"
        )
    };
    response.has_body(format!(
        "{}{}--{boundary}--\r\n",
        part("0-1", "01"),
        part("9-9", "9")
    ));
}

#[test]
fn a_range_past_the_end_is_refused_and_a_senseless_one_ignored() {
    let (_origin, cache) = stored_digits();
    for ranges in ["bytes=10-", "bytes=-0", "bytes=99999999999999999999-"] {
        cache
            .send(range(ranges))
            .is_hit()
            .has_status(416)
            .has_header("content-range", "bytes */10");
    }
    for ranges in [
        "bytes=5-2",
        "bytes=",
        "lines=1-2",
        "bytes=a-b",
        "bytes=0-,0-,0-",
    ] {
        cache
            .send(range(ranges))
            .is_hit()
            .has_status(200)
            .has_body("0123456789");
    }
    cache
        .send(head("/").header("range", "bytes=0-1"))
        .is_hit()
        .has_status(200);
}

#[test]
fn if_range_needs_a_strong_match() {
    let (_origin, cache) = stored_digits();
    for (condition, status) in [
        ("\"v1\"", 206),
        (MODIFIED, 206),
        ("\"v2\"", 200),
        ("W/\"v1\"", 200),
        (&date(0), 200),
    ] {
        cache
            .send(range("bytes=0-1").header("if-range", condition))
            .is_hit()
            .has_status(status);
    }
    cache
        .send(range("bytes=0-1").header("if-none-match", "\"v1\""))
        .is_hit()
        .has_status(304);
}

#[test]
fn a_range_of_a_stale_response_is_served_after_revalidation() {
    let (origin, cache) = start(json!({}));
    origin.script("/", [Reply::stale("0123456789"), Reply::not_modified()]);
    cache.get("/").is_stored();
    cache
        .send(range("bytes=1-2"))
        .is_revalidated()
        .has_status(206)
        .has_body("12");
    cache.get("/").is_hit().has_body("0123456789");
}

#[test]
fn an_origins_part_is_never_taken_for_the_whole() {
    let (origin, cache) = start(json!({}));
    origin.handle(|request| match request.headers.has("range") {
        true => Reply::status(206)
            .body("01")
            .cache_control("max-age=3600")
            .header("content-range", "bytes 0-1/10"),
        false => Reply::fresh("0123456789"),
    });
    cache
        .send(range("bytes=0-1"))
        .is_miss()
        .has_status(206)
        .has_body("01");
    cache.wait_for_fresh(get("/"), "0123456789");
    assert_eq!(origin.count("/"), 2);
}

#[test]
fn ranges_alone_fill_the_cache() {
    let (origin, cache) = start_refreshing(json!({}));
    let part = |range: &str, body| {
        Reply::status(206)
            .body(body)
            .cache_control("max-age=3600")
            .header("content-range", format!("bytes {range}/4"))
    };
    origin.script("/", [part("0-1", "01"), Reply::fresh("0123")]);
    origin.on("/all", part("0-3", "0123"));
    cache
        .send(range("bytes=0-1"))
        .is_not_stored()
        .because("partial");
    eventually("the whole is stored", || cache.stat("stores") == 1);
    cache.send(range("bytes=2-")).is_hit().has_body("23");
    cache
        .send(get("/all").header("range", "bytes=0-"))
        .is_stored()
        .has_status(206);
    cache
        .get("/all")
        .is_hit()
        .has_status(200)
        .has_body("0123")
        .lacks_header("content-range");
    assert_eq!(origin.all_requests().len(), 3);
}

#[test]
fn only_a_200_is_cut() {
    let (origin, cache) = start(json!({}));
    origin.on(
        "/",
        Reply::status(404)
            .body("not here")
            .cache_control("max-age=3600"),
    );
    cache.get("/").is_stored();
    cache
        .send(range("bytes=0-1"))
        .is_hit()
        .has_status(404)
        .has_body("not here");
}

#[test]
fn a_second_range_fetches_a_whole_of_up_to_4_mib() {
    let (origin, cache) = start(json!({}));
    origin.on("/page", Reply::fresh("shows that no filter edits bodies"));
    cache.get("/page").is_stored();
    for (size, is_filled) in [(4 << 20, true), ((4 << 20) + 1, false)] {
        let (path, body) = (format!("/{size}"), noise(1, size));
        let whole = body.clone();
        origin.handle(move |request| match request.headers.has("range") {
            true => Reply::status(206)
                .cache_control("max-age=3600")
                .header("content-range", format!("bytes 70000-199999/{size}"))
                .body(&whole[70_000..200_000]),
            false => Reply::fresh(&whole),
        });
        let hits = [(); 3].map(|()| {
            let part = cache.send(get(&path).header("range", "bytes=70000-199999"));
            part.has_status(206).has_body(&body[70_000..200_000]).hit()
        });
        assert_eq!(hits, [false, false, is_filled]);
    }
}
