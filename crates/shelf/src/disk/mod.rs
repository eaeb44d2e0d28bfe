//! What lies on the volume, and who may change it.

pub mod direct;
pub mod scrub;
pub mod space;
pub mod sweep;
pub mod visit;
pub mod volume;
