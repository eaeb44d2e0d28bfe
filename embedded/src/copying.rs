//! Brings a whole version from the nodes to the shelf, which verifies it.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream};
use lockstep_client::{ErrorKind, Store, internal};
use lockstep_format::cause::{Cause, Reason};
use lockstep_format::{FileInfo, MANIFEST_FILE, MAX_MANIFEST_BYTES, Manifest};
use lockstep_shelf::threads::BACKGROUND;
use lockstep_shelf::{Fetch, LocalVersion, Shelf, Stream, Supplier, disk_cause};

#[derive(Clone, Copy)]
pub struct Copier<'a> {
    pub store: &'a Store,
    pub shelf: &'a Arc<Shelf>,
}

fn lacking(local: &LocalVersion) -> Vec<u32> {
    (0..local.manifest.partition_count()).filter(|&number| local.intact(number).is_none()).collect()
}

/// Whether the nodes say that they no longer keep this version. Silence says nothing.
pub async fn is_dropped(store: &Store, digest: &str) -> bool {
    // Past the end, so that nothing is sent.
    let answer = internal::read_file(store, digest, MANIFEST_FILE, MAX_MANIFEST_BYTES as u64, (0, 1)).await;
    answer.is_err_and(|error| error.kind() == ErrorKind::UnknownVersion)
}

impl Copier<'_> {
    pub fn is_whole(self, digest: &str) -> bool {
        self.shelf.version(digest).is_some_and(|local| lacking(&local).is_empty())
    }

    /// Tries each partition that is missing or suspect once.
    pub async fn copy(self, digest: &str) -> Result<(), Cause> {
        let local = self.manifest(digest).await?;
        let (numbers, shelf) = (lacking(&local), self.shelf.clone());
        let files: Vec<_> = numbers.iter().flat_map(|&number| local.files(number)).collect();
        let version_bytes = local.manifest.bytes();
        let claim = move || {
            shelf.memory.measure(version_bytes, shelf.used_bytes() + version_bytes, None);
            shelf.claim(&files, "give the folder more room")
        };
        let _claim = BACKGROUND.run(claim).await.map_err(|error| disk_cause("the version", &error))??;

        // One at a time, since each transfer holds about 10 MiB of the reader's memory.
        let mut outcome = Ok(());
        for partition in numbers {
            outcome = outcome.and(self.fetch(Fetch { shelf: self.shelf, local: &local, partition }).await);
        }
        outcome
    }

    async fn fetch(self, fetch: Fetch<'_>) -> Result<(), Cause> {
        let manifest = &fetch.local.manifest;
        let nodes = self.nodes(manifest.digest(), (fetch.partition, manifest.partition_count()));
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

    async fn manifest(self, digest: &str) -> Result<Arc<LocalVersion>, Cause> {
        loop {
            if let Some(local) = self.shelf.version(digest) {
                return Ok(local);
            }
            let (nodes, mut bytes) = (self.nodes(digest, (0, 1)), Vec::new());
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

    fn nodes(self, digest: &str, partition: (u32, u32)) -> FromNodes {
        FromNodes { store: self.store.clone(), digest: digest.into(), partition }
    }
}

#[derive(Clone)]
struct FromNodes {
    store: Store,
    digest: String,
    /// Its number, and how many there are.
    partition: (u32, u32),
}

impl FromNodes {
    async fn read(&self, name: &str, offset: u64) -> Result<Bytes, Cause> {
        let piece = internal::read_file(&self.store, &self.digest, name, offset, self.partition).await;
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
