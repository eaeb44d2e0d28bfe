//! Real nodes on loopback, driven by the real coordinator.

mod bucket;
mod cluster;
mod host;
mod model;
mod proxy;

mod channels;
mod client;
#[cfg(target_os = "linux")]
mod cuts;
mod disk;
mod fetching;
mod firewalls;
mod grpc;
mod healing;
mod http;
mod judging;
mod large;
mod many;
mod readers;
mod redis;
mod redis_parser;
mod rows;
mod security;
mod shedding;
mod swapping;
mod tables;
mod trunks;
mod turns;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))] // Counts pages of 4 KiB.
mod warming;
