//! LMDB, filled in key order so that its pages are full.

use std::path::Path;

use anyhow::{Context, Result};
use heed::types::Bytes;
use heed::{Database, Env, EnvOpenOptions, PutFlags};

use crate::data::{Dataset, key};
use crate::machine::cached;

fn environment(folder: &Path) -> Result<Env> {
    std::fs::create_dir_all(folder)?;
    // SAFETY: nothing else opens or changes the folder while the benchmark runs.
    Ok(unsafe { EnvOpenOptions::new().map_size(16 << 30).open(folder) }?)
}

pub fn open(dataset: Dataset) -> Result<(Env, Database<Bytes, Bytes>)> {
    let folder = cached(&dataset.path("lmdb"), |folder| {
        let environment = environment(folder)?;
        let mut transaction = environment.write_txn()?;
        let table: Database<Bytes, Bytes> = environment.create_database(&mut transaction, None)?;
        for number in 0..dataset.records {
            table.put_with_flags(
                &mut transaction,
                PutFlags::APPEND,
                &key(number),
                &dataset.value(number, 0),
            )?;
        }
        Ok(transaction.commit()?)
    })?;
    let environment = environment(&folder)?;
    let transaction = environment.read_txn()?;
    let table = environment.open_database(&transaction, None)?.context("no table")?;
    transaction.commit()?;
    Ok((environment, table))
}
