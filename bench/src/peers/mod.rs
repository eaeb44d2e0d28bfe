//! The systems that Lockstep is compared with, each set up to do its best at this job.

pub mod grpc;
pub mod lmdb;
pub mod mariadb;
pub mod redis;
pub mod rocksdb;
pub mod shards;
