//! Whether a version may serve.

pub mod comparison;
pub mod inquiry;
pub mod inspection;
pub mod refusals;
pub mod samples;
pub mod sampling;
pub mod tally;
