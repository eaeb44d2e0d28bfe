//! G5. One failed read proves little on a busy machine, so it is tried until it succeeds or has an excuse.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use lockstep_rollout::{NodeId, Nodes};
use tokio::time::{sleep, timeout};

use super::PATIENCE;
use super::request::Request;
use crate::findings::Kind;
use crate::rules::resources::must_answer;
use crate::scene::Scene;
use crate::wire::{Connection, Failure, Protocol};

const LONGEST_OUTAGE: Duration = Duration::from_secs(6);
const LEAST_ATTEMPTS: u32 = 5;
const PAUSE: Duration = Duration::from_millis(300);

pub async fn demand_answer(scene: Arc<Scene>, node: NodeId, protocol: Protocol, request: Request) {
    if !scene.journal.lock().retrying.insert(node) {
        return;
    }
    let outage = outage(&scene, node, protocol, &request).await;
    let about = || format!("{} on node {node} over {protocol:?}", request.store);
    scene.report(about, outage.map(|failure| (Kind::Outage, format!("for {LONGEST_OUTAGE:?}, {failure}"))));
    scene.journal.lock().retrying.remove(&node);
}

async fn outage(scene: &Scene, node: NodeId, protocol: Protocol, request: &Request) -> Option<Failure> {
    let (store, started, mut attempts) = (request.store.to_string(), scene.now(), 0);
    loop {
        sleep(PAUSE).await;
        let attempt = async {
            Connection::open(protocol, scene.port(node)).await?.batch(&store, &request.keys, 0).await
        };
        let late = |_| Err(Failure::Broken("no answer in time".into()));
        let failure = timeout(PATIENCE, attempt).await.unwrap_or_else(late).err()?;
        let nodes = 0..scene.ports.len() as NodeId;
        let reports = join_all(nodes.map(|node| scene.control.report(node, &store))).await;

        let journal = scene.journal.lock();
        let is_excused = journal.excuses.iter().any(|excuse| excuse.covers(node, started, scene.now()));
        if is_excused || !must_answer(journal.records.get(&request.store)?, &reports, node) {
            return None;
        }
        attempts += 1;
        if attempts >= LEAST_ATTEMPTS && scene.now() - started > LONGEST_OUTAGE {
            return Some(failure);
        }
    }
}
