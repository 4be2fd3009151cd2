//! The policies and protocols on real traces, which are not part of the project: see
//! `docs/benchmarks.md`. Without them, these tests say so and pass.

mod exact;
mod policies;

use std::path::PathBuf;

use indicatif::ProgressBar;
use tenure::simulate::trace::Trace;

fn folder() -> Option<PathBuf> {
    let folder = std::env::var_os("TRACES")
        .map(PathBuf::from)
        .filter(|folder| folder.is_dir());
    if folder.is_none() {
        use std::io::Write;
        // Past the test runner, which hides what a passing test prints.
        let _ = writeln!(
            std::io::stderr(),
            "skipped: TRACES does not name the folder of traces"
        );
    }
    folder
}

fn load(name: &str) -> Option<Trace> {
    Some(
        Trace::load(
            &[folder()?.join(format!("{name}.csv.gz"))],
            &ProgressBar::hidden(),
        )
        .unwrap(),
    )
}
