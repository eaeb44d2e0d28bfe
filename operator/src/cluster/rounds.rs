//! What the nodes are told and asked apart from any one store: each other's addresses, and what they hold.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use futures::future::join_all;
use lockstep_control::Control;

use crate::context::Context;
use crate::member::Member;
use crate::seen::ClusterKey;
use crate::status::{Obstacle, Standing};

const INTERVAL: Duration = Duration::from_secs(60);
const FAULTS_INTERVAL: Duration = Duration::from_secs(10);
/// How long a store may be on the nodes with no object that names it. A restore from backup creates
/// objects in any order, and must not lose data to that.
const ORPHAN_PATIENCE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Rounds {
    /// When every node last took the address book, and the pods as they were then.
    told: Option<(Instant, Vec<Member>)>,
    searched: Option<Instant>,
    /// When the nodes were last asked about their settings, and what came of it.
    faults: Option<(Instant, Option<Standing>)>,
    /// Since when each has been an orphan.
    orphans: HashMap<String, Instant>,
}

impl Rounds {
    /// Says whether every node has the address book.
    pub async fn tell_addresses(&mut self, control: &Control, members: &[Member]) -> bool {
        if !self.told.as_ref().is_some_and(|(at, then)| at.elapsed() < INTERVAL && then == members) {
            self.told = control.push_addresses().await.then(|| (Instant::now(), members.to_vec()));
        }
        self.told.is_some()
    }

    /// The operator cannot read Secrets, so only the nodes can tell that one is not valid.
    pub async fn find_faults(&mut self, control: &Control, members: &[Member]) -> Option<Standing> {
        if self.faults.as_ref().is_none_or(|(at, _)| at.elapsed() >= FAULTS_INTERVAL) {
            let ready = || members.iter().filter(|member| member.ready);
            let answers = join_all(ready().map(|member| control.faults(member.node))).await;
            let standing = ready().zip(answers).find_map(|(member, faults)| {
                let message = format!("pod {}: {}", member.name, faults?.first()?);
                Some(Standing::stalled(Obstacle::InvalidSecret, message))
            });
            self.faults = Some((Instant::now(), standing));
        }
        self.faults.as_ref()?.1.clone()
    }

    /// Finds stores whose `Store` was deleted while no operator watched, and has them removed.
    pub async fn find_orphans(&mut self, context: &Context, cluster: &ClusterKey, control: &Control) {
        if self.searched.is_some_and(|at| at.elapsed() < INTERVAL) {
            return;
        }
        self.searched = Some(Instant::now());
        let listings = join_all(control.addresses().iter().map(|address| control.stores(address.node))).await;
        let known = context.stores_of(cluster);
        let held = listings.into_iter().flatten().flatten();
        let orphans: BTreeSet<String> = held.filter(|store| !known.contains(&cluster.store(store))).collect();
        self.orphans.retain(|store, _| orphans.contains(store));
        for store in orphans {
            let key = cluster.store(&store);
            if self.orphans.entry(store).or_insert_with(Instant::now).elapsed() >= ORPHAN_PATIENCE {
                context.store_queue.wake(key);
            }
        }
    }
}
