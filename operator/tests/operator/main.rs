mod documents;
mod feeds;
mod generated;
mod reference;
mod resources;
mod tables;
mod tenancy;

use std::path::{Path, PathBuf};

/// A path from the repository's root.
fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(relative)
}

fn read(relative: &str) -> String {
    std::fs::read_to_string(path(relative)).unwrap_or_else(|error| panic!("{relative}: {error}"))
}
