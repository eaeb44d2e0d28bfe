//! A wish as one pass sees it: what it is for, what it names, and how far it has come.

use std::collections::BTreeMap;

use crate::checks::refusals::{Clearance, CountPassed, SchemaPassed, TablesStay};
use crate::{Breach, Cause, Comparison, Kept, Plan, Reason, Table, Version, Wish};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// The highest version that is not held, and has no channel.
    Chosen,
    /// The same, among those with its channel.
    OnChannel,
    /// Held, and above the one that it would replace.
    Held,
    Superseded,
}

/// How far a version has come through its checks, in this pass.
#[derive(Clone, Debug)]
pub(crate) enum Standing {
    /// Superseded, so nothing was checked.
    Unexamined,
    /// Why it may not be staged or served.
    Blocked(Cause),
    /// The same, where a tenant's terms are the cause.
    Breaching(Breach, Cause),
    /// The same, where the record has no room for it.
    Crowded(Cause),
    /// Its manifests passed, so it may be staged. The other checks need its files.
    Admitted(TablesStay, Vec<(CountPassed, SchemaPassed)>),
    Cleared(Clearance),
}

#[derive(Clone, Debug)]
pub(crate) struct Candidate<'a> {
    pub wish: &'a Wish,
    pub role: Role,
    /// Known once its manifests have been read.
    pub version: Option<Version>,
    /// That version's, in the order of their names.
    pub tables: Vec<Table>,
    /// By table.
    pub comparisons: BTreeMap<String, Comparison>,
    pub standing: Standing,
    /// It is chosen, has served before, and has other data than what serves.
    pub is_rollback: bool,
}

impl Candidate<'_> {
    pub fn obstacle(&self) -> Option<&Cause> {
        match &self.standing {
            Standing::Blocked(cause) | Standing::Breaching(_, cause) | Standing::Crowded(cause) => {
                Some(cause)
            }
            _ => None,
        }
    }

    pub fn breach(&self) -> Option<Breach> {
        if let Standing::Breaching(breach, _) = self.standing { Some(breach) } else { None }
    }

    /// Whether it is refused for what it asks, which may be so of a version that is live.
    pub fn asks_too_much(&self) -> bool {
        matches!(self.standing, Standing::Breaching(..) | Standing::Crowded(_))
    }

    pub fn is_barred(&self) -> bool {
        self.obstacle().is_some_and(|cause| cause.reason == Reason::RolledBack)
    }

    pub fn clearance(&self) -> Option<&Clearance> {
        if let Standing::Cleared(clearance) = &self.standing { Some(clearance) } else { None }
    }

    /// Its version, if the epoch names that for its channel.
    pub fn on_channel<'p>(&self, plan: &'p Plan) -> Option<&'p Kept> {
        let (kept, version) = plan.channels.get(self.wish.channel.as_ref()?).zip(self.version.as_ref())?;
        kept.is(version).then_some(kept)
    }

    /// Whether the plan should have the version. A wait leaves alone what is there already.
    pub fn is_wanted(&self, plan: &Plan) -> bool {
        let is_planned = || plan.find(self.wish.number).map(|kept| &kept.version) == self.version.as_ref();
        self.role != Role::Superseded
            && self.version.is_some()
            && self.obstacle().is_none_or(|cause| cause.reason.is_wait() && is_planned())
    }
}
