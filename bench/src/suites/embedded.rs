//! Warm lookups inside one process. Every contender copies each value out.

use std::fs::File;
use std::hint::black_box;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use lockstep_format::{Decompressor, FileInfo, FileKind, KeyHash, Partition, PartitionInfo};
use lockstep_proto::{Keys, Values};
use lockstep_read::{Allowance, Decoder, Wanted};
use memmap2::{Advice, Mmap};

use crate::data::{Dataset, Key, LARGE_VALUES, Pattern, SMALL_VALUES, key, manifest};
use crate::machine::{SERVER_CORE, evict, keep_to, seconds};
use crate::peers::{lmdb, rocksdb};
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::contest;

const LOOKUPS: usize = 300_000;
const BATCH_KEYS: usize = 100;

fn open(version: &Path) -> Result<Vec<Partition<Mmap>>> {
    let manifest = manifest(version)?;
    evict(version)?;
    let open = |(number, info): (u32, &PartitionInfo)| {
        let map = |file: FileInfo, kind| -> Result<Mmap> {
            // SAFETY: a built version never changes.
            let map = unsafe { Mmap::map(&File::open(version.join(file.name(number, kind)))?) }?;
            // As a node loads a version that fits in memory.
            map.advise(Advice::HugePage)?;
            map.advise(Advice::PopulateRead)?;
            Ok(map)
        };
        Ok(Partition::open_listed(
            &manifest,
            number,
            map(info.index, FileKind::Index)?,
            map(info.data, FileKind::Data)?,
        )?)
    };
    (0..).zip(manifest.partitions()).map(open).collect()
}

pub fn run() -> Result<Vec<Row>> {
    let mut rows = compare(SMALL_VALUES)?;
    rows.extend(compare(LARGE_VALUES)?);
    Ok(rows)
}

fn compare(dataset: Dataset) -> Result<Vec<Row>> {
    let version = dataset.version(0)?;
    let partitions = open(&version)?;
    let partition_of = |hash: KeyHash| &partitions[hash.partition(partitions.len() as u32) as usize];
    let (environment, table) = lmdb::open(dataset)?;
    let transaction = environment.read_txn()?;
    let rocks = rocksdb::open(&rocksdb::folder(dataset)?, 4 << 30)?;
    keep_to(SERVER_CORE)?;

    // Touches every page and block, and compares whole values.
    for number in (0..dataset.records).step_by(if dataset.value_bytes < 1024 { 16 } else { 1 }) {
        let (key, value) = (key(number), dataset.value(number, 0));
        let ours = partition_of(KeyHash::of(&key)).get(&key)?.map(|value| value.stored);
        let theirs = [table.get(&transaction, &key)?.map(Vec::from), rocks.get(key)?];
        ensure!(
            ours == Some(&value) && theirs.iter().all(|other| other.as_deref() == ours),
            "record {number} differs"
        );
    }

    let mut rows = Vec::new();
    let (mut copy, mut batch, mut values) = (Vec::new(), Keys::default(), Values::default());
    let decompressor = Decompressor::default();
    let mut decoder = Decoder::new(&decompressor, None, Wanted::WHOLE)?;
    let mut take = |key: &Key, value: Option<&[u8]>| {
        copy.clear();
        copy.extend_from_slice(value.unwrap_or_default());
        dataset.check(key, Some(black_box(&copy)))
    };
    for pattern in [Pattern::Uniform, Pattern::Zipf] {
        let mut random = fastrand::Rng::with_seed(1);
        let [single, batch, lmdb, rocksdb] = contest(5, |contender| {
            let keys = pattern.keys(dataset, LOOKUPS, &mut random);
            let seconds = seconds(|| match contender {
                0 => keys.iter().try_for_each(|key| {
                    let hash = KeyHash::of(key);
                    let found = decoder.get(partition_of(hash), hash, key, |value| take(key, Some(value)));
                    found.ok().flatten().context("a key has no value")?
                }),
                1 => keys.chunks(BATCH_KEYS).try_for_each(|keys| {
                    batch.clear();
                    keys.iter().for_each(|key| batch.push(key));
                    values.reset(keys.len());
                    let partition_for = |_, hash| Some(partition_of(hash));
                    decoder.batch(&batch, 0..keys.len(), Allowance::ANY, partition_for, &mut values);
                    keys.iter().zip(values.iter()).try_for_each(|(key, value)| dataset.check(key, value))
                }),
                2 => keys.iter().try_for_each(|key| take(key, table.get(&transaction, key)?)),
                _ => keys.iter().try_for_each(|key| take(key, rocks.get_pinned(key)?.as_deref())),
            });
            Ok(seconds? * 1e9 / LOOKUPS as f64)
        })?;
        let mut row = |what: &str, peer: &str, times, least| {
            let measure = format!("in-process {what} against {peer}, {}, {pattern:?}", dataset.name);
            rows.push(Row::of_times(measure, times, "ns", Some(least)));
        };
        row("get", "LMDB", [&single, &lmdb], 2.5);
        row("get", "RocksDB", [&single, &rocksdb], 5.0);
        row("batch of 100", "LMDB", [&batch, &lmdb], 9.0);
    }

    let bytes = manifest(&version)?.bytes();
    let extra = bytes as f64 / dataset.records as f64 - (size_of::<Key>() + dataset.value_bytes) as f64;
    let measure = format!("bytes per record beyond key and value, {}", dataset.name);
    rows.push(Row::new(measure, format!("{} MiB in all", bytes >> 20), extra, " B", AtMost(14.0)));
    Ok(rows)
}
