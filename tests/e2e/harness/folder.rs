//! Files that a test writes or reads.

use std::path::{Path, PathBuf};

pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A temporary folder.
pub struct Folder(tempfile::TempDir);

impl Default for Folder {
    fn default() -> Self {
        Self::new()
    }
}

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// The file is moved into place, which is what Envoy watches for.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let (draft, file) = (self.path().join("draft"), self.path().join(name));
        std::fs::write(&draft, content).unwrap();
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        std::fs::rename(draft, &file).unwrap();
        file
    }
}
