//! A real site behind a stock web server.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::*;

/// Rust's books if the toolchain has its documentation, or else this project's own files.
fn site() -> PathBuf {
    let sysroot = Command::new("rustc")
        .args(["--print", "sysroot"])
        .output()
        .unwrap()
        .stdout;
    let book =
        Path::new(String::from_utf8(sysroot).unwrap().trim()).join("share/doc/rust/html/book");
    if book.is_dir() {
        book
    } else {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
    }
}

fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files_under(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

#[test]
fn the_second_crawl_of_a_real_site_is_all_hits() {
    let (root, port) = (site(), Port::reserve());
    let server = Process::spawn(
        Command::new("python3")
            .args([
                "-m",
                "http.server",
                "--bind",
                "127.0.0.1",
                &port.addr().port().to_string(),
            ])
            .current_dir(&root),
    );
    server.wait_for_port(port.addr());
    // The server states no lifetime, and the files may have been written a moment ago.
    let cache = Setup::new(port.addr())
        .settings(json!({"adaptive_ttl": {"min": "1h"}}))
        .start();

    let files = files_under(&root);
    assert!(files.len() > 20);
    for second_crawl in [false, true] {
        for file in &files {
            let target =
                format!("/{}", file.strip_prefix(&root).unwrap().display()).replace(' ', "%20");
            let response = cache.get(&target);
            response.has_status(200).has_body(fs::read(file).unwrap());
            response.check(response.hit() == second_crawl, "a miss and then a hit");
        }
        // So that each file is served by the worker that did not fetch it.
        if files.len().is_multiple_of(2) {
            cache.get("/");
        }
    }
    println!("crawled {} files of {}", files.len(), root.display());
}
