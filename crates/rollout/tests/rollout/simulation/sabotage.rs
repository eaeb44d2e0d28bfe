//! Faults planted in the simulated node and operator, to show that each demand can fail.

use std::borrow::Cow;

use lockstep_rollout::{
    Follower, Instruction, Keep, NodeId, PLAN_FORMAT, Pin, Plan, Progress, Release, Report, Wish,
};

use super::disk::Disk;
use super::run;
use super::source::{FOLDERS, Flaw, named};
use super::versions::{CHANNELS, upload_of};
use super::world::{STORES, StoreId, World};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    ForwardUnpinned,
    IgnoreReadersEpoch,
    SkipFence,
    IgnoreNumbers,
    TrustOldReports,
    SkipChecksums,
    TakeSilenceForPassed,
    TakeSilenceForNothingLost,
    ForgetPlans,
    SweepTooEarly,
    SweepOnlyWithEveryManifest,
    FetchInTurn,
    HideTroubles,
    DropUnsavedPlans,
    NeverBackOff,
    ShrinkUnasked,
    RestartByReadiness,
    ChooseForEachTable,
    LeakChannel,
    IgnoreChannelsOfWishes,
    SkipUpgradeGate,
    CloseBeforePromoting,
    RemoveTablesUnasked,
    FetchEachVersionAnew,
}

impl Sabotage {
    pub fn tamper_with_wishes<'a>(
        sabotage: Option<Self>,
        plan: &Plan,
        wishes: &'a [Wish],
    ) -> Cow<'a, [Wish]> {
        let is_on_channel = |number| plan.channels.values().any(|kept| kept.version.number == number);
        let tamper = |mut wish: Wish| {
            match sabotage {
                Some(Self::IgnoreChannelsOfWishes) => wish.channel = None,
                Some(Self::CloseBeforePromoting) => {
                    wish.hold |= wish.channel.is_none() && is_on_channel(wish.number)
                }
                Some(Self::RemoveTablesUnasked) => wish.may_remove_tables = true,
                _ => {}
            }
            wish
        };
        if sabotage.is_some() { wishes.iter().cloned().map(tamper).collect() } else { wishes.into() }
    }

    pub fn tamper_with_sweep(sabotage: Option<Self>, keep: Option<Keep>, disk: &Disk) -> Option<Keep> {
        match sabotage {
            Some(Self::SweepTooEarly) => Some(keep.unwrap_or_default()),
            Some(Self::SweepOnlyWithEveryManifest) => {
                keep.filter(|keep| keep.shares.iter().all(|(digest, _)| disk.has_manifest(named(digest))))
            }
            _ => keep,
        }
    }
}

impl World {
    /// A check that is skipped shows only on a version that would fail it, so there are more of those.
    pub fn plant(&mut self, sabotage: Sabotage) {
        self.sabotage = Some(sabotage);
        let flaw = match sabotage {
            Sabotage::TakeSilenceForPassed => Flaw::LacksKey,
            Sabotage::TakeSilenceForNothingLost => Flaw::RenamesKeys,
            _ => return,
        };
        for upload in self.uploads.iter_mut().filter(|upload| (3..10).contains(&(upload.id % FOLDERS))) {
            (upload.flaw, upload.records) = (Some(flaw), 100);
        }
    }

    pub fn is_sabotaged(&self, sabotage: Sabotage) -> bool {
        self.sabotage == Some(sabotage)
    }

    pub fn tamper_with_instruction<'a>(
        &mut self,
        id: NodeId,
        store: StoreId,
        instruction: &'a Instruction,
    ) -> Option<Cow<'a, Instruction>> {
        let own = self.live(id).followers[store].instruction().plan.number();
        match self.sabotage {
            Some(Sabotage::SkipFence) if instruction.release == Release::Fence => {
                return Some(Cow::Owned(Instruction { release: Release::Confirmed, ..instruction.clone() }));
            }
            Some(Sabotage::IgnoreNumbers) if instruction.plan.number() < own => {
                self.live(id).followers[store] = Follower::new(id, STORES[store]);
            }
            Some(Sabotage::DropUnsavedPlans) if self.now_ms < self.disk(id).saves_fail_until_ms => {
                return None;
            }
            Some(Sabotage::FetchEachVersionAnew) if !self.stormy && instruction.plan.number() > own => {
                let Plan { target, held, .. } = &instruction.plan;
                for placed in target.iter().chain(held).flat_map(|kept| &kept.tables) {
                    self.node(id).disk.files[store] &= !self.uploads[upload_of(placed)].file(0);
                }
                self.witness_loss(id);
            }
            _ => {}
        }
        Some(Cow::Borrowed(instruction))
    }

    pub fn tamper_with_pin<'a>(&self, follower: &Follower, pin: Pin<'a>) -> Pin<'a> {
        match pin {
            Pin::Serving { min_epoch, channel }
                if self.is_sabotaged(Sabotage::LeakChannel)
                    && !follower.instruction().plan.channels.contains_key(channel) =>
            {
                Pin::Serving { min_epoch, channel: CHANNELS[1] }
            }
            _ => pin,
        }
    }

    pub fn tamper_with_report(&self, mut report: Report) -> Report {
        if self.is_sabotaged(Sabotage::SkipUpgradeGate) {
            report.understands = PLAN_FORMAT;
        }
        for (_, progress) in report.shares.iter_mut().filter(|_| self.is_sabotaged(Sabotage::HideTroubles)) {
            if let Progress::Fetching { trouble, .. } = progress {
                *trouble = None;
            }
        }
        report
    }
}

fn assert_caught(sabotage: Sabotage, complaint: &str) {
    let is_caught = |seed| run(seed, Some(sabotage), false).is_err_and(|error| error.contains(complaint));
    assert!((0..2_000).any(is_caught), "no seed notices {sabotage:?}");
}

#[test]
fn the_simulation_fails_if_a_forwarded_read_is_not_pinned() {
    assert_caught(Sabotage::ForwardUnpinned, "G1");
}

#[test]
fn the_simulation_fails_if_a_node_ignores_the_epoch_that_its_reader_saw() {
    assert_caught(Sabotage::IgnoreReadersEpoch, "G2");
}

#[test]
fn the_simulation_fails_without_the_fence() {
    assert_caught(Sabotage::SkipFence, "G3");
}

#[test]
fn the_simulation_fails_without_instruction_numbers() {
    assert_caught(Sabotage::IgnoreNumbers, "G3");
}

#[test]
fn the_simulation_fails_without_the_check_before_commit() {
    assert_caught(Sabotage::TrustOldReports, "committed while");
}

#[test]
fn the_simulation_fails_without_checksums() {
    assert_caught(Sabotage::SkipChecksums, "G4");
}

#[test]
fn the_simulation_fails_if_an_unanswered_probe_lets_a_version_serve() {
    assert_caught(Sabotage::TakeSilenceForPassed, "a refused version serves");
}

#[test]
fn the_simulation_fails_if_an_unanswered_probe_makes_a_held_version_ready() {
    assert_caught(Sabotage::TakeSilenceForPassed, "a refused version is shown as Ready");
}

#[test]
fn the_simulation_fails_if_an_unanswered_survey_lets_a_version_serve() {
    assert_caught(Sabotage::TakeSilenceForNothingLost, "replaces one that it is worse than");
}

#[test]
fn the_simulation_fails_if_a_restart_forgets_the_plans() {
    assert_caught(Sabotage::ForgetPlans, "G5");
}

#[test]
fn the_simulation_fails_if_a_node_sweeps_before_it_knows_what_to_keep() {
    assert_caught(Sabotage::SweepTooEarly, "deleted files of the committed epoch");
}

#[test]
fn the_simulation_fails_if_a_lost_manifest_stops_the_sweep() {
    assert_caught(Sabotage::SweepOnlyWithEveryManifest, "what nobody needs is not deleted");
}

#[test]
fn the_simulation_fails_if_fetches_queue_behind_that_of_a_lost_store() {
    assert_caught(Sabotage::FetchInTurn, "a sick store delays another");
}

#[test]
fn the_simulation_fails_if_a_failing_disk_looks_like_a_slow_one() {
    assert_caught(Sabotage::HideTroubles, "a sick node delays a swap");
}

#[test]
fn the_simulation_fails_if_a_node_drops_the_plans_that_it_cannot_save() {
    assert_caught(Sabotage::DropUnsavedPlans, "a Ready node stays stale");
}

#[test]
fn the_simulation_fails_if_greetings_never_back_off() {
    assert_caught(Sabotage::NeverBackOff, "a dead node is greeted");
}

#[test]
fn the_simulation_fails_if_nodes_go_before_their_partitions_have_moved() {
    assert_caught(Sabotage::ShrinkUnasked, "scaled away while");
}

#[test]
fn the_simulation_fails_if_a_restart_takes_a_ready_pod_for_one_that_has_its_data() {
    assert_caught(Sabotage::RestartByReadiness, "a restart takes the last replica");
}

#[test]
fn the_simulation_fails_if_each_table_of_a_batch_chooses_its_own_version() {
    assert_caught(Sabotage::ChooseForEachTable, "mixes table");
}

#[test]
fn the_simulation_fails_if_a_node_gives_a_channels_version_to_other_readers() {
    assert_caught(Sabotage::LeakChannel, "who did not ask for them");
}

#[test]
fn the_simulation_fails_if_a_channels_version_is_committed_for_everyone() {
    assert_caught(Sabotage::IgnoreChannelsOfWishes, "who did not ask for it");
}

#[test]
fn the_simulation_fails_if_tables_and_channels_do_not_wait_for_the_upgrade() {
    assert_caught(Sabotage::SkipUpgradeGate, "that it does not understand");
}

#[test]
fn the_simulation_fails_if_a_channel_closes_before_its_version_is_promoted() {
    assert_caught(Sabotage::CloseBeforePromoting, "sends its readers back");
}

#[test]
fn the_simulation_fails_if_a_table_is_removed_without_consent() {
    assert_caught(Sabotage::RemoveTablesUnasked, "removes a table without consent");
}

#[test]
fn the_simulation_fails_if_a_node_fetches_an_unchanged_table_again() {
    assert_caught(Sabotage::FetchEachVersionAnew, "an unchanged table is fetched");
}

#[test]
fn the_simulation_fails_if_a_node_fetches_a_promoted_version_again() {
    assert_caught(Sabotage::FetchEachVersionAnew, "a promotion fetches");
}
