use std::path::{Path, PathBuf};

const SHOWN_KEY_BYTES: usize = 200;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Storage(#[from] lockstep_storage::Error),
    #[error(transparent)]
    Format(#[from] lockstep_format::Error),
    /// Options that are out of range or contradict each other.
    #[error("{0}")]
    Options(String),
    /// A file that cannot be read as a whole.
    #[error("{file}: {cause}")]
    File { file: String, cause: String },
    /// A version's values cannot be given in the form that was asked for.
    #[error("{url}: {cause}")]
    Refused { url: String, cause: String },
    #[error("{place}: {cause} (--max-bad-rows, now {allowed}, lets a build skip bad rows)")]
    BadRow { place: String, cause: String, allowed: u64 },
    #[error(
        "duplicate key {key}, at {first} and {second}; keep one with --duplicates first or last, or the newest with --latest-by"
    )]
    Duplicate { key: String, first: String, second: String },
    #[error("key {key}, at {first} and {second}: {cause}")]
    Undecided { key: String, first: String, second: String, cause: String },
    #[error("cannot use temporary files in {}: {cause}; --temp-dir names another folder", folder.display())]
    Scratch { folder: PathBuf, cause: std::io::Error },
    #[error("the build was cancelled")]
    Cancelled,
}

impl Error {
    pub(crate) fn file(file: impl ToString, cause: impl ToString) -> Self {
        let (file, cause) = (file.to_string(), cause.to_string());
        // Errors of storage name the file themselves.
        let cause = cause.strip_prefix(&format!("{file}: ")).unwrap_or(&cause).to_owned();
        Self::File { file, cause }
    }

    pub(crate) fn scratch(folder: &Path) -> impl Fn(std::io::Error) -> Self {
        move |cause| Self::Scratch { folder: folder.to_owned(), cause }
    }
}

/// A key in quotes, short and safe for a terminal.
pub fn show_key(key: &[u8]) -> String {
    let shown = &key[..key.len().min(SHOWN_KEY_BYTES)];
    let rest = if shown.len() < key.len() { "…" } else { "" };
    match str::from_utf8(shown) {
        Ok(text) => format!("{text:?}{rest}"),
        Err(_) => format!("\"{}\"{rest}", shown.escape_ascii()),
    }
}
