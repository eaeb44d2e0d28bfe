//! Decisions about the pods of a cluster.

pub mod restart;
pub mod scaling;
