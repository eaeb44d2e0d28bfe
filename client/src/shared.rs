//! What a client and all its handles have in common.

use std::time::Duration;

use tokio::sync::watch;

use crate::gather::Hedging;
use crate::pool::Pool;

pub(crate) struct Shared {
    pub pool: Pool,
    pub hedging: Hedging,
    pub zone: Option<String>,
    pub direct: bool,
    pub timeout: Duration,
    /// Never sends. Background work ends when it is dropped.
    pub alive: watch::Sender<()>,
}
