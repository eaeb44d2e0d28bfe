//! G6 under a writer. The other readers are too few to meet a byte in the moment that it is wrong.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::volumes;
use crate::data::{CANARY, LARGE_KEY};
use crate::readers::Reader;
use crate::readers::request::{Command, Request};
use crate::scene::Scene;
use crate::schedule::Flip;

pub async fn flip(scene: Arc<Scene>, volume: PathBuf, Flip { node, store, protocol, length, choice }: Flip) {
    let mut random = Rng::with_seed(choice);
    let channel = *random.choice(&["", CANARY]).unwrap();
    let kept = scene.journal.lock().records[&store].plan.on_channel(channel).cloned();
    let Some(kept) = kept else { return };
    let placed = random.choice(&kept.tables).unwrap();
    let (table, share) = (store.table(&placed.table.name), placed.placement.partitions_of(node));
    let files: BTreeMap<String, u64> = scene.files(table, kept.version.number, share).collect();
    let mut for_writer = random.fork();
    let writer = spawn_blocking(move || volumes::flip(&volume, &files, length, &mut for_writer));

    let (mut reader, commands) =
        (Reader::new(scene, Some((node, protocol)), choice), Command::all(Some(protocol)));
    while !writer.is_finished() {
        let request = Request::random(commands[random.usize(..commands.len())], table, &mut random);
        let mut request =
            Request { channel, ..request.across([store.random_table(&mut random)], &mut random) };
        // Most of the files' bytes are this key's.
        request.keys[0] = LARGE_KEY.into();
        // The reader has judged it.
        _ = reader.read(&request).await;
        sleep(Duration::from_millis(1)).await;
    }
    writer.await.unwrap();
}
