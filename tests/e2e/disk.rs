//! Objects too large for memory, on the sidecar's disk.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::harness::*;
use crate::mirrors::{Mirror, Telling, in_front_of};
use crate::purging::purge;

const SIZE: usize = 1_500_000;

struct Site {
    mirror: Mirror,
    sidecar: Sidecar,
    setup: Setup,
    cache: Proxy,
}

/// Files are named by their seed.
fn site(capacity: &str, adapt: impl Fn(&Request, Reply) -> Reply + Send + Sync + 'static) -> Site {
    let mirror = Mirror::with(Telling::Nothing, move |request, reply| {
        adapt(
            request,
            reply.header("etag", "\"v1\"").header("content-type", "a/b"),
        )
    });
    (1..5).for_each(|seed| mirror.publish(&seed.to_string(), noise(seed, SIZE)));
    let (sidecar, setup) = in_front_of(
        &[(1, &mirror)],
        json!({"max_object_size": "64KiB"}),
        json!({"data_dir": "data", "disk_capacity": capacity}),
    );
    Site {
        cache: setup.clone().start(),
        mirror,
        sidecar,
        setup,
    }
}

impl Site {
    #[track_caller]
    fn get(&self, seed: u64) -> Response {
        self.cache
            .send(self.mirror.get(&seed.to_string()))
            .has_status(200)
            .has_body(noise(seed, SIZE))
            .lacks_header("tenure-disk")
            .clone()
    }

    fn files(&self, folder: &str) -> Vec<PathBuf> {
        self.sidecar
            .dir
            .path()
            .join("data")
            .join(folder)
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .collect()
    }
}

#[test]
fn a_large_object_is_downloaded_once_and_then_follows_the_rules_of_any_other() {
    let site = site("100MiB", |_, reply| reply);
    let (Site { mirror, cache, .. }, body) = (&site, noise(1, SIZE));
    site.get(1).is_stored().because("disk");
    site.get(1).is_stored().because("duplicate");
    let asked = mirror.origin.all_requests().len();
    site.get(1)
        .is_hit()
        .because("disk")
        .has_header("content-type", "a/b")
        .has_header("etag", "\"v1\"")
        .age();
    let range = |range| mirror.get("1").header("range", range);
    cache
        .send(range("bytes=262000-800000"))
        .is_hit()
        .has_status(206)
        .has_body(&body[262_000..=800_000])
        .has_header("content-range", "bytes 262000-800000/1500000");
    cache
        .send(range("bytes=-1").header("if-range", "\"v0\""))
        .is_hit()
        .has_status(200)
        .has_body(&body);
    cache.send(range("bytes=1500000-")).has_status(416);
    cache
        .send(mirror.get("1").header("if-none-match", "\"v1\""))
        .is_hit()
        .has_status(304);
    cache
        .send(mirror.at(head("/pub/1")))
        .is_hit()
        .has_header("content-length", "1500000");
    assert_eq!(
        (mirror.origin.all_requests().len(), mirror.downloads("1")),
        (asked, 1)
    );

    mirror.publish("1", noise(9, SIZE));
    cache.send(mirror.at(purge("/pub/1"))).has_status(200);
    (0..3).for_each(|_| _ = cache.send(mirror.get("1")).has_body(noise(9, SIZE)));
    assert_eq!(mirror.downloads("1"), 2);
}

#[test]
fn it_survives_a_restart_of_both_parts_and_a_range_alone_brings_it_there() {
    let site = site("100MiB", |request, reply| {
        match request.headers.has("range") {
            true => Reply::status(206)
                .body(&noise(1, SIZE)[..2])
                .header("content-range", format!("bytes 0-1/{SIZE}")),
            false => reply,
        }
    });
    site.cache
        .send(site.mirror.get("1").header("range", "bytes=0-1"))
        .has_status(206);
    eventually("the whole is on the disk", || {
        site.files("objects-v1").len() == 1
    });
    eventually("it is known", || {
        site.sidecar
            .post(
                "/v1/wsmd5/getMD5",
                json!({"url": format!("{}1", site.mirror.prefix())}),
            )
            .status
            == 200
    });
    site.sidecar.restart();
    let site = Site {
        cache: site.setup.clone().start(),
        ..site
    };
    site.get(1).because("duplicate");
    site.get(1).is_hit();
    assert_eq!(site.mirror.downloads("1"), 2);
}

#[test]
fn an_expired_object_is_confirmed_without_a_download_and_covers_an_error() {
    let site = site("100MiB", |_, reply| {
        reply
            .header("age", "4000")
            .cache_control("stale-if-error=3600")
    });
    (0..3).for_each(|_| _ = site.get(1).is_miss());
    site.mirror.origin.stop();
    site.get(1).because("stale-if-error");
    assert_eq!(site.mirror.downloads("1"), 1);
}

#[test]
fn what_is_private_never_reaches_the_disk_and_a_client_cannot_give_orders() {
    let site = site("100MiB", |request, reply| {
        if request.path() == "/pub/1" {
            reply.cache_control("private")
        } else {
            reply
        }
    });
    (0..2).for_each(|_| _ = site.get(1).is_not_stored());
    assert!(site.files("objects-v1").is_empty());
    site.cache
        .send(site.mirror.get("absent").header("tenure-disk", "AQA"))
        .has_status(400)
        .because("own-field");
    Connection::open(site.sidecar.addr())
        .send(get("/pub/1").header("tenure-disk", "AQA"))
        .has_status(403);
}

#[test]
fn the_budget_holds_and_the_least_recently_used_goes() {
    let site = site("3200KiB", |_, reply| reply);
    [1, 2, 1, 3, 1, 2]
        .into_iter()
        .for_each(|seed| drop(site.get(seed)));
    assert_eq!(
        ["1", "2", "3"].map(|name| site.mirror.downloads(name)),
        [1, 2, 1]
    );
    assert!(
        site.files("objects-v1")
            .iter()
            .map(|file| file.metadata().unwrap().len())
            .sum::<u64>()
            <= 3200 << 10
    );
}

#[test]
fn a_kill_during_a_write_leaves_no_partial_body_and_all_else() {
    let gate = Gate::new();
    let held = gate.clone();
    let site = site("100MiB", move |request, reply| {
        if request.path() == "/pub/2" {
            reply.held_at(SIZE / 2, &held)
        } else {
            reply
        }
    });
    site.get(1);
    let mut download = site.cache.start(site.mirror.get("2"));
    download.peek_body();
    assert_eq!(site.files("unfinished").len(), 1);
    site.sidecar.restart();
    assert!(download.try_finish().is_err());
    gate.open();
    assert_eq!(
        (
            site.files("unfinished").len(),
            site.files("objects-v1").len()
        ),
        (0, 1)
    );
    [2, 2, 1].into_iter().for_each(|seed| drop(site.get(seed)));
    assert_eq!(site.mirror.downloads("1"), 1);

    site.sidecar.kill();
    site.get(1).is_miss();
}

#[test]
fn a_mirror_that_hangs_up_leaves_nothing() {
    let site = site("100MiB", |_, reply| reply.cut_at(SIZE - 1));
    assert!(site.cache.start(site.mirror.get("1")).try_finish().is_err());
    assert!(site.files("objects-v1").is_empty() && site.files("unfinished").is_empty());
}

#[test]
fn a_disk_that_takes_no_more_still_relays_whole_bodies() {
    let site = site("100MiB", |_, reply| reply);
    site.mirror.publish("huge", noise(7, 8 << 20));
    site.get(1);
    // Writes past 6 MiB then fail, as they do on a full disk.
    site.sidecar.restart_under(&[
        "bash",
        "-c",
        "trap '' XFSZ; ulimit -f 6144; exec \"$@\"",
        "-",
    ]);
    (0..2).for_each(|_| {
        _ = site
            .cache
            .send(site.mirror.get("huge"))
            .has_body(noise(7, 8 << 20))
    });
    assert!(
        site.sidecar
            .with_process(Process::log)
            .contains("a download was not kept")
    );
    site.get(1);
    assert_eq!(
        (
            site.files("unfinished").len(),
            site.files("objects-v1").len(),
            site.mirror.downloads("1")
        ),
        (0, 1, 1)
    );
}

#[test]
fn a_damaged_file_never_passes_for_whole_and_is_fetched_again() {
    let site = site("100MiB", |_, reply| reply);
    let damages: [fn(&std::fs::File); 3] = [
        |file| file.write_all_at(b"rot", 1_000_000).unwrap(),
        |file| file.set_len(1000).unwrap(),
        |file| {
            file.write_all_at(b"9", file.metadata().unwrap().len() - 1)
                .unwrap()
        },
    ];
    for (round, damage) in damages.into_iter().enumerate() {
        eventually("it is a hit", || site.get(1).hit());
        damage(
            &std::fs::OpenOptions::new()
                .write(true)
                .open(&site.files("objects-v1")[0])
                .unwrap(),
        );
        let outcome = site.cache.start(site.mirror.get("1")).try_finish();
        assert!(outcome.map_or(true, |response| response.body == noise(1, SIZE)));
        site.get(1);
        assert_eq!(site.mirror.downloads("1"), round + 2);
    }
}
