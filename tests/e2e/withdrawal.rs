//! What the origin says of a stored page: that it is gone, or by a 304 that it is the same.

use crate::harness::*;

const WINDOWS: &str = "stale-while-revalidate=3600, stale-if-error=3600";

#[test]
fn a_page_that_has_moved_is_forbidden_or_is_gone_is_not_served_again() {
    for (origin, cache) in [start(json!({})), start_refreshing(json!({}))] {
        for status in [301, 302, 307, 401, 403, 404, 410, 451] {
            for cookie in [None, Some("analytics=1")] {
                let path = format!("/{status}/{}", cookie.is_some());
                let request = cookie.iter().fold(get(&path), |request, cookie| {
                    request.header("cookie", cookie)
                });
                origin.on(&path, Reply::stale_with(WINDOWS, "old"));
                cache.send(request.clone()).is_stored();
                origin.on(&path, Reply::status(status).body("withdrawn"));
                eventually("the origin's word has come", || {
                    cache.send(request.clone()).status == status
                });
                (0..2).for_each(|_| _ = cache.send(request.clone()).has_status(status));
                origin.on(&path, Reply::status(503).body("down"));
                (0..2).for_each(|_| _ = cache.send(request.clone()).has_status(503));
            }
        }
    }
}

#[test]
fn a_withdrawal_covers_fresh_variants_and_costs_them_only_a_validation() {
    let (origin, cache) = start_trusting(json!({}));
    let page = Reply::fresh("old")
        .header("etag", "\"1\"")
        .header("vary", "x-kind");
    origin.script(
        "/",
        [
            page.clone(),
            page,
            Reply::status(403),
            Reply::not_modified(),
        ],
    );
    let of_kind = |kind| get("/").header("x-kind", kind);
    cache.send(of_kind("a")).is_stored();
    cache.send(of_kind("b")).is_stored();
    cache
        .send(of_kind("a").header("cache-control", "no-cache"))
        .has_status(403);
    cache.send(of_kind("b")).is_revalidated().has_body("old");
    cache.send(of_kind("b")).is_hit();
}

#[test]
fn a_withdrawal_counts_in_answer_to_a_request_that_the_stored_page_could_not_answer() {
    let origin = Origin::start();
    let cache = Setup::new(origin.addr())
        .filter_after(filters::compressor())
        .start();
    let page = Reply::stale_with("stale-if-error=3600", "old ".repeat(100))
        .header("content-type", "text/html");
    let zipped = |request: Request| request.header("accept-encoding", "gzip");
    for (path, asker) in [
        ("/head", zipped(request("HEAD", "/head"))),
        ("/range", zipped(get("/range")).header("range", "bytes=0-9")),
        ("/variant", get("/variant")),
    ] {
        origin.script(
            path,
            [
                page.clone(),
                Reply::status(410),
                Reply::status(503).body("down"),
            ],
        );
        cache
            .send(zipped(get(path)))
            .is_stored()
            .has_header("content-encoding", "gzip");
        cache.send(asker).has_status(410);
        cache.send(zipped(get(path))).has_status(503);
    }
}

#[test]
fn a_withdrawal_that_a_later_filter_takes_for_itself_still_counts() {
    let origin = Origin::start();
    let cache = Setup::new(origin.addr())
        .filter_after(filters::custom_text(404, "gone"))
        .start();
    let stale = Reply::stale_with("stale-if-error=3600", "old").without("etag");
    origin.script(
        "/",
        [stale, Reply::status(404), Reply::status(503).body("down")],
    );
    cache.get("/").is_stored();
    cache.get("/").has_status(404).has_body("gone");
    cache.get("/").has_status(503);
}

#[test]
fn one_refused_refresh_does_not_stop_the_next() {
    for (origin, cache) in [start(json!({})), start_refreshing(json!({}))] {
        for status in [400, 429, 503] {
            let path = format!("/{status}");
            let refusal = Reply::status(status).body("no");
            origin.script(
                &path,
                [
                    Reply::stale_with(WINDOWS, "old"),
                    refusal.clone(),
                    refusal,
                    Reply::fresh("new"),
                ],
            );
            cache.get(&path).is_stored();
            cache.wait_for_fresh(get(&path), "new");
        }
    }
}

#[test]
fn a_304_for_another_version_updates_nothing() {
    for (origin, cache) in [start(json!({})), start_trusting(json!({}))] {
        origin.handle(|request| match request.headers.has("if-none-match") {
            true => Reply::not_modified()
                .header("etag", "\"v2\"")
                .header("x-version", "2"),
            false => Reply::fresh("new"),
        });
        origin.on("/", Reply::stale("old"));
        cache.get("/").is_stored();
        origin.unscript("/");
        cache.get("/").has_status(200).lacks_header("x-version");
        cache.get("/").has_body("new");
    }
}

#[test]
fn a_304_does_not_widen_who_may_get_a_response() {
    let (origin, cache) = start_trusting(json!({}));
    let varied = Reply::stale("a's").header("vary", "x-kind, accept-language");
    origin.script(
        "/varied",
        [
            varied,
            Reply::not_modified().header("vary", "accept-language"),
            Reply::fresh("b's"),
        ],
    );
    let of_kind = |kind| get("/varied").header("x-kind", kind);
    cache.send(of_kind("a")).is_stored();
    cache.send(of_kind("a")).is_revalidated();
    cache
        .send(of_kind("a"))
        .is_hit()
        .has_header("vary", "accept-language,x-kind");
    cache.send(of_kind("b")).has_body("b's");

    origin.script(
        "/",
        [
            Reply::stale("anonymous"),
            Reply::not_modified().cache_control("public"),
            Reply::fresh("a user's"),
        ],
    );
    cache.get("/").is_stored();
    cache.get("/").has_body("anonymous");
    cache
        .send(get("/").header("authorization", "Bearer a"))
        .has_body("a user's");
}
