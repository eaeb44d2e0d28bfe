//! A build from the hundredth of a table that has changed, against one from all of it.

use std::fs;

use anyhow::{Result, ensure};

use crate::data::{build, manifest, write_parquet};
use crate::machine::{Scratch, cache};
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::contest;

const ROUNDS: usize = 5;
const MEMORY_MEBIBYTES: f64 = 512.0;

pub fn run() -> Result<Vec<Row>> {
    let inputs = Scratch::new("inputs")?;
    let [before, changes, after] =
        ["before", "changes", "after"].map(|kind| (kind, inputs.0.join(format!("{kind}.parquet"))));
    for (kind, path) in [&before, &changes, &after] {
        write_parquet(kind, path, None)?;
        cache(path)?;
    }
    let base = inputs.0.join("base");
    build(&before.1, &base, "--typed")?;
    // No file can be made there, so a merge that succeeds has used no temporary disk.
    let merging = format!("--typed --merge --base {} --temp-dir /dev/null", base.display());
    let (mut files, mut peak) = (Vec::new(), 0f64);
    let [merged, full] = contest(ROUNDS, |contender| {
        let (input, flags) = [(&changes.1, &*merging), (&after.1, "--typed")][contender];
        let output = Scratch::new("build")?;
        // A build keeps what it writes out of the page cache.
        fs::read_dir(&base)?.try_for_each(|file| cache(&file?.path()))?;
        let built = build(input, &output.0, flags)?;
        files.push(Vec::from_iter(manifest(&output.0)?.partitions().iter().map(|it| it.data)));
        peak = peak.max(if contender == 0 { built.peak_mebibytes } else { 0.0 });
        Ok(built.seconds)
    })?;
    ensure!(files.iter().all(|it| *it == files[0]), "the merge has other files than the full build");
    let measure = "a merge of 1% into 10M typed rows, against a full build from Parquet";
    Ok(vec![
        Row::of_times(measure.into(), [&merged, &full], "s", Some(4.0)),
        Row::new("its peak memory", "--memory 512MiB".into(), peak, " MiB", AtMost(MEMORY_MEBIBYTES)),
    ])
}
