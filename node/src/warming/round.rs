//! One round of reading a version's hot keys. It goes in steps, so that it can be ended.

use std::io;
use std::sync::Arc;

use lockstep_format::KeyHash;
use lockstep_shelf::LocalVersion;
use lockstep_shelf::threads::BACKGROUND;

use crate::hits::hottest;
use crate::stores::Store;

const STEP_KEYS: usize = 512;

pub struct Round {
    pub store: Arc<Store>,
    pub local: Arc<LocalVersion>,
    /// The version to take the room from, in the first round.
    pub serving: Option<Arc<LocalVersion>>,
    /// The partitions whose indexes follow whole, if they fit too: misses need them.
    pub indexes: Vec<u32>,
    pub room_bytes: u64,
}

impl Round {
    pub async fn run(&mut self) -> io::Result<()> {
        let (store, mut room_bytes) = (self.store.clone(), self.room_bytes);
        let hot = BACKGROUND.run(move || Ok(hottest(store.hits.hashes(), store.hits.is_full()))).await?;
        if let Some(serving) = self.serving.take() {
            make_room(serving, &hot, room_bytes).await?;
        }
        for step in hot.chunks(STEP_KEYS) {
            let (local, step) = (self.local.clone(), step.to_vec());
            room_bytes = BACKGROUND.run(move || Ok(local.warm_keys(&step, room_bytes))).await?;
            if room_bytes == 0 {
                break;
            }
        }
        let index = |&number: &u32| Some(self.local.partition(number)?.index().clone());
        let indexes: Vec<_> = self.indexes.iter().filter_map(index).collect();
        if indexes.iter().map(|index| index.as_ref().len() as u64).sum::<u64>() <= room_bytes {
            for index in indexes {
                BACKGROUND.run(move || index.refresh()).await?;
            }
        }
        Ok(())
    }
}

/// Evicts as much of the serving version's cold records as the next one's hot keys will take. Left to find that room
/// in a hurry, the kernel takes hot pages too.
async fn make_room(serving: Arc<LocalVersion>, hot: &[u64], room_bytes: u64) -> io::Result<()> {
    let count = serving.manifest.partition_count();
    let mut by_partition = vec![Vec::new(); count as usize];
    hot.iter().for_each(|&hash| by_partition[KeyHash(hash).partition(count) as usize].push(hash));
    // A key takes a page of the index beside that of its record.
    let mut bytes = 2 * ((hot.len() * *lockstep_shelf::PAGE_BYTES) as u64).min(room_bytes);
    for (number, hashes) in (0..).zip(by_partition).filter(|(number, _)| serving.partition(*number).is_some())
    {
        let serving = serving.clone();
        bytes = BACKGROUND.run(move || Ok(serving.evict_other_keys(number, &hashes, bytes))).await?;
        if bytes == 0 {
            break;
        }
    }
    Ok(())
}
