//! Follows plans up: releases that do not come, grace periods that end, and saves that failed.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use lockstep_control::Control;
use lockstep_rollout::{Follower, Nodes};

use crate::stores::{Fenced, Store, Stores};

const TICK: Duration = Duration::from_secs(1);

pub async fn run(mut fenced: Fenced, stores: Arc<Stores>, control: Control) {
    let fences = async {
        while let Some(store) = fenced.recv().await {
            tokio::spawn(watch(store, stores.clone(), control.clone()));
        }
    };
    let parts = &*stores;
    let is_over =
        |follower: &Follower| follower.expiry_ms().is_some_and(|time_ms| time_ms <= stores.now_ms());
    let graces = each_tick(&stores, is_over, |store| async move { parts.expire(&store).await });
    let is_unsaved = |follower: &Follower| follower.unsaved().is_some();
    let saves = each_tick(&stores, is_unsaved, |store| async move { parts.save_again(&store).await });
    tokio::join!(fences, graces, saves);
}

async fn each_tick<F: Future>(
    stores: &Stores,
    is_due: impl Fn(&Follower) -> bool,
    act: impl Fn(Arc<Store>) -> F,
) {
    loop {
        tokio::time::sleep(TICK).await;
        let mut due = stores.all();
        due.retain(|store| is_due(&store.follower()));
        join_all(due.into_iter().map(&act)).await;
    }
}

/// If no release comes in time, fences the peers and releases the store.
async fn watch(store: Arc<Store>, stores: Arc<Stores>, control: Control) {
    let Some(deadline_ms) = store.follower().fence_deadline_ms() else { return };
    tokio::time::sleep(Duration::from_millis(deadline_ms.saturating_sub(stores.now_ms()) + 1)).await;
    let Some((fence, peers)) = store.follower().overdue_fence(stores.now_ms()) else { return };
    let answers = join_all(peers.iter().map(|&peer| control.instruct(peer, &fence))).await;
    stores.change(&store, |follower| follower.peers_fenced(fence.plan.epoch, &answers)).await;
}
