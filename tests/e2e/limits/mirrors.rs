//! The sidecar's limits on what it asks of mirrors.

use tenure::consistency::FieldKey;
use tenure::dedup::Identity;
use tenure::dedup::wire::{DISK_FIELD, Order, Task};
use tenure::http::Url;

use crate::harness::*;

struct Site {
    mirror: Origin,
    sidecar: Sidecar,
}

/// A mirror that has a file at every path with no dot, and nothing else unless a test adds it.
fn site() -> Site {
    let mirror = Origin::start();
    mirror.handle(|request| {
        match request.path().contains(['.', 'S']) || request.method == "POST" {
            true => Reply::status(404),
            false => Reply::fresh("file"),
        }
    });
    let mirrors = [[format!("http://{}/", mirror.addr())]];
    let sidecar =
        Sidecar::start(json!({"mirrors": mirrors, "data_dir": "data", "disk_capacity": "10MiB"}));
    Site { mirror, sidecar }
}

impl Site {
    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.mirror.addr())
    }

    fn begin_search(&self, path: &str) -> Connection {
        let message = json!({"url": self.url(path)}).to_string();
        self.sidecar
            .begin(request("POST", "/v1/wsmd5/getObjectId").body(message))
    }

    fn has_digest(&self, path: &str) -> bool {
        self.sidecar
            .post("/v1/wsmd5/getMD5", json!({"url": self.url(path)}))
            .status
            == 200
    }

    fn finds_digest(&self, path: &str) -> bool {
        self.begin_search(path).finish().has_status(200);
        self.has_digest(path)
    }
}

pub fn order_to_keep(url: &str) -> Request {
    let order = Order {
        task: Task::Keep(Url::parse(url).unwrap()),
        expires: u64::MAX,
    };
    let order = FieldKey::new(Some(SIDECAR_TOKEN)).seal(DISK_FIELD, &order);
    get("/").header(DISK_FIELD, order)
}

/// The checksum of a file called `file`, and empty space up to this length.
fn checksum(length: usize) -> Reply {
    let line = format!("{}  file\n", Identity::of(b"file").md5);
    Reply::ok(" ".repeat(length.saturating_sub(line.len() + 1)) + "\n" + &line)
}

#[test]
fn a_checksum_file_may_have_64_kib_and_a_list_8_mib() {
    let site = site();
    for (folder, name, most) in [
        ("beside", "file.md5", 64 << 10),
        ("list", "MD5SUMS", 8 << 20),
    ] {
        for length in [most, most + 1] {
            site.mirror
                .on(&format!("/{folder}{length}/{name}"), checksum(length));
            assert_eq!(
                site.finds_digest(&format!("/{folder}{length}/file")),
                length == most,
                "{name}"
            );
        }
    }
}

#[test]
fn eight_lists_are_remembered() {
    for (lists, is_remembered) in [(8, true), (9, false)] {
        let site = site();
        for n in 0..lists {
            site.mirror.on(
                &format!("/{n}/SHA256SUMS"),
                checksum(0).header("etag", "\"v1\""),
            );
            assert!(site.finds_digest(&format!("/{n}/file")));
        }
        site.begin_search("/0/other").finish();
        let again = &site.mirror.requests("/0/SHA256SUMS")[1];
        assert_eq!(again.headers.has("if-none-match"), is_remembered);
    }
}

#[test]
fn three_redirects_are_followed() {
    let site = site();
    site.mirror.on("/0/file.md5", checksum(0));
    for n in 1..=4 {
        let onwards = Reply::status(302).header("location", format!("/{}/file.md5", n - 1));
        site.mirror.on(&format!("/{n}/file.md5"), onwards);
    }
    assert_eq!(
        ["/3/file", "/4/file"].map(|path| site.finds_digest(path)),
        [true, false]
    );
}

#[test]
fn searches_beyond_256_go_without_and_their_lists_are_read_a_few_at_a_time() {
    allow_many_connections();
    let (site, gate) = (site(), Gate::new());
    site.sidecar.with_process(|process| process.cap_growth(400));
    let list = checksum(8 << 20).held_at((8 << 20) - 1, &gate);
    let searches = Vec::from_iter((0..256).map(|n| {
        let path = format!("/{n}/SHA256SUMS");
        site.mirror.on(&path, list.clone());
        let search = site.begin_search(&format!("/{n}/file"));
        site.mirror.wait_for(&path, 1);
        search
    }));
    site.mirror.on("/late/file.md5", checksum(0));
    assert!(!site.finds_digest("/late/file"));
    site.mirror.stop();
    gate.open();
    searches
        .into_iter()
        .for_each(|mut search| _ = search.finish().has_status(200));
}

#[test]
fn downloads_beyond_64_are_relayed_and_not_kept() {
    let (site, gate) = (site(), Gate::new());
    let slow = Reply::fresh("file").held_at(1, &gate);
    site.mirror.handle(move |_| slow.clone());
    let download = |n: usize| {
        let mut download = site
            .sidecar
            .begin(order_to_keep(&site.url(&format!("/{n}"))));
        download.head();
        download
    };
    let downloads = Vec::from_iter((0..65).map(download));
    gate.open();
    for (n, mut download) in downloads.into_iter().enumerate() {
        download
            .finish()
            .has_body("file")
            .has_header(DISK_FIELD, if n < 64 { "keeping" } else { "relayed" });
    }
}
