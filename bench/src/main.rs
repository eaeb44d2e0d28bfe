//! Runs Lockstep beside its peers. Start it through `bench/run`.

mod chart;
mod data;
mod distance;
mod load;
mod machine;
mod nodes;
mod peers;
mod race;
mod report;
mod results;
mod runs;
mod suites;

use anyhow::{Result, bail};

use crate::runs::undisturbed;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let rows = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["report"] => return report::print(),
        ["serve-empty", port] => return peers::grpc::serve(port.parse()?, None),
        ["serve-rocksdb", port, folder] => return peers::grpc::serve(port.parse()?, Some(folder.as_ref())),
        ["profile", ref wanted @ ..] => return suites::profile::run(wanted),
        ["embedded"] => suites::embedded::run(),
        ["copies"] => suites::copies::run(),
        ["serving"] => suites::serving::run(),
        ["cluster"] => suites::cluster::run(),
        ["shards"] => suites::shards::run(),
        ["features"] => undisturbed(suites::features::run),
        ["models"] => undisturbed(suites::models::run),
        ["build"] => suites::build::run(),
        ["convert"] => suites::convert::run(),
        ["lake"] => suites::lake::run(),
        ["merge"] => suites::merge::run(),
        ["large-build"] => suites::large_build::run(),
        ["fetch"] => suites::fetch::run(),
        ["swap"] => undisturbed(suites::swap::run),
        ["checks"] => undisturbed(suites::checks::run),
        ["stores"] => suites::stores::run(),
        ["readers"] => suites::readers::run(),
        ["cold"] => suites::cold::run(),
        ["kubernetes"] => undisturbed(suites::kubernetes::run),
        _ => bail!("unknown suite {arguments:?}; see bench/run"),
    };
    results::save(&arguments[0], &rows?)
}
