//! The configurations in envoy/ and examples/.

use std::path::{Path, PathBuf};

use super::{run, tenure};
use crate::harness::*;

fn yaml_files(folder: &Path) -> Vec<PathBuf> {
    let paths = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| {
        if path.is_dir() {
            yaml_files(&path)
        } else {
            vec![path]
        }
    });
    found
        .filter(|path| path.extension().is_some_and(|ending| ending == "yaml"))
        .collect()
}

/// The bundled files in which some line starts with one of `starts`.
fn files_with(starts: &[&str]) -> Vec<PathBuf> {
    let mut files = ["envoy", "examples"]
        .map(|folder| yaml_files(&checkout().join(folder)))
        .concat();
    files.retain(|file| {
        let text = std::fs::read_to_string(file).unwrap();
        text.lines()
            .any(|line| starts.iter().any(|start| line.starts_with(start)))
    });
    assert!(!files.is_empty());
    files
}

/// A folder to run Envoy in, where dist/tenure.wasm is the filter under test.
pub fn as_if_built() -> Folder {
    let folder = Folder::new();
    std::fs::create_dir(folder.path().join("dist")).unwrap();
    std::fs::copy(wasm_path(), folder.path().join("dist/tenure.wasm")).unwrap();
    folder
}

#[test]
fn envoy_validates_every_envoy_file() {
    let folder = as_if_built();
    for file in files_with(&["static_resources:"]) {
        let mut envoy = envoy_command();
        envoy
            .current_dir(folder.path())
            .envs([("TENURE_TOKEN", "a"), ("TENURE_PURGE_TOKEN", "b")]);
        envoy.args(["--mode", "validate", "--concurrency", "1", "--config-path"]);
        run(envoy.arg(file))
            .exits(0)
            .says("OK")
            .never_says("Deprecated field");
    }
}

#[test]
fn tenure_check_passes_every_file_without_a_warning() {
    let kinds = [
        "static_resources:",
        "kind: WasmPlugin",
        "kind: TrafficExtension",
        "kind: EnvoyExtensionPolicy",
        "kind: EnvoyProxy",
    ];
    for file in files_with(&kinds) {
        run(tenure().arg("check").arg(file))
            .exits(0)
            .never_says("warning");
    }
}

#[test]
fn each_wasm_plugin_says_what_its_traffic_extension_says() {
    let spec = |file: &Path| {
        let resource: Value =
            serde_norway::from_str(&std::fs::read_to_string(file).unwrap()).unwrap();
        resource["spec"].as_object().unwrap().clone()
    };
    for file in files_with(&["kind: TrafficExtension"]) {
        let mut flattened = spec(&file);
        let wasm = flattened.remove("wasm").unwrap();
        flattened.extend(wasm.as_object().unwrap().clone());
        let twin = file
            .with_file_name("wasmplugin")
            .join(file.file_name().unwrap());
        assert_eq!(spec(&twin), flattened, "{}", twin.display());
    }
}
