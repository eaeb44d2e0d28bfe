//! From a CSV file in the page cache to something that can be read, on both cores.

use anyhow::{Result, ensure};

use crate::data::{self, LARGE_VALUES, SMALL_VALUES, key, manifest};
use crate::machine::{Scratch, seconds};
use crate::peers::{mariadb, rocksdb};
use crate::results::Target::AtLeast;
use crate::results::{Row, contest};

pub fn run() -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for dataset in [SMALL_VALUES, LARGE_VALUES] {
        let csv = dataset.csv(0)?;
        let expected = manifest(&dataset.version(0)?)?;
        let [ours, rocksdb, mariadb] = contest(3, |contender| {
            let folder = Scratch::new("build")?;
            let output = folder.0.join("output");
            match contender {
                0 => {
                    let seconds = seconds(|| data::build(&csv, &output))?;
                    ensure!(
                        manifest(&output)?.digest() == expected.digest(),
                        "the build differs from the one that is read"
                    );
                    Ok(seconds)
                }
                1 => {
                    let seconds = seconds(|| rocksdb::sort_and_ingest(&csv, &output))?;
                    ensure!(
                        rocksdb::open(&output, 0)?.get(key(7))? == Some(dataset.value(7, 0)),
                        "RocksDB lost a record"
                    );
                    Ok(seconds)
                }
                _ => mariadb::load_seconds(dataset, &csv),
            }
        })?;
        for (peer, theirs, target) in [("MariaDB", mariadb, 5.0), ("RocksDB", rocksdb, 2.0)] {
            let measure = format!("build from CSV against {peer}, {}", dataset.name);
            rows.push(Row::new(
                measure,
                format!("{ours:.1} s; {theirs:.1} s"),
                theirs / ours,
                "×",
                AtLeast(target),
            ));
        }
    }
    Ok(rows)
}
