//! The values that the coordinator and the nodes share, and store.

pub mod balance;
pub mod bars;
pub mod kept;
pub mod placement;
pub mod plan;
pub mod record;
pub mod report;
pub mod rollback;
pub mod served;
pub mod stored;
pub mod terms;
pub mod version;
pub mod wish;
