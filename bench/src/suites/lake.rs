//! Builds from a Delta table, and a feed that follows one.

use std::fs;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::data::{build, manifest, write_parquet};
use crate::machine::{BOTH_CORES, Scratch, cache, wait_for};
use crate::nodes::{Nodes, STORE};
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::contest;

const ROUNDS: usize = 5;

pub fn run() -> Result<Vec<Row>> {
    let inputs = Scratch::new("inputs")?;
    let [table, plain, base] = ["table", "plain.parquet", "base"].map(|name| inputs.0.join(name));
    write_parquet("delta", &table, None)?;
    write_parquet("before", &plain, None)?;
    let [from_table, from_plain] = alike([(&table, "--typed"), (&plain, "--typed")], &[&inputs.0, &table])?;

    build(&table, &base, "--typed")?;
    write_parquet("delta-more", &table, None)?;
    let with_base = format!("--typed --base {}", base.display());
    let [changes, whole] = alike([(&table, &with_base), (&table, "--typed")], &[&base, &table])?;
    let full = "a full build of 10M typed rows from Delta, against plain Parquet";
    Ok(vec![
        Row::of_times(full.into(), [&from_table, &from_plain], "s", Some(0.85)),
        Row::of_times(
            "from its changes, 1% appended, against a full build".into(),
            [&changes, &whole],
            "s",
            None,
        ),
        follow(&inputs.0.join("million"))?,
    ])
}

/// The times of two builds that must give the same files.
fn alike(builds: [(&Path, &str); 2], cached: &[&Path]) -> Result<[crate::runs::Runs; 2]> {
    let mut files = Vec::new();
    let times = contest(ROUNDS, |contender| {
        let ((input, flags), output) = (builds[contender], Scratch::new("build")?);
        for folder in cached {
            let paths = fs::read_dir(folder)?.flatten().map(|file| file.path());
            paths.filter(|path| path.is_file()).try_for_each(|path| cache(&path))?;
        }
        let built = build(input, &output.0, flags)?;
        files.push(Vec::from_iter(manifest(&output.0)?.partitions().iter().map(|it| it.data)));
        Ok(built.seconds)
    })?;
    ensure!(files.iter().all(|it| *it == files[0]), "the two builds have other files");
    Ok(times)
}

fn follow(table: &Path) -> Result<Row> {
    write_parquet("delta-million", table, None)?;
    let nodes = Nodes::start(3, BOTH_CORES, json!({}))?;
    let spec = json!({"cluster": "main", "input": {"url": table}, "key": ["k"], "typed": true, "output": "built", "every": "1s"});
    let feed = json!({"apiVersion": "lockstep.dev/v1alpha1", "kind": "StoreFeed", "metadata": {"name": STORE}, "spec": spec});
    nodes.save("feed.json", &feed.to_string())?;
    let serves = |snapshot: usize| {
        let status = fs::read(nodes.folder.0.join(format!(".{STORE}.feed"))).unwrap_or_default();
        serde_json::from_slice(&status)
            .is_ok_and(|status: Value| status["snapshot"] == json!(snapshot.to_string()))
    };
    wait_for("the first snapshot", || serves(0))?;
    let mut slowest = 0f64;
    for snapshot in 1..=ROUNDS {
        write_parquet("delta-update", table, None)?;
        let committed = Instant::now();
        wait_for("the next snapshot", || serves(snapshot))?;
        slowest = slowest.max(committed.elapsed().as_secs_f64());
    }
    let measure = "from a commit to a table of 1M rows until it serves";
    Ok(Row::new(measure, format!("the slowest of {ROUNDS}"), slowest, " s", AtMost(15.0)))
}
