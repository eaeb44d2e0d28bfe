//! The table and the chart of all suites.

use std::fs;

use anyhow::Result;

use crate::chart;
use crate::machine::work_folder;
use crate::results::Row;

const SUITES: [&str; 11] = [
    "embedded",
    "copies",
    "serving",
    "features",
    "build",
    "fetch",
    "swap",
    "checks",
    "stores",
    "kubernetes",
    "cold",
];

/// Prints the latest rows of every suite that has run, and draws them.
pub fn print() -> Result<()> {
    let mut rows: Vec<Row> = Vec::new();
    for suite in SUITES {
        if let Ok(bytes) = fs::read(work_folder()?.join(format!("{suite}.json"))) {
            rows.extend(serde_json::from_slice::<Vec<Row>>(&bytes)?);
        }
    }
    println!("| measure | figures | result | target | |\n|---|---|---|---|---|");
    rows.iter().for_each(|row| println!("{}", row.line()));
    let path = work_folder()?.join("performance.svg");
    fs::write(&path, chart::draw(&rows))?;
    eprintln!("The chart is {}", path.display());
    Ok(())
}
