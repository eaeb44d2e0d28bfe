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
    /// The input has only new and changed rows, and the base has the rest.
    pub merge: bool,
    pub duplicates: Duplicates,
    /// Without it, a build of no rows fails.
    pub allow_empty: bool,
    /// Report a [`crate::Fingerprint`] of the records.
    pub fingerprint: bool,
    /// By default it follows from the values.
    pub content_type: Option<String>,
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
            merge: false,
            duplicates: Duplicates::Fail,
            allow_empty: false,
            fingerprint: false,
            content_type: None,
            access: Access::from_env(),
            memory_bytes: 512 << 20,
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            temp_dir: std::env::temp_dir(),
            progress: Arc::default(),
        }
    }
}

const MIN_MEMORY_BYTES: usize = 1 << 20;
/// A block of input, what is parsed from it, and a share of the sort buffer that is worth having.
const READER_BYTES: usize = 16 << 20;

impl Options {
    pub(crate) fn readers(&self) -> usize {
        self.threads.min((self.memory_bytes / READER_BYTES).max(2)).max(1)
    }

    /// For all rows in flight that are larger than a reader's block.
    pub(crate) fn large_row_bytes(&self) -> usize {
        self.memory_bytes / 4
    }

    /// The rest is left for reading, and for writing when nothing had to be spilled.
    pub(crate) fn sort_bytes(&self) -> usize {
        self.memory_bytes / 8 * 5
    }
}

/// From a size such as `256MiB` or `4G`.
pub fn parse_memory(text: &str) -> Result<usize, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_lowercase();
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000f64), |prefix| (prefix, 1024.0));
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix);
    let number = number.trim().parse::<f64>().ok();
    let bytes = number.zip(power).map(|(number, power)| number * base.powi(power as i32));
    let bytes = bytes.map(|bytes| bytes as usize).filter(|&bytes| bytes >= MIN_MEMORY_BYTES);
    bytes.ok_or("give a size of at least 1MiB, such as 256MiB or 4GiB")
}
