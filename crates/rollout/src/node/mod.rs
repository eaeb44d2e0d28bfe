//! A node's decisions.

pub mod fetching;
pub mod follower;
pub mod gossip;
pub mod readiness;
pub mod sweeping;
