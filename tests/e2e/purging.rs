//! PURGE requests.

use crate::harness::*;
use crate::invalidation::survivors;

const TOKEN: &str = "open-sesame";

pub fn purging_cache(mut settings: Value) -> (Origin, Proxy) {
    settings["purge_token"] = TOKEN.into();
    start(settings)
}

pub fn purge(target: &str) -> Request {
    request("PURGE", target).header("authorization", format!("Bearer {TOKEN}"))
}

fn scoped(scope: &str, target: &str) -> Request {
    purge(target).header("purge-scope", scope)
}

/// A purge of each kind that covers `path`.
pub fn every_scope(path: &str, prefix: &str, tag: &str) -> Vec<Request> {
    vec![
        purge(path),
        scoped("prefix", prefix),
        scoped("host", "/"),
        purge("/").header("purge-tag", tag),
        scoped("all", "/"),
    ]
}

fn tagging_site(settings: Value) -> (Origin, Proxy) {
    let (origin, cache) = purging_cache(settings);
    origin.handle(|request| {
        Reply::fresh(noise(1, 5000)).header("surrogate-key", request.value("x-tags"))
    });
    (origin, cache)
}

#[test]
fn each_scope_purges_what_it_covers_and_no_more() {
    let (origin, cache) = tagging_site(json!({}));
    let stored = [
        get("/dir/a").header("x-tags", "news sport"),
        get("/dir/a?page=2"),
        get("/other").header("x-tags", "newsletter"),
        get("/dir/a").host("other.test").header("x-tags", "news"),
    ];
    let left = [
        [false, true, true, true],
        [false, false, true, true],
        [false, false, false, true],
        [false, true, true, false],
        [false; 4],
    ];
    for (purge, left) in every_scope("/dir/a", "/dir/", "news").into_iter().zip(left) {
        let purged = || _ = cache.send(purge.clone()).has_status(200);
        assert_eq!(survivors(&cache, stored.clone(), purged), left, "{purge:?}");
    }
    assert!(
        origin
            .all_requests()
            .iter()
            .all(|request| request.method == "GET")
    );
    eventually("the memory is given back", || {
        cache.stat("purges") == 5 && cache.stat("objects") == 0
    });
}

#[test]
fn a_url_is_purged_under_every_key_that_a_rule_gives_it() {
    let (_origin, cache) = tagging_site(
        json!({"rules": [{"key": {"headers": ["x-tenant"], "query": {"drop": ["utm"]}}}]}),
    );
    let stored = [
        get("/a").header("x-tenant", "1"),
        get("/a?utm=1").header("x-tenant", "2"),
        get("/b"),
    ];
    assert_eq!(
        survivors(&cache, stored, || drop(cache.send(purge("/a?utm=2")))),
        [false, false, true]
    );
}

#[test]
fn a_soft_purge_leaves_the_body_for_a_304() {
    let (origin, cache) = purging_cache(json!({}));
    let tagged = Reply::fresh("body")
        .header("etag", "\"v1\"")
        .header("surrogate-key", "news");
    origin.script("/dir/a", [tagged, Reply::not_modified()]);
    cache.get("/dir/a").is_stored();
    for purge in every_scope("/dir/a", "/dir/", "news") {
        for _worker in 0..4 {
            cache.get("/dir/a").is_hit();
        }
        cache
            .send(purge.header("purge-mode", "soft"))
            .has_status(200);
        cache
            .get("/dir/a")
            .is_revalidated()
            .because("soft-purged")
            .has_body("body");
    }
}

#[test]
fn a_soft_purge_starts_the_stale_windows() {
    let (origin, cache) = purging_cache(json!({"stale_while_revalidate": "1m"}));
    let old = Reply::fresh("old").header("etag", "\"v1\"");
    origin.script("/", [old, Reply::fresh("new")]);
    cache.get("/").is_stored();
    cache
        .send(purge("/").header("purge-mode", "soft"))
        .has_status(200);
    cache
        .get("/")
        .is_hit()
        .because("stale-while-revalidate")
        .has_body("old");
    cache.wait_for_fresh(get("/"), "new");
}

#[test]
fn nothing_is_purged_without_the_token_or_by_a_senseless_request() {
    let (origin, cache) = tagging_site(json!({}));
    let refused = [
        (request("PURGE", "/"), 401),
        (
            request("PURGE", "/").header("authorization", "Bearer open-sesam"),
            401,
        ),
        (request("PURGE", "/").header("authorization", TOKEN), 401),
        (scoped("everything", "/"), 400),
        (scoped("tag", "/"), 400),
        (scoped("all", "/").header("purge-tag", "a"), 400),
        (purge("/").header("purge-mode", "gentle"), 400),
    ];
    for (request, status) in refused {
        assert_eq!(
            survivors(&cache, [get("/")], || _ =
                cache.send(request).has_status(status)),
            [true]
        );
    }
    cache.reload(json!({})).unwrap();
    assert_eq!(
        survivors(&cache, [get("/")], || _ =
            cache.send(purge("/")).has_status(403)),
        [true]
    );
    assert_eq!(origin.all_requests().len(), 1);
    assert!(!cache.log().contains(TOKEN));
}

#[test]
fn more_bans_than_the_list_holds_never_let_a_purged_object_through() {
    let (_origin, cache) = tagging_site(json!({}));
    let flood = || {
        cache
            .send(purge("/").header("purge-tag", "first"))
            .has_status(200);
        for batch in 0..14 {
            let tags = (0..80).map(|tag| format!("{batch}-{tag}"));
            cache
                .send(tags.fold(purge("/"), |purge, tag| purge.header("purge-tag", tag)))
                .has_status(200);
        }
    };
    assert_eq!(
        survivors(&cache, [get("/").header("x-tags", "first")], flood),
        [false]
    );
    cache.get("/").is_stored();
    cache.get("/").is_hit();
}
