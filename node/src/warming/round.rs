//! One round of reading a table's hot keys. It goes in steps, so that it can be ended.

use std::io;
use std::sync::Arc;

use lockstep_format::KeyHash;
use lockstep_shelf::LocalVersion;
use lockstep_shelf::threads::BACKGROUND;

use crate::hits::hottest;
use crate::state::TableState;

const STEP_KEYS: usize = 512;

pub struct Round {
    pub table: Arc<TableState>,
    pub local: Arc<LocalVersion>,
    /// The version to take the memory from, in the first round.
    pub serving: Option<Arc<LocalVersion>>,
    /// The partitions whose indexes follow whole, if they fit too: misses need them.
    pub indexes: Vec<u32>,
    pub limit_bytes: u64,
}

impl Round {
    pub async fn run(&mut self) -> io::Result<()> {
        let (table, mut left_bytes) = (self.table.clone(), self.limit_bytes);
        let hot = BACKGROUND.run(move || Ok(hottest(table.hits.hashes(), table.hits.is_full()))).await?;
        if let Some(serving) = self.serving.take() {
            evict_cold(serving, &hot, left_bytes).await?;
        }
        for step in hot.chunks(STEP_KEYS) {
            let (local, step) = (self.local.clone(), step.to_vec());
            left_bytes = BACKGROUND.run(move || Ok(local.warm_keys(&step, left_bytes))).await?;
            if left_bytes == 0 {
                break;
            }
        }
        let index = |&number: &u32| Some(self.local.partition(number)?.index().clone());
        let indexes: Vec<_> = self.indexes.iter().filter_map(index).collect();
        if indexes.iter().map(|index| index.as_ref().len() as u64).sum::<u64>() <= left_bytes {
            for index in indexes {
                BACKGROUND.run(move || index.refresh()).await?;
            }
        }
        Ok(())
    }
}

/// Evicts as much of the serving version's cold records as the next one's hot keys will take. Left to find that memory
/// in a hurry, the kernel takes hot pages too.
async fn evict_cold(serving: Arc<LocalVersion>, hot: &[u64], limit_bytes: u64) -> io::Result<()> {
    let count = serving.manifest.partition_count();
    let mut by_partition = vec![Vec::new(); count as usize];
    hot.iter().for_each(|&hash| by_partition[KeyHash(hash).partition(count) as usize].push(hash));
    // A key takes a page of the index beside that of its record.
    let mut bytes = 2 * ((hot.len() * *lockstep_shelf::PAGE_BYTES) as u64).min(limit_bytes);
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
