//! The process that fetches, keeps and serves partitions.
//!
//! Decisions belong to [`lockstep_rollout`], and files to [`lockstep_shelf`]; this crate is the I/O around them.
//! A read goes down three floors, once: `serve`, `read`, then `stores`, `peers` and the shelf. `loops` does
//! the work in the background, and `node` wires it all together.

mod budget;
mod callers;
mod hits;
mod loops;
mod metrics;
mod naming;
mod node;
mod nulls;
mod peers;
mod plan_file;
mod process;
mod read;
mod serve;
mod settings;
mod sources;
mod state;
mod status;
mod stores;
mod suppliers;
mod survey;
mod tokens;
mod troubles;
mod warming;

pub use node::{StartError, run};
pub use process::return_large_buffers;
pub use settings::Options;
