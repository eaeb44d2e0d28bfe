//! The work in the background. Each loop takes the parts that it uses, and never ends.

pub mod greetings;
pub mod plans;
pub mod reload;
pub mod samples;
pub mod shares;
