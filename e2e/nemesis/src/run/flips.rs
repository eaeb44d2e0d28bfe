//! G6 under a writer. The other readers are too few to meet a byte in the moment that it is wrong.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::volumes;
use crate::data::LARGE_KEY;
use crate::readers::Reader;
use crate::readers::request::{Command, Request};
use crate::scene::Scene;
use crate::schedule::Flip;

pub async fn flip(scene: Arc<Scene>, volume: PathBuf, Flip { node, store, protocol, length, choice }: Flip) {
    let serving = scene.journal.lock().records[&store].plan.serving.clone();
    let Some(serving) = serving else { return };
    let share = serving.tables[0].placement.partitions_of(node);
    let files: BTreeMap<String, u64> = scene.files(store, serving.version.number, share).collect();
    let mut random = Rng::with_seed(choice);
    let mut for_writer = random.fork();
    let writer = spawn_blocking(move || volumes::flip(&volume, &files, length, &mut for_writer));

    let (mut reader, commands) =
        (Reader::new(scene, Some((node, protocol)), choice), Command::all(Some(protocol)));
    while !writer.is_finished() {
        let mut request = Request::random(commands[random.usize(..commands.len())], store, &mut random);
        // Most of the files' bytes are this key's.
        request.keys[0] = LARGE_KEY.into();
        // The reader has judged it.
        _ = reader.read(&request).await;
        sleep(Duration::from_millis(1)).await;
    }
    writer.await.unwrap();
}
