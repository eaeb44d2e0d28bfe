//! The coordinator's decisions about one store.

pub mod admission;
pub mod candidate;
pub mod clearing;
pub mod commits;
pub mod coverage;
pub mod gate;
pub mod pass;
pub mod planner;
pub mod quota;
pub mod rationing;
pub mod recovery;
pub mod room;
pub mod staging;
pub mod tables;
pub mod verdict;
pub mod world;
