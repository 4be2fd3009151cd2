//! What an operator touches: the command, the bundled files, and Istio's way of running the filter.

mod broken;
pub mod bundled;
mod check;
mod check_mesh;
mod ecds;
mod explain;
mod istio;
pub mod up;
mod watching;

use std::process::Command;

use crate::harness::wasm_path;

fn tenure() -> Command {
    let mut command = crate::harness::tenure();
    command.env("TENURE_WASM", wasm_path());
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    code: Option<i32>,
    /// Standard output, then standard error.
    pub text: String,
}

pub fn run(command: &mut Command) -> Ran {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    Ran {
        code: output.status.code(),
        text: String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
    }
}

impl Ran {
    pub fn warnings(&self) -> String {
        let lines = self.text.lines();
        lines.filter(|line| line.contains("warning")).collect()
    }

    #[track_caller]
    pub fn exits(&self, code: i32) -> &Self {
        assert_eq!(self.code, Some(code), "{}", self.text);
        self
    }

    #[track_caller]
    pub fn says(&self, part: &str) -> &Self {
        assert!(
            self.text.contains(part),
            "expected {part:?} in:\n{}",
            self.text
        );
        self
    }

    #[track_caller]
    pub fn never_says(&self, part: &str) -> &Self {
        assert!(
            !self.text.contains(part),
            "expected no {part:?} in:\n{}",
            self.text
        );
        self
    }
}
