//! One sick reader, store or node at a time, seen from outside real processes.
//!
//! `LOCKSTEP_BINARY` names another binary to test, such as an earlier release.

mod peer;
mod scene;

mod answers;
mod checks;
mod disks;
mod embedded;
mod embedded_troubles;
mod floods;
mod metrics;
mod nodes;
mod reads;
mod redis;
mod redis_work;
mod slow_reads;
mod stalls;
mod stores;
