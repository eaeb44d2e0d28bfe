//! The files of a store version: a manifest, and one data and one index file per partition.
//!
//! Everything here is synchronous and works on byte slices; mapping and fetching stay with the caller.
//! `docs/format.md` describes the bytes.
//!
//! ```
//! use lockstep_format::{KeyHash, Partition, PartitionWriter, Value};
//!
//! let mut data = Vec::new();
//! let mut writer = PartitionWriter::new(0, 1, &mut data)?;
//! writer.push(KeyHash::of(b"key"), b"key", Value::plain(b"value"))?;
//! let index = writer.finish()?.index;
//!
//! let partition = Partition::open(index, data)?;
//! assert_eq!(partition.get(b"key")?, Some(Value::plain(b"value")));
//! assert_eq!(partition.get(b"other")?, None);
//! # Ok::<(), lockstep_format::Error>(())
//! ```

mod batch;
#[doc(hidden)]
pub mod cause;
mod compression;
mod dictionary;
mod error;
mod hash;
mod index;
mod manifest;
mod md5;
mod names;
mod patch;
mod probe;
mod reader;
mod record;
mod stream;
pub mod varint;
mod writer;

pub use self::md5::{LANES as MD5_LANES, Md5Hasher};
pub use batch::{find_batch, prefetch};
pub use compression::{Compressor, Decompressor};
pub use dictionary::{MAX_DICTIONARY_BYTES, carry_dictionary, train_dictionary};
pub use error::{Damage, Error};
pub use hash::{KeyHash, MAX_PARTITIONS, default_partition_count, partition_of};
pub use manifest::digest_of;
pub use manifest::{
    Compression, Contents, FileInfo, FileKind, MANIFEST_FILE, MAX_MANIFEST_BYTES, Manifest, Md5,
    PartitionInfo, RowInfo,
};
pub use names::{is_same_name, join_name, split_name};
pub use patch::{PatchWriter, apply_patch};
pub use probe::{Probe, get_by_ranges};
pub use reader::{Candidate, Partition, Scan};
pub use record::{MAX_KEY_BYTES, MAX_VALUE_BYTES, Record, Value, check_sizes};
pub use stream::RecordStream;
pub use writer::{PartitionWriter, Written, writer_memory_bytes};
