use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use lockstep_storage::Access;

use crate::Progress;

/// What to do with a key that comes more than once. Order is that of the inputs, then of their rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Duplicates {
    #[default]
    Fail,
    First,
    Last,
}

/// How a version is written, whatever its records come from.
#[derive(Clone, Debug)]
pub struct Options {
    /// By default the base's count, or one that follows from the data's size.
    pub partitions: Option<u32>,
    /// Compress each value with zstd. A compressed base implies it.
    pub compress: bool,
    /// The URL of an earlier version to write patches against.
    pub base: Option<String>,
    pub duplicates: Duplicates,
    /// By default it follows from the values.
    pub content_type: Option<String>,
    /// The fields to list in the manifest. By default they follow from the values.
    pub schema: BTreeMap<String, String>,
    pub access: Access,
    pub memory_bytes: usize,
    /// At most this many; a small memory limit allows fewer.
    pub threads: usize,
    pub temp_dir: PathBuf,
    pub progress: Arc<Progress>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            partitions: None,
            compress: false,
            base: None,
            duplicates: Duplicates::Fail,
            content_type: None,
            schema: BTreeMap::new(),
            access: Access::from_env(),
            memory_bytes: 512 << 20,
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            temp_dir: std::env::temp_dir(),
            progress: Arc::default(),
        }
    }
}

/// A block of input, what is parsed from it, and a share of the sort buffer that is worth having.
const READER_BYTES: usize = 16 << 20;
/// A partition's index, twice, and the parts of an upload.
const WRITER_BYTES: usize = 48 << 20;

impl Options {
    pub(crate) fn readers(&self) -> usize {
        self.threads.min((self.memory_bytes / READER_BYTES).max(2)).max(1)
    }

    pub(crate) fn writers(&self, held_bytes: usize) -> usize {
        self.threads.min((self.memory_bytes.saturating_sub(held_bytes) / WRITER_BYTES).max(2)).max(1)
    }

    /// The rest is left for reading, and for writing when nothing had to be spilled.
    pub(crate) fn sort_bytes(&self) -> usize {
        self.memory_bytes / 8 * 5
    }
}
