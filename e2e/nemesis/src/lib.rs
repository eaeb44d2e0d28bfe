//! Real `lockstep` processes on loopback under seeded faults, judged against the promises.
//!
//! [`schedule`] turns a seed into steps, [`run`] carries them out while readers ask for [`data`] that names
//! its own version, and [`rules`] judge what they saw. Other tests use [`harness`] and [`wire`] alone.

pub mod data;
pub mod findings;
pub mod harness;
mod readers;
pub mod rules;
pub mod run;
mod scene;
pub mod schedule;
pub mod wire;

pub use readers::embedded::read_embedded;
