//! The promises, as pure functions of what was seen. They know nothing of how a node works.

pub mod answers;
pub mod copies;
pub mod coverage;
pub mod departures;
pub mod order;
pub mod outage;
pub mod resources;
