//! Brings a whole version from the nodes to the shelf, which verifies it.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream};
use lockstep_client::{ErrorKind, Store, internal};
use lockstep_format::cause::{Cause, Reason};
use lockstep_format::{FileInfo, MANIFEST_FILE, MAX_MANIFEST_BYTES, Manifest};
use lockstep_shelf::threads::BACKGROUND;
use lockstep_shelf::{Fetch, LocalVersion, Shelf, Stream, Supplier, disk_cause};

use crate::record::{Lineup, News};

#[derive(Clone, Copy)]
pub struct Copier<'a> {
    /// Without a table.
    pub store: &'a Store,
    pub shelf: &'a Arc<Shelf>,
}

fn lacking(local: &LocalVersion) -> Vec<u32> {
    (0..local.manifest.partition_count()).filter(|&number| local.intact(number).is_none()).collect()
}

/// Whether the nodes say that they no longer keep one of this version's tables. Silence says nothing.
pub async fn is_dropped(store: &Store, lineup: &Lineup, news: &News) -> bool {
    for (name, digest) in lineup.tables().filter(|(_, digest)| !news.has(digest)) {
        // Past the end, so that nothing is sent.
        let (table, offset) = (store.table(name), MAX_MANIFEST_BYTES as u64);
        let answer = internal::read_file(&table, digest, MANIFEST_FILE, offset, (0, 1)).await;
        if answer.is_err_and(|error| error.kind() == ErrorKind::UnknownVersion) {
            return true;
        }
    }
    false
}

impl Copier<'_> {
    /// The digests of the tables that are not whole.
    pub fn lacking(self, lineup: &Lineup) -> Vec<&str> {
        let is_whole = |digest| self.shelf.version(digest).is_some_and(|local| lacking(&local).is_empty());
        lineup.tables().map(|(_, digest)| digest).filter(|digest| !is_whole(digest)).collect()
    }

    /// Tries each partition that is missing or suspect once. Nothing is fetched unless all tables fit.
    pub async fn copy(self, lineup: &Lineup) -> Result<(), Cause> {
        let (mut tables, mut files, mut version_bytes) = (Vec::new(), Vec::new(), 0);
        for (name, digest) in lineup.tables() {
            let table = self.store.table(name);
            let local = self.manifest(&table, digest).await.map_err(|cause| cause.in_table(name))?;
            files.extend(lacking(&local).into_iter().flat_map(|number| local.files(number)));
            version_bytes += local.manifest.bytes();
            tables.push((name, table, local));
        }
        let shelf = self.shelf.clone();
        let claim = move || {
            shelf.memory.measure(version_bytes, shelf.used_bytes() + version_bytes, None);
            shelf.claim(&files, "give the folder more room")
        };
        let _claim = BACKGROUND.run(claim).await.map_err(|error| disk_cause("the version", &error))??;

        // One at a time, since each transfer holds about 10 MiB of the reader's memory.
        let mut outcome = Ok(());
        for (name, table, local) in tables {
            // An earlier table may have had the same files.
            let local = self.shelf.version(local.manifest.digest()).unwrap_or(local);
            for partition in lacking(&local) {
                let fetched =
                    Self::fetch(&table, Fetch { shelf: self.shelf, local: &local, partition }).await;
                outcome = outcome.and(fetched.map_err(|cause| cause.in_table(name)));
            }
        }
        outcome
    }

    async fn fetch(table: &Store, fetch: Fetch<'_>) -> Result<(), Cause> {
        let manifest = &fetch.local.manifest;
        let nodes = FromNodes::new(table, manifest.digest(), (fetch.partition, manifest.partition_count()));
        if fetch.clear_suspicion().await {
            return fetch.check_open();
        }
        if fetch.has_base() && fetch.patch(&nodes).await.is_ok() {
            return Ok(());
        }
        // The nodes verified their files, so the damage came later, and no new build is needed.
        fetch.whole(&nodes).await.map_err(|cause| match cause.reason {
            Reason::ChecksumMismatch => Cause::new(cause.reason, "a node sent a damaged file; trying again"),
            _ => cause,
        })
    }

    async fn manifest(self, table: &Store, digest: &str) -> Result<Arc<LocalVersion>, Cause> {
        loop {
            if let Some(local) = self.shelf.version(digest) {
                return Ok(local);
            }
            let (nodes, mut bytes) = (FromNodes::new(table, digest, (0, 1)), Vec::new());
            while bytes.len() <= MAX_MANIFEST_BYTES
                && let piece @ [_, ..] = &nodes.read(MANIFEST_FILE, bytes.len() as u64).await?[..]
            {
                bytes.extend_from_slice(piece);
            }
            let manifest = Manifest::parse(&bytes)
                .map_err(|error| Cause::new(Reason::InvalidManifest, error.to_string()))?;
            if manifest.digest() != digest {
                let message = format!("a node's manifest of {digest} is damaged");
                return Err(Cause::new(Reason::DigestMismatch, message));
            }
            let shelf = self.shelf.clone();
            let added = BACKGROUND.run(move || shelf.add_manifest(manifest)).await;
            added.map_err(|error| disk_cause(MANIFEST_FILE, &error))?;
        }
    }
}

#[derive(Clone)]
struct FromNodes {
    table: Store,
    digest: String,
    /// Its number, and how many there are.
    partition: (u32, u32),
}

impl FromNodes {
    fn new(table: &Store, digest: &str, partition: (u32, u32)) -> Self {
        Self { table: table.clone(), digest: digest.into(), partition }
    }

    async fn read(&self, name: &str, offset: u64) -> Result<Bytes, Cause> {
        let piece = internal::read_file(&self.table, &self.digest, name, offset, self.partition).await;
        piece.map_err(|error| Cause::new(Reason::WaitingForNode, format!("cannot copy {name}: {error}")))
    }
}

impl Supplier for FromNodes {
    fn describe(&self, name: &str) -> String {
        format!("the cluster's copy of {name}")
    }

    async fn open(&self, name: &str, file: FileInfo, offset: u64) -> Result<Stream, Cause> {
        let start = (self.clone(), name.to_owned(), offset);
        let pieces = stream::try_unfold(start, move |(nodes, name, offset)| async move {
            let piece = if offset < file.size { nodes.read(&name, offset).await? } else { Bytes::new() };
            let next = (nodes, name, offset + piece.len() as u64);
            Ok((!piece.is_empty()).then_some((piece, next)))
        });
        Ok(pieces.boxed())
    }

    fn count(&self, _: u64) {}
}
