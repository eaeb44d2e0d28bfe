//! The keys and values that nodes find in an upload, and the hits that they have seen.

use lockstep_format::KeyHash;
use lockstep_rollout::{Findings, Hits, NodeId, Survey};

use super::source::{Flaw, Upload, UploadId, named};
use super::world::World;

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
        let has_score = match (upload.flaw, self.nodes[usize::from(id)].counts_no_nan) {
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
