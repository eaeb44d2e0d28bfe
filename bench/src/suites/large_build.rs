//! Builds that are far larger than their memory, or whose cells are.

use std::fs::{self, File};
use std::io::Write;

use anyhow::{Result, ensure};

use crate::data::{Dataset, ONE_VALUE, build, manifest, write_parquet};
use crate::machine::{Scratch, cache, seconds};
use crate::results::Row;
use crate::results::Target::AtMost;
use crate::runs::contest;

const FLAGS: &str = "--value v --memory 256MiB";
const MOST_MEBIBYTES: f64 = 400.0;
const RECORDS: [u64; 2] = [5_000_000, 50_000_000];
const SPILLED_RECORDS: u64 = 30_000_000;

pub fn run() -> Result<Vec<Row>> {
    let mut rows = large_cells()?;
    rows.extend(many_rows()?);
    rows.push(against_copying()?);
    Ok(rows)
}

fn peak_row(input: &str, mebibytes: f64) -> Row {
    Row::new(
        format!("peak memory, {input}"),
        "--memory 256MiB".into(),
        mebibytes,
        " MiB",
        AtMost(MOST_MEBIBYTES),
    )
}

fn many_rows() -> Result<Vec<Row>> {
    let inputs = Scratch::new("inputs")?;
    let csv = |records: u64| inputs.0.join(format!("{records}.csv"));
    for records in RECORDS {
        Dataset { name: "", records, value_bytes: 88 }.write_csv(0, &csv(records))?;
    }
    let mut peak: f64 = 0.0;
    let [few, many] = contest(5, |contender| {
        let (records, output) = (RECORDS[contender], Scratch::new("build")?);
        let built = build(&csv(records), &output.0, FLAGS)?;
        ensure!(manifest(&output.0)?.records() == records, "the build lost records");
        peak = peak.max(built.peak_mebibytes);
        Ok(built.seconds)
    })?;
    let figures = format!("{:.1} s; {:.1} s", many.median(), few.median());
    let time = Row::ratio("50M rows of 100 B against 5M", figures, [&many, &few], AtMost(12.0));
    Ok(vec![time, peak_row("50M rows", peak)])
}

/// With the default memory. Both end with their output on the disk.
fn against_copying() -> Result<Row> {
    let inputs = Scratch::new("inputs")?;
    let csv = inputs.0.join("spilled.csv");
    Dataset { name: "", records: SPILLED_RECORDS, value_bytes: 100 }.write_csv(0, &csv)?;
    let [built, copied] = contest(5, |contender| {
        let output = Scratch::new("build")?;
        cache(&csv)?;
        if contender == 0 {
            return Ok(build(&csv, &output.0, ONE_VALUE)?.seconds);
        }
        let copy = output.0.join("copy");
        seconds(|| Ok(fs::copy(&csv, &copy).and_then(|_| File::open(&copy)?.sync_all())?))
    })?;
    let figures = format!("{:.1} s; {:.1} s", built.median(), copied.median());
    Ok(Row::ratio("30M rows of 100 B against copying their file", figures, [&built, &copied], AtMost(2.5)))
}

fn large_cells() -> Result<Vec<Row>> {
    let inputs = Scratch::new("inputs")?;
    let (parquet, csv) = (inputs.0.join("shared.parquet"), inputs.0.join("cells.csv"));
    write_parquet("shared", &parquet, None)?;
    let (mut file, cell) = (File::create(&csv)?, "x".repeat(20 << 20));
    writeln!(file, "k,v")?;
    (0..40).try_for_each(|key| writeln!(file, "{key},{cell}"))?;
    let peak = |input| -> Result<f64> {
        Ok(build(input, &Scratch::new("build")?.0, &format!("{FLAGS} --threads 16"))?.peak_mebibytes)
    };
    Ok(vec![
        peak_row("1,000 Parquet rows that share a value of 1 MiB", peak(&parquet)?),
        peak_row("40 CSV cells of 20 MiB", peak(&csv)?),
    ])
}
