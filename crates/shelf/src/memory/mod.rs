//! What is mapped, and what is in memory.

pub mod fit;
pub mod hashes;
pub mod mapped;
pub mod sigbus;
pub mod signal;
pub mod warm;
