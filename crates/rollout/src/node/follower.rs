//! A node's state machine for one store. The node does the I/O; every decision is made here.

use crate::{
    Cause, Instruction, Kept, NodeId, PLAN_FORMAT, Placed, Placement, Plan, Progress, Release, Report,
    ShareId, Table,
};

/// How long a fenced node waits for the release before it fences its peers and releases itself.
pub const FENCE_BOUND_MS: u64 = 1_000;

/// A value: clone it, change the clone, store that if asked to, then publish it to readers.
/// Times are milliseconds on any clock that does not go back.
#[derive(Clone, Debug)]
pub struct Follower {
    node: NodeId,
    instruction: Instruction,
    /// Of its plan, which every report states.
    fingerprint: u64,
    fenced_at_ms: u64,
    /// What has left the plan and stays readable, and until when.
    lingering: Vec<(Kept, u64)>,
    unsaved: Option<Cause>,
}

/// What [`Follower::accept`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepted {
    /// Nothing: the instruction is known or outdated.
    Nothing,
    /// Wake the held reads, then store [`Follower::instruction`] at leisure.
    Released,
    /// Store [`Follower::instruction`] durably before publishing this state or answering the sender:
    /// a confirmed fence must survive a crash. Give the outcome to [`Follower::note_save`], and publish
    /// the state even if it failed: the alternative is to serve an old version.
    NewPlan,
}

/// Which version a read asks for.
#[derive(Clone, Copy, Debug)]
pub enum Pin<'a> {
    /// Whatever serves, in this epoch or a later one; 0 for any. The channel is empty for none.
    Serving {
        min_epoch: u64,
        channel: &'a str,
    },
    Version(i64),
    /// How a node forwards part of a request, so that all parts see one version.
    Digest(&'a str),
}

impl Pin<'_> {
    /// That of a reader who asks for nothing.
    pub const NONE: Self = Self::Serving { min_epoch: 0, channel: "" };
}

/// What to do with a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route<'a> {
    /// Answer all of it from this version, whichever tables it reads. Keys that are not on this node go to their holders, pinned
    /// by digest. `epoch` is 0 when the version is pinned, and not the one that serves.
    Answer { kept: &'a Kept, epoch: u64 },
    /// Wait for the next state, then ask again.
    Hold,
    /// This node may not be fenced, so it must not choose the epoch. Ask one of the nodes
    /// `0..members` which version serves, and read pinned to that.
    Relay { members: u16 },
    /// The reader has seen a later epoch. Ask the peers for their instruction and try again; failing
    /// that, refuse the read as unavailable.
    Behind,
    /// The store or the pinned version is not served here.
    Unknown,
}

/// Why a share is wanted, the most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// Also on a channel.
    Serving,
    Target,
    Rebalance,
    Standby,
    /// Keep what is on disk; fetch nothing.
    Grace,
}

/// A share that the node should have. Files that no want names are deleted.
#[derive(Clone, Copy, Debug)]
pub struct Want<'a> {
    /// Of the version.
    pub number: i64,
    pub table: &'a Table,
    pub placement: &'a Placement,
    pub purpose: Purpose,
}

impl Want<'_> {
    pub fn id(&self) -> ShareId {
        ShareId::new(self.table, self.placement)
    }
}

impl Follower {
    /// A node that knows nothing of the store. Its report is the answer for an unknown store.
    pub fn new(node: NodeId, store: &str) -> Self {
        Self::restore(node, Instruction::new(store, Plan::default(), Release::Confirmed), 0)
    }

    /// Resumes from a stored instruction. Before it answers an unpinned read, a starting node asks every
    /// peer for its instructions and accepts them; see [`crate::Start`].
    pub fn restore(node: NodeId, instruction: Instruction, now_ms: u64) -> Self {
        let fingerprint = instruction.plan.fingerprint();
        Self { node, instruction, fingerprint, fenced_at_ms: now_ms, lingering: Vec::new(), unsaved: None }
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    /// Notes how storing [`Self::instruction`] ended. After a failure, keep trying.
    pub fn note_save(&mut self, outcome: Result<(), Cause>) {
        self.unsaved = outcome.err();
    }

    /// Whether the node has stored an instruction for this store.
    pub fn is_instructed(&self) -> bool {
        self.plan().number() > (0, 0) && self.unsaved.is_none()
    }

    pub fn unsaved(&self) -> Option<&Cause> {
        self.unsaved.as_ref()
    }

    /// What to store, and to give to a peer or coordinator that asks.
    pub fn instruction(&self) -> &Instruction {
        &self.instruction
    }

    /// Takes an instruction from the coordinator or a peer.
    pub fn accept(&mut self, new: &Instruction, now_ms: u64, grace_ms: u64) -> Accepted {
        let old = &self.instruction;
        let same_epoch = new.plan.epoch == old.plan.epoch;
        // An epoch never changes its meaning. The coordinator settles a clash with a new epoch.
        if new.plan.epoch < old.plan.epoch || same_epoch && new.plan.meaning() != old.plan.meaning() {
            return Accepted::Nothing;
        }
        let was_fenced = old.release == Release::Fence;
        if was_fenced || !same_epoch {
            self.instruction.release = new.release;
        }
        if !same_epoch {
            self.fenced_at_ms = now_ms;
        }
        if new.plan.number() < self.plan().number() || new.plan == *self.plan() {
            let released = was_fenced && new.release != Release::Fence;
            return if released { Accepted::Released } else { Accepted::Nothing };
        }
        self.instruction.history.clone_from(&new.history);
        self.fingerprint = new.plan.fingerprint();
        let old = std::mem::replace(&mut self.instruction.plan, new.plan.clone());
        // An abandoned target goes at once: its successor may need the space.
        let left =
            old.serving.into_iter().chain(old.channels.into_values()).chain(old.held).chain(old.retained);
        for mut kept in left.filter(Kept::is_staged) {
            if !new.plan.kept().any(|other| other.version == kept.version && other.shares() == kept.shares())
            {
                kept.tables.iter_mut().for_each(|placed| placed.moving_to = None);
                self.lingering.insert(0, (kept, now_ms.saturating_add(grace_ms)));
            }
        }
        Accepted::NewPlan
    }

    /// When to call [`Self::overdue_fence`], if the node is fenced.
    pub fn fence_deadline_ms(&self) -> Option<u64> {
        (self.instruction.release == Release::Fence).then_some(self.fenced_at_ms + FENCE_BOUND_MS)
    }

    /// The fence and the peers to send it to, once the release is late. Send it to all at once, with a
    /// short timeout, and give the answers to [`Self::peers_fenced`].
    pub fn overdue_fence(&self, now_ms: u64) -> Option<(Instruction, Vec<NodeId>)> {
        self.fence_deadline_ms().filter(|&deadline_ms| deadline_ms <= now_ms)?;
        Some((self.instruction.clone(), (0..self.plan().nodes).filter(|&peer| peer != self.node).collect()))
    }

    /// Releases this node after it has sent the fence of `epoch`; `None` is a peer that did not answer.
    pub fn peers_fenced(&mut self, epoch: u64, answers: &[Option<Report>]) -> Accepted {
        if epoch != self.plan().epoch || self.instruction.release != Release::Fence {
            return Accepted::Nothing;
        }
        let confirmed =
            answers.iter().all(|answer| answer.as_ref().is_some_and(|report| report.epoch >= epoch));
        self.instruction.release = if confirmed { Release::Confirmed } else { Release::Forced };
        Accepted::Released
    }

    /// When to call [`Self::expire`], if a grace period is running.
    pub fn expiry_ms(&self) -> Option<u64> {
        self.lingering.iter().map(|(_, until_ms)| *until_ms).min()
    }

    /// Ends grace periods, and says whether any ended.
    pub fn expire(&mut self, now_ms: u64) -> bool {
        self.lingering.extract_if(.., |(_, until_ms)| *until_ms <= now_ms).count() > 0
    }

    /// Decides once per request; the version it returns answers every key.
    #[inline]
    pub fn route(&self, pin: Pin<'_>) -> Route<'_> {
        let plan = self.plan();
        let fenced = self.instruction.release == Release::Fence;
        let pinned = match pin {
            Pin::Version(number) => self.readable().find(|kept| kept.version.number == number),
            Pin::Digest(digest) => self.readable().find(|kept| kept.version.digest == digest),
            Pin::Serving { min_epoch, channel } => {
                return match plan.on_channel(channel) {
                    _ if min_epoch > plan.epoch => Route::Behind,
                    _ if fenced => Route::Hold,
                    None => Route::Unknown,
                    Some(kept) if plan.is_member(self.node) => Route::Answer { kept, epoch: plan.epoch },
                    Some(_) => Route::Relay { members: plan.serving.as_ref().map_or(0, Kept::nodes) },
                };
            }
        };
        pinned.map_or(Route::Unknown, |kept| {
            // A reader that took an unreleased epoch from here would be refused by every unfenced node.
            let serves = !fenced && plan.serving.as_ref().is_some_and(|serving| std::ptr::eq(serving, kept));
            Route::Answer { kept, epoch: if serves { plan.epoch } else { 0 } }
        })
    }

    /// Whether every swap fences this node. One that has just joined may be left out, and lag unawares.
    pub fn is_member(&self) -> bool {
        self.plan().is_member(self.node)
    }

    /// Every version that a pinned read may name. The same version may come twice, placed differently.
    pub fn readable(&self) -> impl Iterator<Item = &Kept> {
        self.plan().kept().chain(self.lingering.iter().map(|(kept, _)| kept))
    }

    /// Every table of those.
    pub fn readable_tables(&self) -> impl Iterator<Item = &Placed> {
        self.readable().flat_map(|kept| &kept.tables)
    }

    /// The shares to keep and fetch, the most urgent first.
    pub fn wants(&self) -> Vec<Want<'_>> {
        let plan = self.plan();
        let roles = (plan.live().map(|kept| (kept, [Purpose::Serving, Purpose::Rebalance])))
            .chain(plan.target.iter().map(|kept| (kept, [Purpose::Target, Purpose::Rebalance])))
            .chain(plan.held.iter().chain(&plan.retained).map(|kept| (kept, [Purpose::Standby; 2])))
            .chain(self.lingering.iter().map(|(kept, _)| (kept, [Purpose::Grace; 2])));
        let mut wants = Vec::new();
        for (kept, purposes) in roles {
            for placed in &kept.tables {
                let (number, table) = (kept.version.number, &placed.table);
                let want = |(placement, purpose)| Want { number, table, placement, purpose };
                wants.extend(placed.placements().zip(purposes).map(want));
            }
        }
        wants.sort_by_key(|want| want.purpose);
        wants
    }

    /// The other nodes that may have a partition of the table with this digest, under any placement: where to read it or copy it from.
    pub fn other_holders(&self, digest: &str, partition: u32) -> Vec<NodeId> {
        let placements = self
            .readable_tables()
            .filter(|placed| placed.table.digest == digest)
            .flat_map(Placed::placements);
        let mut holders = Vec::new();
        for &node in placements.flat_map(|placement| placement.holders(partition)) {
            if node != self.node && !holders.contains(&node) {
                holders.push(node);
            }
        }
        holders
    }

    /// `progress` must tell the truth of this moment, also just after [`Self::accept`]: a share whose
    /// files are all mapped already is staged, which is what makes a rollback instant. `is_intact` is asked
    /// of the live versions' partitions.
    pub fn report(
        &self,
        incarnation: u64,
        mut progress: impl FnMut(&Table, &Placement) -> Progress,
        is_intact: impl Fn(&Table, u32) -> bool,
    ) -> Report {
        let plan = self.plan();
        let shares =
            plan.tables().flat_map(|placed| placed.placements().map(|placement| (&placed.table, placement)));
        let mut lacks = plan.live_tables().map(|placed| {
            let own = placed.placement.partitions_of(self.node);
            (
                placed.share(),
                own.filter(|&partition| !is_intact(&placed.table, partition)).collect::<Vec<_>>(),
            )
        });
        Report {
            incarnation,
            epoch: plan.epoch,
            revision: plan.revision,
            fingerprint: self.fingerprint,
            release: match self.instruction.release {
                // A restart would forget the fence, so the swap cannot be called atomic.
                Release::Confirmed if self.unsaved.is_some() => Release::Forced,
                release => release,
            },
            unsaved: self.unsaved.clone(),
            understands: PLAN_FORMAT,
            lacks: lacks.next().map(|(_, first)| first).unwrap_or_default(),
            also_lacks: lacks.filter(|(_, partitions)| !partitions.is_empty()).collect(),
            serving: plan.serving.as_ref().map(|kept| kept.version.number),
            rest: plan.rest(),
            shares: shares
                .map(|(table, placement)| (ShareId::new(table, placement), progress(table, placement)))
                .collect(),
        }
    }

    #[inline]
    fn plan(&self) -> &Plan {
        &self.instruction.plan
    }
}
