//! The limits of a copy.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub(crate) max_staleness: Option<Duration>,
    pub(crate) max_bytes: Option<u64>,
}

impl Options {
    /// A copy that was not seen to be current within this time does not answer. Reads then go to the cluster,
    /// and fail if that does not answer. A copy is confirmed about once a second.
    pub fn max_staleness(self, limit: Duration) -> Self {
        Self { max_staleness: Some(limit), ..self }
    }

    /// What the folder may take, for a limit that its file system does not show.
    pub fn max_bytes(self, limit: u64) -> Self {
        Self { max_bytes: Some(limit), ..self }
    }
}
