//! What a feed sees around it.

use jiff::Timestamp;
use lockstep_rollout::Record;

use super::task::RunReport;
use crate::resources::StoreVersion;

#[derive(Clone, Copy)]
pub struct World<'a> {
    /// In whole seconds.
    pub now: Timestamp,
    /// The last one, until it is cleared away.
    pub run: Option<&'a Run>,
    /// The feed's own.
    pub version: Option<&'a StoreVersion>,
    /// Among the store's other StoreVersions that are for all readers.
    pub highest_version: Option<i64>,
    pub record: &'a Record,
}

impl World<'_> {
    /// The version that serves, if it would go on serving with the feed's StoreVersion naming it.
    pub fn upheld(&self) -> Option<i64> {
        let serving = self.record.serving_unbarred()?;
        (self.highest_version < Some(serving.number)).then_some(serving.number)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Run {
    pub number: i64,
    pub revision: String,
    pub started: Timestamp,
    pub state: RunState,
}

#[derive(Clone, Debug, PartialEq)]
pub enum RunState {
    Running,
    /// It cannot start, for this cause.
    Blocked(String),
    Reported(RunReport),
    /// It has ended with no report, for this cause.
    Lost(String),
    /// It is being cleared away. If that takes too long, there is a cause.
    Leaving(Option<String>),
}
