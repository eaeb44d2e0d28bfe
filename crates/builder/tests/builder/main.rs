mod avro;
mod commits;
mod conversions;
mod declared;
mod delimited;
mod doubts;
mod folders;
mod json;
mod keys;
mod latest;
mod merges;
mod parallelism;
mod parquet_files;
mod pruning;
mod random_arrays;
mod row_properties;
mod self_described;
mod tables;
mod typed;
mod versions;
mod voldemort;

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::{AtomicU32, Ordering};

use lockstep_builder::{Columns, Error, Options, Reading, Report, Version, build_files};
use lockstep_storage::Access;

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

struct Scratch {
    root: tempfile::TempDir,
    outputs: AtomicU32,
}

impl Scratch {
    fn new() -> Self {
        Self { root: tempfile::tempdir().unwrap(), outputs: AtomicU32::new(0) }
    }

    fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.root.path().display())
    }

    fn output(&self) -> String {
        self.path(&format!("out/{}", self.outputs.fetch_add(1, Ordering::Relaxed)))
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(path.rsplit_once('/').unwrap().0).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    fn build(&self, input: &str, reading: &Reading) -> Result<Report, Error> {
        build_files(&self.output(), &[self.path(input)], reading, &options())
    }

    fn build_from(&self, path: &str, reading: &Reading) -> Report {
        build_files(&self.output(), &[path.into()], reading, &options()).unwrap()
    }

    fn read(&self, name: &str, bytes: impl AsRef<[u8]>, reading: &Reading) -> Records {
        self.write(name, bytes);
        records_of(&self.build(name, reading).unwrap().url)
    }

    fn refusal(&self, name: &str, bytes: impl AsRef<[u8]>, reading: &Reading) -> String {
        self.write(name, bytes);
        self.build(name, reading).unwrap_err().to_string()
    }
}

/// One partition, because each file costs a sync.
fn options() -> Options {
    Options { partitions: Some(1), access: Access::default(), threads: 3, ..Options::default() }
}

fn by(key: &[&str], value: &[&str]) -> Reading {
    let owned = |names: &[&str]| names.iter().map(|name| name.to_string()).collect();
    Reading {
        columns: Columns { key: owned(key), value: owned(value), ..Columns::default() },
        ..Reading::default()
    }
}

fn open(url: &str) -> Version {
    Version::open(url, &Access::default()).unwrap()
}

fn records_of(url: &str) -> Records {
    let (version, mut found) = (open(url), Records::new());
    let mut records = version.records();
    while let Some((key, value)) = records.advance().unwrap() {
        assert!(found.insert(key.to_vec(), value.to_vec()).is_none());
    }
    found
}

fn records<K: AsRef<[u8]>, V: AsRef<[u8]>>(pairs: impl IntoIterator<Item = (K, V)>) -> Records {
    pairs.into_iter().map(|(key, value)| (key.as_ref().to_vec(), value.as_ref().to_vec())).collect()
}

fn schema_of(report: &Report) -> String {
    let fields: Vec<_> =
        report.manifest.schema_fields().iter().map(|(path, kind)| format!("{path}={kind}")).collect();
    fields.join(" ")
}

fn parquet_of(batch: &arrow_array::RecordBatch) -> Vec<u8> {
    let mut writer = parquet::arrow::ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

fn arrow_stream_of(batch: &arrow_array::RecordBatch) -> Vec<u8> {
    let mut stream = arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    stream.write(batch).unwrap();
    stream.into_inner().unwrap()
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    std::io::copy(&mut bzip2::read::BzEncoder::new(bytes, bzip2::Compression::fast()), &mut packed).unwrap();
    packed
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}

/// Avro's spelling of an integer.
fn zigzag(number: i64) -> Vec<u8> {
    let mut bytes = Vec::new();
    lockstep_format::varint::write(&mut bytes, (number << 1 ^ number >> 63) as u64);
    bytes
}

fn avro_bytes(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&zigzag(bytes.as_ref().len() as i64), bytes.as_ref()].concat()
}

#[track_caller]
fn expect_words(message: &str, words: &[&str]) {
    assert!(words.iter().all(|word| message.contains(word)), "{message:?} lacks one of {words:?}");
}
