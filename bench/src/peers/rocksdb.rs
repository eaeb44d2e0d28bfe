//! RocksDB, bulk-loaded into one sorted level, with a Bloom filter and no compression.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, IngestExternalFileOptions, Options, SstFileWriter,
};

use crate::data::{Dataset, Key};
use crate::machine::cached;

fn options(cache_bytes: usize) -> Result<Options> {
    let mut table = BlockBasedOptions::default();
    table.set_bloom_filter(10.0, false);
    table.set_block_cache(&Cache::new_lru_cache(cache_bytes)?);
    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_compression_type(DBCompressionType::None);
    options.set_block_based_table_factory(&table);
    Ok(options)
}

/// The fastest way in: all in memory, with no CSV parser, sorting and writing on both cores.
pub fn sort_and_ingest(csv: &Path, folder: &Path) -> Result<()> {
    let text = fs::read(csv)?;
    let mut lines: Vec<(Key, &[u8])> = Vec::new();
    for line in std::str::from_utf8(&text)?.lines().skip(1) {
        let (key, value) = line.split_once(',').unwrap_or_default();
        lines.push((key.as_bytes().try_into()?, value.as_bytes()));
    }
    let middle = lines.len() / 2;
    lines.select_nth_unstable_by_key(middle, |line| line.0);

    let database = DB::open(&options(0)?, folder)?;
    let write = |lines: &mut [(Key, &[u8])], name: &str| -> Result<PathBuf> {
        lines.sort_unstable_by_key(|line| line.0);
        let (options, path) = (options(0)?, folder.join(name));
        let mut writer = SstFileWriter::create(&options);
        writer.open(&path)?;
        lines.iter().try_for_each(|(key, value)| writer.put(key, value))?;
        writer.finish()?;
        Ok(path)
    };
    let (low, high) = lines.split_at_mut(middle);
    let (low, high) = std::thread::scope(|scope| {
        let low = scope.spawn(|| write(low, "low"));
        let high = write(high, "high");
        (low.join().expect("the writer does not panic"), high)
    });
    let mut ingest = IngestExternalFileOptions::default();
    ingest.set_move_files(true);
    Ok(database.ingest_external_file_opts(&ingest, vec![low?, high?])?)
}

pub fn folder(dataset: Dataset) -> Result<PathBuf> {
    cached(&dataset.path("rocksdb"), |folder| sort_and_ingest(&dataset.csv(0)?, folder))
}

pub fn open(folder: &Path, cache_bytes: usize) -> Result<DB> {
    Ok(DB::open_for_read_only(&options(cache_bytes)?, folder, false)?)
}
