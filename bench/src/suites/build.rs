//! From a file in the page cache to something that can be read, on both cores.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::data::{self, Dataset, LARGE_VALUES, ONE_VALUE, SMALL_VALUES, key, manifest, write_parquet};
use crate::machine::{Scratch, cache, seconds};
use crate::peers::{mariadb, rocksdb};
use crate::results::Row;
use crate::runs::contest;

const ROUNDS: usize = 3;

pub fn run() -> Result<Vec<Row>> {
    let mut rows = against_peers(SMALL_VALUES, [10.0, 2.0])?;
    rows.extend(against_peers(LARGE_VALUES, [6.0, 1.2])?);
    rows.push(features()?);
    Ok(rows)
}

fn against_peers(dataset: Dataset, [over_mariadb, over_rocksdb]: [f64; 2]) -> Result<Vec<Row>> {
    let (csv, inputs) = (dataset.csv(0)?, Scratch::new("inputs")?);
    let parquet = inputs.0.join("copy.parquet");
    write_parquet("copy", &parquet, Some(&csv))?;
    let expected = manifest(&dataset.version(0)?)?;
    let build = |input: &Path, output: &Path| {
        let seconds = data::build(input, output, ONE_VALUE)?.seconds;
        let is_same = manifest(output)?.partitions() == expected.partitions();
        ensure!(is_same, "the build differs from the one that is read");
        Ok(seconds)
    };
    let [from_csv, from_parquet, rocksdb, mariadb] = contest(ROUNDS, |contender| {
        let folder = Scratch::new("build")?;
        let (input, output) = (if contender == 1 { &parquet } else { &csv }, folder.0.join("output"));
        cache(input)?;
        match contender {
            0 | 1 => build(input, &output),
            2 => {
                let seconds = seconds(|| rocksdb::sort_and_ingest(input, &output))?;
                let value = rocksdb::open(&output, 0)?.get(key(7))?;
                ensure!(value == Some(dataset.value(7, 0)), "RocksDB lost a record");
                Ok(seconds)
            }
            _ => mariadb::load_seconds(dataset, input),
        }
    })?;
    let row =
        |what: &str, times, least| Row::of_times(format!("{what}, {}", dataset.name), times, "s", least);
    Ok(vec![
        row("CSV against MariaDB", [&from_csv, &mariadb], Some(over_mariadb)),
        row("CSV against RocksDB", [&from_csv, &rocksdb], Some(over_rocksdb)),
        row("Parquet against RocksDB", [&from_parquet, &rocksdb], None),
    ])
}

fn features() -> Result<Row> {
    let inputs = Scratch::new("inputs")?;
    let parquet = inputs.0.join("features.parquet");
    write_parquet("features", &parquet, None)?;
    let times = contest(ROUNDS, |contender| {
        Ok(data::build(&parquet, &Scratch::new("build")?.0, ["--typed", ""][contender])?.seconds)
    })?;
    let measure = "Parquet of 2M × 100 floats, typed against JSON".into();
    Ok(Row { is_lead: false, ..Row::of_times(measure, times.each_ref(), "s", None) })
}
