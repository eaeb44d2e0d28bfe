//! The operator's replacement of outdated pods, with the production [`restart`], and what it must never do.

use lockstep_rollout::{NodeId, Placed, Pod, PodState, Restart, restart};

use super::network::Link;
use super::operator::Caller;
use super::sabotage::Sabotage;
use super::world::{STORES, StoreId, World};

const PAUSE_MS: u64 = 300;

pub async fn run(link: Link) -> Option<()> {
    loop {
        let (pods, wanted, began_ms) = link.with(|world| (world.pods(), world.running, world.now_ms));
        let stores: Vec<String> = link.with(|world| {
            let asked = world.store_ids().filter(|_| !world.is_sabotaged(Sabotage::RestartByReadiness));
            asked.map(|store| STORES[store].into()).collect()
        });
        let step = restart(&Caller::new(&link, None), &pods, wanted, async { stores }).await;
        link.with(|world| {
            world.restart_waits = None;
            match step {
                Restart::Done => {}
                Restart::Wait(why) => world.restart_waits = Some(why),
                Restart::Replace(nodes) => nodes.into_iter().for_each(|node| world.replace(node, began_ms)),
            }
        });
        link.sleep(PAUSE_MS).await;
    }
}

impl World {
    pub fn pods(&self) -> Vec<Pod> {
        let pod = |node: NodeId| {
            let is_latest = self.nodes[usize::from(node)].template == self.template;
            let state = match self.process(node) {
                None => PodState::Down,
                Some(_) if self.unreadiness(node).is_some() => PodState::Unready,
                Some(_) => PodState::Ready,
            };
            Pod { node, is_latest, state }
        };
        (0..self.running).map(pod).collect()
    }

    pub fn make_pod(&mut self, node: NodeId) {
        let made = (self.template, self.template < self.upgrade_template);
        let node = self.node(node);
        (node.template, node.is_old) = made;
    }

    fn replace(&mut self, node: NodeId, began_ms: u64) {
        self.say(format_args!("the pod of node {node} is replaced"));
        if node < self.running && self.process(node).is_some() {
            self.store_ids().for_each(|store| self.witness_replacement(node, store, began_ms));
        }
        self.make_pod(node);
        self.crash(node);
    }

    /// Each partition that the node can read must be on another that runs. What has changed since the
    /// operator began to ask is not its fault, and nor is a plan that some node has not heard of.
    fn witness_replacement(&mut self, node: NodeId, store: StoreId, began_ms: u64) {
        let plan = &self.stores[store].record.plan;
        let is_steady = self.stores[store].observer.saved_at_ms < began_ms
            && self.nodes.iter().all(|other| other.changed_at_ms.max(other.lost_at_ms) < began_ms)
            && (0..self.running).filter_map(|other| self.process(other)).all(|process| {
                process.followers[store].instruction().plan == *plan && process.planned_at_ms < began_ms
            });
        let last_of = |Placed { table, placement, .. }: &Placed| {
            let has = |holder: NodeId, partition| {
                self.process(holder).is_some() && self.has_partition(holder, table, partition)
            };
            let is_last = |&partition: &u32| {
                let mut others = placement.holders(partition).iter().filter(|&&other| other != node);
                has(node, partition) && !others.any(|&other| has(other, partition))
            };
            placement.partitions_of(node).find(is_last).filter(|_| placement.replicas() > 1)
        };
        let last = plan.live_tables().find_map(last_of).filter(|_| is_steady);
        self.demand(last.is_none(), || {
            format!("a restart takes the last replica: node {node}, store {store}, partition {last:?}")
        });
    }
}
