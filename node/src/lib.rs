//! The process that fetches, keeps and serves partitions, and the client of its control port.

#![allow(dead_code)]

pub mod config;
pub mod control;
mod credentials;

pub use config::{Config, Options, Source};
pub use credentials::{Authority, CertificateError, Credentials};
