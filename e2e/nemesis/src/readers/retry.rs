//! G5. One failed read proves little on a busy machine, so it is tried until it succeeds or has an excuse.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use lockstep_rollout::{NodeId, Nodes};
use tokio::time::{sleep, timeout};

use super::PATIENCE;
use super::link::Link;
use super::request::{Command, Request};
use crate::findings::Kind;
use crate::rules::resources::must_answer;
use crate::scene::Scene;
use crate::wire::{Failure, Protocol};

const LONGEST_OUTAGE: Duration = Duration::from_secs(6);
const LEAST_ATTEMPTS: u32 = 5;
const PAUSE: Duration = Duration::from_millis(300);

pub async fn demand_answer(scene: Arc<Scene>, node: NodeId, protocol: Protocol, request: Request) {
    if !scene.journal.lock().retrying.insert(node) {
        return;
    }
    let command = match protocol {
        _ if request.others.is_empty() => Command::Batch,
        Protocol::Redis => Command::SplitBatch,
        Protocol::Grpc | Protocol::Http => Command::Many,
    };
    let request = Request { command, pin: None, ..request };
    let outage = outage(&scene, node, protocol, &request).await;
    let about = || {
        let tables = Vec::from_iter(request.parts().into_iter().map(|part| part.table));
        format!("{tables:?} on channel {:?} of node {node} over {protocol:?}", request.channel)
    };
    scene.report(about, outage.map(|failure| (Kind::Outage, format!("for {LONGEST_OUTAGE:?}, {failure}"))));
    scene.journal.lock().retrying.remove(&node);
}

async fn outage(scene: &Scene, node: NodeId, protocol: Protocol, request: &Request) -> Option<Failure> {
    let (started, mut attempts) = (scene.now(), 0);
    let tables = BTreeSet::from_iter(request.parts().into_iter().map(|part| part.table));
    loop {
        sleep(PAUSE).await;
        let attempt = async {
            Link::open(scene, Some((node, protocol))).await?.read(scene, request, &mut Rng::new()).await
        };
        let late = |_| Err(Failure::Broken("no answer in time".into()));
        let failure = timeout(PATIENCE, attempt).await.unwrap_or_else(late).err()?;
        for table in &tables {
            let (store, nodes) = (table.store.to_string(), 0..scene.ports.len() as NodeId);
            let reports = join_all(nodes.map(|node| scene.control.report(node, &store))).await;

            let journal = scene.journal.lock();
            let is_excused = journal.excuses.iter().any(|excuse| excuse.covers(node, started, scene.now()));
            let record = journal.records.get(&table.store)?;
            if is_excused || !must_answer(record, &reports, node, table.name, request.channel) {
                return None;
            }
        }
        attempts += 1;
        if attempts >= LEAST_ATTEMPTS && scene.now() - started > LONGEST_OUTAGE {
            return Some(failure);
        }
    }
}
