//! A registry with the image that `make dist` wrote.

use std::process::Command;

use crate::harness::*;

/// Where the examples have the image.
const PLACEHOLDER: &str = "registry.example.com";

pub struct Registry(Origin);

impl Registry {
    pub fn start() -> Self {
        let (layout, version) = (Folder::new(), env!("CARGO_PKG_VERSION"));
        let archive = checkout().join(format!("dist/tenure-filter-{version}.oci.tar"));
        let mut tar = Command::new("tar");
        assert!(
            tar.arg("-xf")
                .arg(archive)
                .current_dir(layout.path())
                .status()
                .unwrap()
                .success()
        );
        let index: Value =
            serde_json::from_slice(&std::fs::read(layout.path().join("index.json")).unwrap())
                .unwrap();
        let origin = Origin::start();
        origin.on("/v2/", Reply::ok("{}"));
        origin.handle(move |request| {
            let manifest = &index["manifests"][0];
            let digest = match request.path().rsplit('/').next().unwrap() {
                tag if tag == version => manifest["digest"].as_str().unwrap(),
                digest => digest,
            };
            match std::fs::read(layout.path().join("blobs").join(digest.replace(':', "/"))) {
                Ok(blob) => {
                    Reply::ok(blob).header("content-type", manifest["mediaType"].as_str().unwrap())
                }
                Err(_) => Reply::status(404),
            }
        });
        Self(origin)
    }

    /// The first resource of an example, with its image in this registry.
    pub fn example(&self, path: &str) -> Value {
        let text = example(path)[0].to_string();
        assert!(text.contains(PLACEHOLDER));
        serde_json::from_str(&text.replace(PLACEHOLDER, &self.0.addr().to_string())).unwrap()
    }
}
