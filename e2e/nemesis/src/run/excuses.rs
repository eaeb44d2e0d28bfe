//! Notes when a node, or the whole machine, was in no state to keep up. The rules that have a time limit
//! count only the time in between, so that a busy machine makes them lenient instead of wrong.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use lockstep_rollout::NodeId;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::rules::order::Excuse;
use crate::scene::Scene;
use crate::wire::{Failure, Http};

const PAUSE: Duration = Duration::from_millis(200);
/// As long as nodes wait for each other.
const SLOW: Duration = Duration::from_secs(1);

pub async fn watch_readiness(scene: Arc<Scene>, node: NodeId) {
    loop {
        let from = scene.now();
        sleep(PAUSE).await;
        let probe =
            async { Ok::<_, Failure>(Http::open(scene.port(node)).await?.get("/readyz").await?.status) };
        let is_ready = timeout(SLOW, probe).await == Ok(Ok(200));
        let mut journal = scene.journal.lock();
        if is_ready {
            journal.unready.remove(&node);
            continue;
        }
        journal.unready.insert(node);
        // A node that is left alone has nobody to hear of a swap from.
        let has_company = journal.nodes.difference(&journal.unready).count() > 1;
        journal.excuses.push(Excuse { node: has_company.then_some(node), from, to: scene.now() + PAUSE });
    }
}

/// Nodes sync a plan before they follow it, so a slow disk delays them as a lack of processors does.
pub async fn watch_machine(scene: Arc<Scene>, path: PathBuf) {
    loop {
        let (from, path) = (scene.now(), path.clone());
        // Noted first, and taken back in time: whoever looks while the write hangs must find it.
        let excuse = Excuse { node: None, from: from + PAUSE + SLOW, to: Duration::MAX };
        let position = {
            let excuses = &mut scene.journal.lock().excuses;
            excuses.push(excuse);
            excuses.len() - 1
        };
        sleep(PAUSE).await;
        let write = move || -> io::Result<()> {
            let mut file = File::create(path)?;
            file.write_all(b"plan")?;
            file.sync_data()
        };
        spawn_blocking(write).await.unwrap().unwrap();
        let excuses = &mut scene.journal.lock().excuses;
        match scene.now() {
            to if to > excuse.from => excuses[position] = Excuse { node: None, from, to },
            _ => drop(excuses.swap_remove(position)),
        }
    }
}
