use crate::{FileKind, MAX_KEY_BYTES, MAX_VALUE_BYTES};

/// Bytes that are not what a writer left there. Small and `Copy`, because every lookup may return it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the {file} file is damaged at byte {offset}: {cause}")]
pub struct Damage {
    pub file: FileKind,
    pub offset: u64,
    pub cause: &'static str,
}

impl Damage {
    #[cold]
    pub fn new(file: FileKind, offset: usize, cause: &'static str) -> Self {
        Self { file, offset: offset as u64, cause }
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Damage(#[from] Damage),
    #[error("{what} should be {expected} but is {found}")]
    Mismatch { what: String, expected: String, found: String },
    #[error("the manifest is not valid: {0}")]
    Manifest(String),
    #[error(
        "the version has format {found}, and this release reads formats up to {supported}: upgrade Lockstep"
    )]
    UnsupportedFormat { found: u64, supported: u64 },
    #[error("a key of {0} bytes is past the limit of {MAX_KEY_BYTES}")]
    KeyTooLarge(usize),
    #[error("a value of {0} bytes is past the limit of {MAX_VALUE_BYTES}")]
    ValueTooLarge(usize),
    #[error("records must belong to the partition and come in order of hash, then key, each key once")]
    OutOfOrder,
    #[error("there is no partition {number} of {count}")]
    NoSuchPartition { number: u32, count: u32 },
    #[error("zstd: {0}")]
    Zstd(&'static str),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

pub(crate) fn expect_equal<T: PartialEq + ToString>(what: &str, expected: T, found: T) -> Result<(), Error> {
    if expected == found {
        return Ok(());
    }
    Err(Error::Mismatch { what: what.to_owned(), expected: expected.to_string(), found: found.to_string() })
}
