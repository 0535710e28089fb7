//! Following a manifest's file, which `datacache-common` does. This module keeps the released
//! paths.

use std::path::Path;

use datacache_common::follow::MAX_FILE_BYTES;
pub use datacache_common::follow::{file, read, secret};

use crate::manifest::Manifest;

// A manifest that is too large must be refused, and never cut short and parsed.
const _: () = assert!(Manifest::MAX_BYTES <= MAX_FILE_BYTES);

/// Returns a file's content, and the manifest in it.
pub fn load(path: &Path) -> anyhow::Result<(Vec<u8>, Manifest)> {
    datacache_common::follow::load(path, Manifest::parse)
}
