//! Where a warm node's time goes under each load, by `perf`. It adds no row.

use std::process::Command;

use anyhow::Result;
use serde_json::json;

use super::serving::warm_node;
use crate::data::{LARGE_VALUES, SMALL_VALUES};
use crate::load::{Load, Wire};
use crate::machine::{self, LOAD_CORE, keep_to};

const SYMBOLS: usize = 22;

pub fn run() -> Result<()> {
    keep_to(LOAD_CORE)?;
    for dataset in [SMALL_VALUES, LARGE_VALUES] {
        let (nodes, batches) = warm_node(dataset, json!({}))?;
        let samples = nodes.folder.0.join("perf.data");
        let perf =
            |arguments: &str| machine::run(Command::new("perf").args(arguments.split(' ')).arg(&samples));
        let loads = [
            ("Get", Load { batch_keys: 1, readers: 64, ..batches }),
            ("BatchGet", batches),
            ("MGET", Load { wire: Wire::Redis, port: nodes.port + 2, ..batches }),
        ];
        for (name, load) in loads {
            let readers = std::thread::spawn(move || load.run_for(3.0));
            let mut record = Command::new("perf");
            record.args(["record", "-e", "cpu-clock", "-p", &nodes.processes[0].id().to_string(), "-o"]);
            machine::run(record.arg(&samples).args(["sleep", "2.5"]))?;
            readers.join().expect("readers do not panic")?;
            println!("== {name}, {}", dataset.name);
            for (column, lines) in [("dso", 3), ("symbol", SYMBOLS)] {
                let table = perf(&format!("report --quiet --stdio --sort {column} -i"))?;
                table.lines().take(lines).for_each(|line| println!("{:.130}", line.trim_end()));
            }
        }
    }
    Ok(())
}
