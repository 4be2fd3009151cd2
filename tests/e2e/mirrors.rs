//! Mirror groups: bytes that are held under one URL are not downloaded under another.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::{Arc, Mutex};

use tenure::dedup::Identity;
use tenure::random::Random;

use crate::harness::*;
use crate::purging::purge;

/// How a mirror tells its files' digests.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Telling {
    Nothing,
    Beside(&'static str),
    List(&'static str),
    Header(&'static str),
}

/// A file server under `/pub/`.
pub struct Mirror {
    pub origin: Origin,
    files: Arc<Mutex<BTreeMap<String, Vec<u8>>>>,
}

impl Mirror {
    pub fn start(telling: Telling) -> Self {
        Self::with(telling, |_, reply| reply)
    }

    /// `adapt` changes each reply that has a file.
    pub fn with(
        telling: Telling,
        adapt: impl Fn(&Request, Reply) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let mirror = Self {
            origin: Origin::start(),
            files: Arc::default(),
        };
        let files = mirror.files.clone();
        mirror.origin.handle(move |request| {
            let (files, name) = (
                files.lock().unwrap(),
                request.path().strip_prefix("/pub/").unwrap_or_default(),
            );
            let hex = |body: &[u8], kind: &str| match kind.to_lowercase().contains("md5") {
                true => Identity::of(body).md5.to_string(),
                false => Identity::of(body).sha256.to_string(),
            };
            let beside = |suffix| files.get(name.strip_suffix(suffix)?);
            match (telling, files.get(name)) {
                (Telling::Header(field), Some(body)) => adapt(
                    request,
                    Reply::fresh(body).header(field, digest_field(field, body)),
                ),
                (_, Some(body)) => adapt(request, Reply::fresh(body)),
                (Telling::Beside(suffix), _) if beside(suffix).is_some() => {
                    Reply::ok(hex(beside(suffix).unwrap(), suffix) + "\r\n")
                }
                (Telling::List(list @ "MD5SUMS"), _) if name == list => {
                    Reply::ok(String::from_iter(files.iter().map(|(name, body)| {
                        format!("MD5 ({name}) = {}\n", hex(body, list))
                    })))
                }
                (Telling::List(list), _) if name == list => Reply::ok(String::from_iter(
                    files
                        .iter()
                        .map(|(name, body)| format!("{} *{name}\n", hex(body, list))),
                )),
                _ => Reply::status(404),
            }
        });
        mirror
    }

    pub fn publish(&self, name: &str, body: impl AsRef<[u8]>) {
        self.files
            .lock()
            .unwrap()
            .insert(name.into(), body.as_ref().into());
    }

    pub fn prefix(&self) -> String {
        format!("http://{}/pub/", self.origin.addr())
    }

    pub fn at(&self, request: Request) -> Request {
        request.host(&self.origin.addr().to_string())
    }

    pub fn get(&self, name: &str) -> Request {
        self.at(get(&format!("/pub/{name}")))
    }

    pub fn downloads(&self, name: &str) -> usize {
        self.origin
            .requests(&format!("/pub/{name}"))
            .iter()
            .filter(|request| request.method == "GET")
            .count()
    }
}

fn digest_field(field: &str, body: &[u8]) -> String {
    let Identity { md5, sha256 } = Identity::of(body);
    match field {
        "repr-digest" => format!("sha-256=:{}:", sha256.to_base64()),
        "digest" => format!("SHA-256={}", sha256.to_base64()),
        "x-goog-hash" => format!("crc32c=AAAAAA==, md5={}", md5.to_base64()),
        "x-amz-checksum-sha256" => sha256.to_base64(),
        _ => md5.to_base64(),
    }
}

/// A cache that routes by Host to each of `mirrors`, and its sidecar. Mirrors with one number form a group.
pub fn in_front_of(
    mirrors: &[(u8, &Mirror)],
    mut filter: Value,
    mut sidecar: Value,
) -> (Sidecar, Setup) {
    let groups = mirrors
        .chunk_by(|a, b| a.0 == b.0)
        .filter(|group| group[0].0 != 0);
    let groups = json!(Vec::from_iter(groups.map(|group| Vec::from_iter(
        group.iter().map(|(_, mirror)| mirror.prefix())
    ))));
    sidecar["mirrors"] = groups.clone();
    let sidecar = Sidecar::start(sidecar);
    (filter["mirrors"], filter["sidecar"], filter["purge_token"]) =
        (groups, sidecar.setting(), "open-sesame".into());
    if filter["dedup"]["timeout"].is_null() {
        filter["dedup"]["timeout"] = "30s".into();
    }
    let route = |header: Value, to| json!({"match": {"prefix": "/", "headers": [header]}, "route": {"cluster": cluster_name(to), "timeout": "0s"}});
    let to_disk = route(
        json!({"name": "tenure-disk", "present_match": true}),
        sidecar.addr(),
    );
    let setup = Setup::new(mirrors[0].1.origin.addr())
        .settings(filter)
        .cluster(sidecar.addr())
        .route(to_disk);
    let setup =
        mirrors
            .iter()
            .map(|(_, mirror)| mirror.origin.addr())
            .fold(setup, |setup, addr| {
                setup.cluster(addr).route(route(
                    json!({"name": ":authority", "string_match": {"exact": addr.to_string()}}),
                    addr,
                ))
            });
    (sidecar, setup)
}

fn pair(second: Mirror, filter: Value) -> (Mirror, Mirror, Sidecar, Proxy) {
    let first = Mirror::start(Telling::Nothing);
    let (sidecar, setup) = in_front_of(&[(1, &first), (1, &second)], filter, json!({}));
    (first, second, sidecar, setup.start())
}

fn pip_download(cache: &Proxy, mirror: &Mirror, wheels: &BTreeMap<String, Vec<u8>>) {
    let folder = tempfile::tempdir().unwrap();
    let pinned = wheels.iter().map(|(name, body)| {
        format!(
            "{}{name} --hash=sha256:{}\n",
            mirror.prefix(),
            Identity::of(body).sha256
        )
    });
    std::fs::write(
        folder.path().join("requirements"),
        String::from_iter(pinned),
    )
    .unwrap();
    let mut pip = Command::new("python3");
    pip.args([
        "-m",
        "pip",
        "--isolated",
        "download",
        "--no-deps",
        "--no-index",
        "--no-cache-dir",
        "--disable-pip-version-check",
    ]);
    pip.args([
        "--require-hashes",
        "--requirement",
        "requirements",
        "--proxy",
        &format!("http://{}", cache.addr()),
    ]);
    ["no_proxy", "NO_PROXY", "http_proxy", "HTTP_PROXY"]
        .iter()
        .for_each(|name| _ = pip.env_remove(name));
    let pip = Process::spawn(pip.current_dir(&folder));
    assert!(pip.wait_for_exit().success());
    wheels.iter().for_each(|(name, body)| {
        assert!(std::fs::read(folder.path().join(name)).unwrap() == *body)
    });
}

#[test]
fn pip_downloads_nothing_from_a_second_mirror_however_that_tells_its_digests() {
    let folder = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/wheels"))
        .output()
        .unwrap()
        .stdout;
    let folder = String::from_utf8(folder).unwrap().trim().to_owned();
    let read = |entry: std::fs::DirEntry| {
        (
            entry.file_name().into_string().unwrap(),
            std::fs::read(entry.path()).unwrap(),
        )
    };
    let wheels: BTreeMap<_, _> = std::fs::read_dir(&folder)
        .unwrap()
        .flatten()
        .map(read)
        .collect();
    assert_eq!(wheels.len(), 3);

    let headers = [
        "repr-digest",
        "digest",
        "content-md5",
        "x-goog-hash",
        "x-amz-checksum-sha256",
    ]
    .map(Telling::Header);
    let files = [
        Telling::Beside(".md5"),
        Telling::Beside(".sha256"),
        Telling::List("MD5SUMS"),
        Telling::List("SHA256SUMS"),
    ];
    // The first is the only one to download from, and the last has a WSMD5 of its own.
    let tellings = [
        &[Telling::Nothing][..],
        &headers,
        &files,
        &[Telling::Nothing],
    ]
    .concat();
    let mirrors: Vec<_> = tellings.iter().copied().map(Mirror::start).collect();
    let prefix = mirrors.last().unwrap().prefix();
    let wsmd5 =
        Sidecar::start(json!({"wsmd5": {"directories": [{"prefix": prefix, "path": folder}]}}));
    let peers = json!({"wsmd5": {"peers": [{"prefix": prefix, "endpoint": format!("http://{}/RPC2", wsmd5.addr())}]}});
    let (_sidecar, setup) = in_front_of(
        &Vec::from_iter(mirrors.iter().map(|mirror| (1, mirror))),
        json!({}),
        peers,
    );
    let cache = setup.start();
    for (at, mirror) in mirrors.iter().enumerate() {
        wheels
            .iter()
            .for_each(|(name, body)| mirror.publish(name, body));
        pip_download(&cache, mirror, &wheels);
        assert!(
            wheels
                .keys()
                .all(|name| mirror.downloads(name) == usize::from(at == 0)),
            "{:?}",
            tellings[at]
        );
    }
    let saved = wheels.values().map(Vec::len).sum::<usize>() * (mirrors.len() - 1);
    eventually("the savings are counted", || {
        ["bytes_not_downloaded", "bytes_not_stored"].map(|name| cache.stat(name))
            == [saved as u64; 2]
    });
}

#[test]
fn a_duplicate_has_its_own_urls_headers_and_permission() {
    let guarded = Mirror::with(Telling::Beside(".sha256"), |request, reply| {
        match request.value("x-plan").as_str() {
            "member" => reply.header("x-mirror", "second").cache_control("private"),
            "anyone" => reply.header("x-mirror", "second"),
            _ => Reply::status(403),
        }
    });
    let (first, second, _sidecar, cache) = pair(guarded, json!({}));
    [&first, &second]
        .iter()
        .for_each(|mirror| mirror.publish("a", "tiny"));
    cache.send(first.get("a")).is_stored();
    cache.send(second.get("a")).has_status(403);
    cache
        .send(second.get("a").header("x-plan", "member"))
        .is_not_stored()
        .has_body("tiny");
    let downloads = second.downloads("a");
    let part = cache.send(
        second
            .get("a")
            .header("x-plan", "anyone")
            .header("range", "bytes=1-2"),
    );
    part.is_stored()
        .because("duplicate")
        .has_body("in")
        .has_header("x-mirror", "second");
    cache.send(first.at(purge("/pub/a"))).has_status(200);
    cache.send(second.get("a")).is_hit().has_body("tiny");
    assert_eq!(second.downloads("a"), downloads);
}

#[test]
fn a_changed_file_is_not_answered_with_the_old_bytes_after_a_purge_or_its_lifetime() {
    let brief = Mirror::with(Telling::Beside(".md5"), |request, reply| {
        match request.path() {
            "/pub/brief" => reply.without("cache-control").cache_control("max-age=1"),
            _ => reply,
        }
    });
    let (first, second, _sidecar, cache) = pair(brief, json!({}));
    for name in ["purged", "brief"] {
        [&first, &second]
            .iter()
            .for_each(|mirror| mirror.publish(name, format!("old {name}")));
        cache.send(first.get(name));
        cache.send(second.get(name)).because("duplicate");
        second.publish(name, format!("new {name}"));
    }
    cache.send(second.at(purge("/pub/purged"))).has_status(200);
    cache.send(second.get("purged")).has_body("new purged");
    eventually("the pair expires", || {
        cache.send(second.get("brief")).text() == "new brief"
    });
    cache
        .send(first.get("purged"))
        .is_hit()
        .has_body("old purged");
}

#[test]
fn a_body_that_belies_its_claimed_digest_poisons_nothing() {
    let honest = Mirror::start(Telling::Header("repr-digest"));
    let liar = Mirror::with(Telling::Header("repr-digest"), |_, reply| {
        reply.body("evil")
    });
    let (_sidecar, setup) = in_front_of(&[(1, &honest), (1, &liar)], json!({}), json!({}));
    let cache = setup.start();
    [&honest, &liar]
        .iter()
        .for_each(|mirror| mirror.publish("a", "good"));
    cache.send(liar.get("a")).has_body("evil");
    cache.send(honest.get("a")).is_stored().has_body("good");
}

#[test]
fn a_host_outside_the_group_can_neither_read_nor_replace_its_objects() {
    let member = Mirror::start(Telling::Header("repr-digest"));
    let [rival, stranger] = [(); 2].map(|()| {
        Mirror::with(Telling::Header("repr-digest"), |_, reply| {
            reply.body("theirs")
        })
    });
    let (sidecar, setup) = in_front_of(
        &[(1, &member), (2, &rival), (0, &stranger)],
        json!({}),
        json!({}),
    );
    let cache = setup.start();
    [&member, &rival, &stranger]
        .iter()
        .for_each(|mirror| mirror.publish("a", "secret"));
    cache.send(member.get("a")).has_body("secret");
    [&rival, &stranger]
        .iter()
        .for_each(|mirror| _ = cache.send(mirror.get("a")).has_body("theirs"));
    cache.send(member.get("a")).is_hit().has_body("secret");
    assert_eq!(
        (
            sidecar.metric("inquiries_total"),
            stranger.origin.all_requests().len()
        ),
        (2.0, 1)
    );
}

#[test]
fn two_bodies_with_one_md5_are_never_confused() {
    // Marc Stevens's single-block collision (2012).
    let one = "4dc968ff0ee35c209572d4777b721587d36fa7b21bdc56b74a3dc0783e7b9518afbfa200a8284bf36e8e4b55b35f427593d849676da0d1555d8360fb5f07fea2";
    let one = tenure::dedup::Digest::<64>::from_hex(one.as_bytes())
        .unwrap()
        .0;
    let mut other = one;
    (other[35], other[55]) = (0x02, 0xd5);
    assert_eq!(Identity::of(&one).md5, Identity::of(&other).md5);
    for trust in ["same_path", "any_path"] {
        let (first, second, _sidecar, cache) = pair(
            Mirror::start(Telling::Header("content-md5")),
            json!({"dedup": {"trust_md5": trust}}),
        );
        for mirror in [&first, &second] {
            mirror.publish("one", one);
            mirror.publish("other", other);
        }
        cache.send(first.get("one")).has_body(one);
        if trust == "any_path" {
            cache.send(first.get("other")).has_body(other);
        }
        cache.send(second.get("other")).has_body(other);
        cache.send(second.get("one")).has_body(one);
        assert_eq!(
            [second.downloads("one"), second.downloads("other")],
            [1, 1],
            "{trust}"
        );
    }
}

#[test]
fn the_sidecar_follows_no_redirect_out_of_the_declared_mirrors() {
    let (first, second, _sidecar, cache) = pair(Mirror::start(Telling::Nothing), json!({}));
    let (outside, digest) = (Origin::start(), Identity::of(b"same").sha256.to_string());
    outside.handle(|_| Reply::ok(Identity::of(b"same").sha256.to_string()));
    first.publish("sum", &digest);
    let moved = |to: String| Reply::status(302).header("location", to);
    second
        .origin
        .on("/pub/in.sha256", moved(format!("{}sum", first.prefix())));
    second.origin.on(
        "/pub/out.sha256",
        moved(format!("http://{}/pub/sum", outside.addr())),
    );
    [(&first, "a"), (&second, "in"), (&second, "out")]
        .iter()
        .for_each(|(mirror, name)| mirror.publish(name, "same"));
    [first.get("a"), second.get("in"), second.get("out")]
        .into_iter()
        .for_each(|request| _ = cache.send(request).has_body("same"));
    assert_eq!(
        (
            second.downloads("in"),
            second.downloads("out"),
            outside.all_requests().len()
        ),
        (0, 1, 0)
    );
}

#[test]
fn a_frozen_sidecar_costs_one_time_out_and_is_then_skipped() {
    let (first, _second, sidecar, cache) = pair(
        Mirror::start(Telling::Nothing),
        json!({"dedup": {"timeout": "200ms"}, "leases": {"fleet_purges": false}}),
    );
    sidecar.with_process(|process| process.signal(Signal::STOP));
    for name in ["a", "b", "c", "d"] {
        first.publish(name, name);
        cache.send(first.get(name)).is_stored().has_body(name);
    }
    eventually("the stores are counted", || cache.stat("stores") == 4);
    assert_eq!(cache.stat("sidecar_failures"), 1);
}

#[test]
fn of_a_tenth_of_bytes_that_are_duplicates_none_is_stored_or_downloaded_twice() {
    let mirrors = [
        Mirror::start(Telling::List("SHA256SUMS")),
        Mirror::start(Telling::Header("content-md5")),
    ];
    let (_sidecar, setup) =
        in_front_of(&[(1, &mirrors[0]), (1, &mirrors[1])], json!({}), json!({}));
    let (cache, mut random) = (setup.start(), Random::new(6));
    let bodies: Vec<_> = (0..90)
        .map(|file| noise(file, 500 + random.below(40_000) as usize))
        .collect();
    let mut copies: Vec<_> = (0..90)
        .map(|file| (file, file % 2))
        .chain((0..90).step_by(9).map(|file| (file, 1 - file % 2)))
        .collect();
    copies
        .iter()
        .for_each(|&(file, mirror)| mirrors[mirror].publish(&file.to_string(), &bodies[file]));
    copies = copies.repeat(2);
    copies.sort_by_cached_key(|_| random.bits());
    copies.iter().for_each(|&(file, mirror)| {
        _ = cache
            .send(mirrors[mirror].get(&file.to_string()))
            .has_body(&bodies[file])
    });

    assert!((0..90).all(|file| {
        mirrors
            .iter()
            .map(|mirror| mirror.downloads(&file.to_string()))
            .sum::<usize>()
            == 1
    }));
    let duplicates = bodies.iter().step_by(9).map(Vec::len).sum::<usize>() as u64;
    eventually("the savings are counted", || {
        ["bytes_not_downloaded", "bytes_not_stored"].map(|name| cache.stat(name)) == [duplicates; 2]
    });
}
