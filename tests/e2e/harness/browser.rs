//! Real Chromium, which `make test` puts on the PATH.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use super::Process;

/// The page's elements once a real browser has loaded it.
pub fn in_browser(url: &str) -> String {
    let (profile, mut chromium) = (tempfile::tempdir().unwrap(), Command::new("chromium"));
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--no-proxy-server",
        "--disable-background-networking",
    ]);
    chromium.args([
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--log-level=3",
    ]);
    // Chromium's sandbox does not start as root.
    if profile.path().metadata().unwrap().uid() == 0 {
        chromium.arg("--no-sandbox");
    }
    let browser = Process::spawn(
        chromium
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .args(["--dump-dom", url]),
    );
    assert!(browser.wait_for_exit().success());
    browser.log()
}
