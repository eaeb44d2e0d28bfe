//! Nodes of the release before this one, which knows neither tables nor channels.

use std::borrow::Cow;

use lockstep_rollout::{Change, HistoryEntry, Instruction, NodeId, Plan, Report};

use super::world::World;

impl World {
    /// An old node drops the fields that it does not know, and passes on the rest.
    pub fn as_understood_by<'a>(&mut self, id: NodeId, instruction: &'a Instruction) -> Cow<'a, Instruction> {
        if !self.node(id).is_old {
            return Cow::Borrowed(instruction);
        }
        let Instruction { store, plan, history, .. } = instruction;
        let is_plain =
            |it: &HistoryEntry| it.tables.is_empty() && it.channel.is_none() && it.change != Change::Closed;
        let loses_nothing = plan.channels.is_empty()
            && plan.tables().all(|placed| placed.table.name.is_empty())
            && history.iter().all(is_plain);
        self.demand(loses_nothing, || {
            format!("node {id} is given a plan of {store} that it does not understand")
        });
        let Plan { epoch, revision, nodes, serving, target, held, retained, .. } = plan.clone();
        let plan = Plan { epoch, revision, nodes, serving, target, held, retained, ..Plan::default() };
        Cow::Owned(Instruction { plan, ..instruction.clone() })
    }

    /// Releases do not agree on fingerprints.
    pub fn as_reported_by(&self, id: NodeId, report: Report) -> Report {
        if !self.nodes[usize::from(id)].is_old {
            return report;
        }
        Report { understands: 1, rest: 0, also_lacks: Vec::new(), fingerprint: !report.fingerprint, ..report }
    }
}
