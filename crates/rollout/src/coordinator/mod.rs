//! The coordinator's decisions about one store.

pub mod admission;
pub mod candidate;
pub mod clearing;
pub mod commits;
pub mod coverage;
pub mod pass;
pub mod planner;
pub mod quota;
pub mod recovery;
pub mod staging;
pub mod tables;
pub mod verdict;
pub mod world;
