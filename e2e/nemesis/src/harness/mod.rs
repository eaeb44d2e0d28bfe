//! Runs a cluster from any `lockstep` binary. It needs Linux, and panics when the machine lets it down.

mod cluster;
mod probes;
mod process;
mod pushes;
mod versions;

pub use cluster::{Cluster, Member};
pub use probes::{Metrics, Usage};
pub use process::{Ports, Process, wait_for};
pub use versions::{
    annotated, build, build_on, build_typed, build_typed_on, corrupt, corrupt_file, save_manifest,
    store_version, store_version_of_tables,
};
