//! A node's fetches and sweeps, as the production functions decide them.
//!
//! A fetch sees its peers' stocks as they are, and a file arrives whole within one tick.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_rollout::{
    Cause, Lane, Listing, NodeId, Placement, Progress, Reason, Stock, Supply, Table, Troubles, Want, fetches,
    stock, supplies,
};

use super::node::{Node, Process};
use super::sabotage::Sabotage;
use super::source::{Files, UploadId, digest, named};
use super::world::{STORES, World};

const FILES_PER_LANE_AND_TICK: u32 = 3;
const RETRY_MS: u64 = 600;
const PEERS_ASKED_FOR_MANIFEST: usize = 3;

/// Brings one share to the volume.
pub struct Job {
    upload: UploadId,
    placement: Placement,
    lane: Lane,
    started_ms: u64,
    retry_at_ms: u64,
    claim: Option<Files>,
    troubles: Troubles,
}

fn troubles<'a>(jobs: &'a [Job], table: &Table, placement: &Placement) -> Option<&'a Troubles> {
    let upload = named(&table.digest);
    jobs.iter().find(|job| job.upload == upload && job.placement == *placement).map(|job| &job.troubles)
}

impl World {
    pub fn is_whole(&self, id: NodeId, table: &Table, placement: &Placement) -> bool {
        let upload = &self.uploads[named(&table.digest)];
        self.disk(id).has(upload, upload.share(placement, id))
    }

    pub fn has_partition(&self, id: NodeId, table: &Table, partition: u32) -> bool {
        let upload = &self.uploads[named(&table.digest)];
        self.disk(id).has(upload, upload.file(partition))
    }

    pub fn progress(&self, id: NodeId, table: &Table, placement: &Placement) -> Progress {
        if self.is_whole(id, table, placement) {
            return Progress::Staged;
        }
        let upload = &self.uploads[named(&table.digest)];
        let share = upload.share(placement, id);
        let troubles = troubles(&self.process(id).unwrap().jobs, table, placement);
        Progress::Fetching {
            done_bytes: (share & self.disk(id).files[upload.store()]).count_ones().into(),
            total_bytes: share.count_ones().into(),
            trouble: troubles.and_then(|troubles| troubles.values().next().cloned()),
        }
    }

    /// Starts and ends jobs, then sweeps. Doing so at once is the worst timing for what a commit relies on.
    pub fn review_shares(&mut self, id: NodeId) {
        let mut before = std::mem::take(&mut self.live(id).jobs);
        let Process { start, followers, .. } = self.process(id).unwrap();
        let mut jobs: Vec<Job> = Vec::new();
        for (lane, want) in followers.iter().filter(|_| start.were_peers_asked()).flat_map(fetches) {
            let upload = named(&want.table.digest);
            let is_it = |job: &Job| job.upload == upload && job.placement == *want.placement;
            if self.is_whole(id, want.table, want.placement) || jobs.iter().any(is_it) {
                continue;
            }
            jobs.push(match before.iter().position(is_it) {
                Some(position) => Job { lane, ..before.swap_remove(position) },
                None => Job {
                    upload,
                    placement: want.placement.clone(),
                    lane,
                    started_ms: self.now_ms,
                    retry_at_ms: 0,
                    claim: None,
                    troubles: Troubles::new(),
                },
            });
        }
        self.live(id).jobs = jobs;
        self.sweep(id);
    }

    fn sweep(&mut self, id: NodeId) {
        let Node { disk, process, .. } = &mut self.nodes[usize::from(id)];
        let Process { start, followers, jobs, sweeper, is_sweep_due, unlisted, .. } =
            process.as_mut().unwrap();
        *is_sweep_due = self.now_ms < disk.writes_fail_until_ms;
        let listing = |want: &Want<'_>| match troubles(jobs, want.table, want.placement) {
            _ if disk.has_manifest(named(&want.table.digest)) => Listing::Here,
            Some(troubles) if !troubles.is_empty() => Listing::Unobtainable,
            _ => Listing::Coming,
        };
        let keep = sweeper.decide(*start, &*followers, listing);
        let Some(keep) = Sabotage::tamper_with_sweep(self.sabotage, keep, disk).filter(|_| !*is_sweep_due)
        else {
            return;
        };
        let (mut files, mut manifests) = (if keep.unlisted { *unlisted } else { [0; STORES.len()] }, 0);
        for (digest, placement) in &keep.shares {
            let upload = &self.uploads[named(digest)];
            if disk.has_manifest(upload.id) {
                manifests |= 1 << upload.id;
                files[upload.store()] |= upload.share(placement, id);
            }
        }
        disk.manifests = manifests;
        for (store, kept) in files.into_iter().enumerate() {
            disk.files[store] &= kept;
            unlisted[store] &= kept;
        }
        self.store_ids().for_each(|store| self.witness_files(id, store));
    }

    /// Gives each job a turn, and says whether any got further or met trouble.
    pub fn fetch(&mut self, id: NodeId) -> bool {
        let (now_ms, mut has_news, mut files_left) = (self.now_ms, false, [FILES_PER_LANE_AND_TICK; 3]);
        let most = if self.is_sabotaged(Sabotage::FetchInTurn) { 1 } else { usize::MAX };
        for job in 0..self.live(id).jobs.len().min(most) {
            let Job { lane, retry_at_ms, ref troubles, .. } = self.live(id).jobs[job];
            if now_ms < retry_at_ms {
                continue;
            }
            let before = (troubles.len(), self.disk(id).manifests, self.disk(id).files);
            let prepared = self.prepare(id, job);
            if self.note(id, job, None, prepared) {
                self.transfer(id, job, &mut files_left[lane as usize]);
            }
            let after =
                (self.live(id).jobs[job].troubles.len(), self.disk(id).manifests, self.disk(id).files);
            has_news |= before != after;
        }
        has_news
    }

    /// Puts a failure into the report, or takes an earlier one out.
    fn note(&mut self, id: NodeId, job: usize, partition: Option<u32>, outcome: Result<(), Cause>) -> bool {
        let retry_at_ms = self.now_ms + RETRY_MS;
        let job = &mut self.live(id).jobs[job];
        let Err(cause) = outcome else {
            job.troubles.remove(&partition);
            return true;
        };
        job.troubles.insert(partition, cause);
        job.retry_at_ms = retry_at_ms;
        false
    }

    /// The manifest comes first, and then space for the whole share.
    fn prepare(&mut self, id: NodeId, job: usize) -> Result<(), Cause> {
        let Job { upload, ref placement, claim, .. } = self.process(id).unwrap().jobs[job];
        let (nodes, share) = (placement.nodes(), self.uploads[upload].share(placement, id));
        let (store, listed) = (self.uploads[upload].store(), self.uploads[upload].files());
        if !self.disk(id).has_manifest(upload) {
            let peers =
                self.random.choose_multiple((0..nodes).filter(|&peer| peer != id), PEERS_ASKED_FOR_MANIFEST);
            if !peers.iter().any(|&peer| self.reaches(id, peer) && self.disk(peer).has_manifest(upload)) {
                self.check_route_to_source(id)?;
                self.source_manifest(upload)?;
            }
            self.check_writable(id)?;
            self.node(id).disk.manifests |= 1 << upload;
            self.live(id).unlisted[store] &= !listed;
        }
        if claim.is_none() {
            if !self.fits(id, upload, share) {
                self.sweep(id);
            }
            if !self.fits(id, upload, share) {
                return Err(Cause::new(Reason::InsufficientDisk, "the share does not fit"));
            }
            self.live(id).jobs[job].claim = Some(share);
        }
        Ok(())
    }

    fn fits(&self, id: NodeId, upload: UploadId, share: Files) -> bool {
        let mut claimed = [0; STORES.len()];
        for job in &self.process(id).unwrap().jobs {
            claimed[self.uploads[job.upload].store()] |= job.claim.unwrap_or(0);
        }
        let (disk, store) = (self.disk(id), self.uploads[upload].store());
        let outstanding =
            claimed.iter().zip(disk.files).map(|(claimed, here)| (claimed & !here).count_ones());
        let needed = (share & !claimed[store] & !disk.files[store]).count_ones();
        needed <= disk.free(self.now_ms).saturating_sub(outstanding.sum())
    }

    fn transfer(&mut self, id: NodeId, job: usize, files_left: &mut u32) {
        if *files_left == 0 || self.node(id).is_slow {
            return;
        }
        let upload = self.live(id).jobs[job].upload;
        for (partition, supply) in self.choose(id, job) {
            let supplied = match supply {
                _ if *files_left == 0 => return,
                Supply::Wait => continue,
                Supply::Source if self.uploads[upload].slow => continue,
                Supply::Source if self.is_sabotaged(Sabotage::SkipChecksums) => Ok(()),
                Supply::Source => {
                    self.check_route_to_source(id).and_then(|()| self.source_file(upload, partition))
                }
                Supply::Copy(_) => Ok(()),
            };
            let outcome = supplied.and_then(|()| self.check_writable(id)).and_then(|()| {
                let full = || Cause::new(Reason::InsufficientDisk, "no space left");
                (self.disk(id).free(self.now_ms) > 0).then_some(()).ok_or_else(full)
            });
            if self.note(id, job, Some(partition), outcome) {
                let (store, file) = (self.uploads[upload].store(), self.uploads[upload].file(partition));
                self.node(id).disk.files[store] |= file;
                self.fetched |= 1 << upload;
                *files_left -= 1;
            }
        }
    }

    fn choose(&self, id: NodeId, job: usize) -> Vec<(u32, Supply)> {
        let Process { jobs, followers, suspects, .. } = self.process(id).unwrap();
        let (job, upload) = (&jobs[job], &self.uploads[jobs[job].upload]);
        let lacks = |&partition: &u32| !self.disk(id).has(upload, upload.file(partition));
        let lacking: Vec<u32> = job.placement.partitions_of(id).filter(lacks).collect();
        let holders = |partition| followers[upload.store()].other_holders(digest(upload.id), partition);
        let asked: BTreeSet<NodeId> = lacking.iter().flat_map(|&partition| holders(partition)).collect();
        let answering = asked.into_iter().filter(|&peer| self.reaches(id, peer));
        let stocks: BTreeMap<NodeId, Stock> =
            answering.filter_map(|peer| Some((peer, self.stock(peer, upload.id)?))).collect();
        let worth_asking = |partition| {
            let mut holders = holders(partition);
            holders.retain(|peer| stocks.contains_key(peer) || !suspects[usize::from(*peer)]);
            holders
        };
        supplies(id, &lacking, worth_asking, &stocks, self.now_ms - job.started_ms)
    }

    fn stock(&self, id: NodeId, upload: UploadId) -> Option<Stock> {
        let (Process { followers, jobs, .. }, upload) = (self.process(id)?, &self.uploads[upload]);
        let has =
            (0..upload.partitions).filter(|&partition| self.disk(id).has(upload, upload.file(partition)));
        let troubles =
            |want: &Want<'_>| troubles(jobs, want.table, want.placement).cloned().unwrap_or_default();
        stock(followers, digest(upload.id), has.collect(), troubles, |table, placement| {
            self.progress(id, table, placement)
        })
    }

    pub fn reaches(&self, id: NodeId, peer: NodeId) -> bool {
        self.is_reachable(id) && self.is_reachable(peer)
    }

    fn check_route_to_source(&self, id: NodeId) -> Result<(), Cause> {
        self.is_reachable(id).then_some(()).ok_or_else(|| Cause::new(Reason::SourceUnavailable, "no route"))
    }

    fn check_writable(&self, id: NodeId) -> Result<(), Cause> {
        let is_writable = self.disk(id).writes_fail_until_ms <= self.now_ms;
        is_writable.then_some(()).ok_or_else(|| Cause::new(Reason::DiskError, "input/output error"))
    }
}
