//! The table of all suites, and a chart for each that has peers.

use std::fs;

use anyhow::Result;

use crate::chart;
use crate::machine::work_folder;
use crate::results::Row;

const SUITES: &str = "serving cluster shards features models embedded copies cold build convert merge lake large-build fetch swap checks stores readers kubernetes";

/// Prints the latest rows of every suite that has run, and draws them.
pub fn print() -> Result<()> {
    println!("| measure | figures | result | spread | target |\n|---|---|---|---|---|");
    for suite in SUITES.split(' ') {
        let path = work_folder()?.join(suite);
        let Ok(bytes) = fs::read(path.with_extension("json")) else { continue };
        let mut rows: Vec<Row> = serde_json::from_slice(&bytes)?;
        rows.iter().for_each(|row| println!("{}", row.line()));
        rows.retain(|row| row.is_lead);
        if !rows.is_empty() {
            fs::write(path.with_extension("svg"), chart::draw(&rows))?;
        }
    }
    eprintln!("The charts are in {}", work_folder()?.display());
    Ok(())
}
