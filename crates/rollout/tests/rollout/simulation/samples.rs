//! What nodes tell the checks: an upload's manifest, keys and values, and the hits that they have seen.

use lockstep_format::{KeyHash, split_name};
use lockstep_rollout::{Cause, Findings, Hits, Inspection, NodeId, Pin, Reason, Survey};

use super::network::Probed;
use super::source::{Flaw, Upload, UploadId, digest, named};
use super::versions::upload_of;
use super::world::{World, store_named};

/// Spread evenly over the hashes. Readers ask for every tenth.
const KEYS: u64 = 100;

fn keys() -> impl Iterator<Item = u64> {
    (0..KEYS).map(|key| key * (u64::MAX / KEYS))
}

fn is_hot(hash: u64) -> bool {
    (hash / (u64::MAX / KEYS)).is_multiple_of(10)
}

impl Upload {
    fn has_key(&self, hash: u64) -> bool {
        match self.flaw {
            Some(Flaw::Empty | Flaw::RenamesKeys) => false,
            Some(Flaw::LosesHotKeys) => !is_hot(hash),
            _ => true,
        }
    }
}

impl World {
    fn has_key_of(&self, id: NodeId, upload: &Upload, hash: u64) -> bool {
        self.disk(id).has(upload, upload.file(KeyHash(hash).partition(upload.partitions)))
    }

    pub fn inspect(&self, id: NodeId, url: &str, pinned: Option<String>) -> Result<Inspection, Cause> {
        let upload = named(url);
        let is_pinned = pinned.as_deref().map(|pinned| pinned == digest(upload));
        if is_pinned != Some(true) || !self.disk(id).has_manifest(upload) {
            self.source_manifest(upload)?;
        }
        if is_pinned == Some(false) {
            return Err(Cause::new(Reason::DigestMismatch, "another digest"));
        }
        let Upload { partitions, records, ref fields, content_type, .. } = self.uploads[upload];
        let fields = fields.iter().map(|&(path, kind)| (path.into(), kind.into())).collect();
        Ok(Inspection {
            columns: None,
            digest: digest(upload).into(),
            partitions,
            records,
            bytes: partitions.into(),
            fields,
            content_type: content_type.unwrap_or("application/json").into(),
        })
    }

    /// `None` unless the node can read all of the table.
    pub fn absent_keys(&self, id: NodeId, table: &Probed, mut keys: Vec<String>) -> Option<Vec<String>> {
        let (store, name) = split_name(&table.name);
        let (kept, _) =
            self.choose_at_once(id, store_named(store), Pin::Digest(&table.version_digest)).ok()?;
        let placed = kept.table(name)?;
        self.read_table(id, kept, placed).ok()?;
        keys.retain(|key| key == "absent" || self.uploads[upload_of(placed)].flaw == Some(Flaw::LacksKey));
        Some(keys)
    }

    pub fn hits(&self, id: NodeId, upload: UploadId) -> Hits {
        let upload = &self.uploads[upload];
        let here =
            keys().filter(|&hash| self.has_hot_keys && is_hot(hash) && self.has_key_of(id, upload, hash));
        let hashes: Vec<u64> = here.flat_map(|hash| [hash; 10]).collect();
        Hits { weight: hashes.len() as u64, hashes }
    }

    pub fn survey(&self, id: NodeId, survey: &Survey) -> Option<Findings> {
        let (upload, mut findings) = (&self.uploads[named(&survey.digest)], Findings::default());
        let partition = |hash| KeyHash(hash).partition(upload.partitions);
        findings.drawn =
            keys().filter(|&hash| upload.records > 0 && survey.draws.contains(&partition(hash))).collect();
        findings.absent = survey.hashes.iter().copied().filter(|&hash| !upload.has_key(hash)).collect();
        let has_score = match (upload.flaw, self.nodes[usize::from(id)].is_old) {
            (Some(Flaw::GoesNull), _) | (Some(Flaw::GoesNan), false) => Some(false),
            (Some(Flaw::DropsField), _) => None,
            _ => Some(true),
        };
        for _ in &findings.drawn {
            findings.tally.count(true, has_score.map(|is_filled| ("score", is_filled)));
        }
        let is_here = |&hash: &u64| self.has_key_of(id, upload, hash);
        survey.hashes.iter().chain(&findings.drawn).all(is_here).then_some(findings)
    }
}
