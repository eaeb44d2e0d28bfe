//! How files get onto the shelf.

pub mod draft;
pub mod fetch;
pub mod hashing;
pub mod throttle;
pub mod transfer;
pub mod yielding;
