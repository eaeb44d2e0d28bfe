//! Runs Lockstep beside its peers. Start it through `bench/run`.

mod chart;
mod data;
mod load;
mod machine;
mod nodes;
mod peers;
mod report;
mod results;
mod suites;

use anyhow::{Result, bail};

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let rows = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["report"] => return report::print(),
        ["serve-empty", port] => return peers::grpc::serve(port.parse()?, None),
        ["serve-rocksdb", port, folder] => return peers::grpc::serve(port.parse()?, Some(folder.as_ref())),
        ["profile"] => return suites::profile::run(),
        ["embedded"] => suites::embedded::run(),
        ["copies"] => suites::copies::run(),
        ["serving"] => suites::serving::run(),
        ["features"] => suites::features::run(),
        ["build"] => suites::build::run(),
        ["fetch"] => suites::fetch::run(),
        ["swap"] => suites::swap::run(),
        ["checks"] => suites::checks::run(),
        ["stores"] => suites::stores::run(),
        ["cold"] => suites::cold::run(),
        ["kubernetes"] => suites::kubernetes::run(),
        _ => bail!("unknown suite {arguments:?}; see bench/run"),
    };
    results::save(&arguments[0], &rows?)
}
