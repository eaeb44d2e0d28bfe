//! Asks the nodes how a staged version differs from the serving one. The work does not grow with their size.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::{join_all, try_join3};
use lockstep_format::KeyHash;

use crate::inquiry::Inquiry;
use crate::samples::KeySample;
use crate::staging::{Reports, staged_nodes};
use crate::{Cause, Findings, Hits, Kept, NodeId, Nodes, Reason, Sampled, Survey};

/// Over all nodes, though each gives at least a few.
const HITS: u32 = 4_096;
const LEAST_HITS_OF_A_NODE: u32 = 64;
/// Of each version.
const RECORDS: u64 = 2_048;
const VALUE_BYTES: u64 = 8 << 20;
/// How many of a partition's holders are asked.
const ATTEMPTS: usize = 2;

pub(crate) struct Sampling<'a, N> {
    pub inquiry: &'a Inquiry<'a, N>,
    pub store: &'a str,
    pub reports: &'a Reports,
    pub max_unavailable: u16,
}

impl<N: Nodes> Sampling<'_, N> {
    /// Serving partitions that no node has are left out: a push is the remedy for those.
    pub async fn compare(&self, serving: &Kept, next: &Kept, now_ms: u64) -> Result<Sampled, Cause> {
        let all = |kept: &Kept| 0..kept.placement.partitions();
        let staged = staged_nodes(serving, self.reports);
        let is_readable =
            |&number: &u32| serving.placement.holders(number).iter().any(|node| staged.contains(node));
        let readable: Vec<u32> = all(serving).filter(is_readable).collect();
        let is_silent = |&node: &NodeId| self.reports.get(usize::from(node)).is_none_or(Option::is_none);
        if let Some(node) = (0..serving.placement.nodes()).find(is_silent).filter(|_| readable.is_empty()) {
            return Err(unanswered(Some(node)));
        }
        let (before, after) = (self.draw(serving, readable), self.draw(next, all(next).collect()));
        let (hits, before, after) = try_join3(self.hits(serving), before, after).await?;

        let keys = KeySample::choose(hits, before.drawn);
        let mut lookups: BTreeMap<u32, Vec<u64>> = BTreeMap::new();
        for hash in keys.hashes() {
            lookups.entry(KeyHash(hash).partition(next.placement.partitions())).or_default().push(hash);
        }
        let survey = |partitions: &[u32]| Survey {
            hashes: partitions.iter().flat_map(|number| &lookups[number]).copied().collect(),
            ..Survey::default()
        };
        let absent = self.survey(next, lookups.keys().copied().collect(), survey).await?.absent;
        let lost_keys = keys.loss(&absent.into_iter().collect());
        Ok(Sampled { at_ms: now_ms, lost_keys, null_rise: after.tally.rise_since(&before.tally) })
    }

    /// A node may stay silent where a swap may pass over it, if others know the traffic of its partitions.
    async fn hits(&self, serving: &Kept) -> Result<Vec<Hits>, Cause> {
        let (nodes, share) = (serving.placement.nodes(), serving.share());
        let most = (HITS / u32::from(nodes)).max(LEAST_HITS_OF_A_NODE);
        let is_asked = |&node: &NodeId| {
            self.reports
                .get(usize::from(node))
                .and_then(Option::as_ref)
                .is_some_and(|it| it.progress(&share).is_some())
        };
        let asked: Vec<NodeId> = (0..nodes).filter(is_asked).collect();
        let ask = |&node: &NodeId| self.inquiry.hits(node, self.store, &serving.version.digest, most);
        let answers = join_all(asked.iter().map(ask)).await;
        let failed: Vec<NodeId> =
            asked.iter().zip(&answers).filter(|(_, hits)| hits.is_none()).map(|(&node, _)| node).collect();
        let is_unheard = |row: &[NodeId]| row.iter().all(|node| failed.contains(node));
        if failed.len() > self.max_unavailable.into() || serving.placement.rows().any(is_unheard) {
            return Err(unanswered(failed.first().copied()));
        }
        Ok(answers.into_iter().flatten().collect())
    }

    /// From as few partitions as have enough records.
    async fn draw(&self, kept: &Kept, mut partitions: Vec<u32>) -> Result<Findings, Cause> {
        let records = kept.version.records;
        let needed = (RECORDS * u64::from(kept.placement.partitions())).div_ceil(records.max(1));
        partitions.truncate(needed.try_into().unwrap_or(usize::MAX));
        let count = partitions.len().max(1) as u64;
        let most_records = if records <= RECORDS { records } else { RECORDS.div_ceil(count) } as u32;
        let survey = |partitions: &[u32]| Survey {
            draws: partitions.into(),
            most_records,
            most_value_bytes: VALUE_BYTES * partitions.len() as u64 / count,
            ..Survey::default()
        };
        self.survey(kept, partitions, survey).await
    }

    /// Has each partition answered for by one of its holders.
    async fn survey(
        &self,
        kept: &Kept,
        mut partitions: Vec<u32>,
        survey_of: impl Fn(&[u32]) -> Survey,
    ) -> Result<Findings, Cause> {
        let (mut findings, mut failed, staged) =
            (Findings::default(), BTreeSet::new(), staged_nodes(kept, self.reports));
        for _ in 0..ATTEMPTS {
            let mut parts: BTreeMap<NodeId, Vec<u32>> = BTreeMap::new();
            for number in std::mem::take(&mut partitions) {
                let holders = kept
                    .placement
                    .holders(number)
                    .iter()
                    .copied()
                    .filter(|node| staged.contains(node) && !failed.contains(node));
                let best = holders.min_by_key(|&node| self.inquiry.has_failed(node));
                parts
                    .entry(best.ok_or_else(|| unanswered(failed.first().copied()))?)
                    .or_default()
                    .push(number);
            }
            let ask = |(&node, numbers): (&NodeId, &Vec<u32>)| {
                self.inquiry
                    .survey(node, Survey { digest: kept.version.digest.clone(), ..survey_of(numbers) })
            };
            let answers = join_all(parts.iter().map(ask)).await;
            for ((node, numbers), answer) in parts.into_iter().zip(answers) {
                if let Some(answer) = answer {
                    findings.absorb(answer);
                } else {
                    failed.insert(node);
                    partitions.extend(numbers);
                }
            }
        }
        if partitions.is_empty() { Ok(findings) } else { Err(unanswered(failed.first().copied())) }
    }
}

fn unanswered(node: Option<NodeId>) -> Cause {
    let why = match node {
        Some(node) => format!("node {node}, which gives no sample; if it runs the first release, upgrade it"),
        None => "a partition that no answering node has".into(),
    };
    Cause::new(
        Reason::WaitingForNode,
        format!("checks.maxLostKeysPercent and maxNullRisePercent wait for {why}"),
    )
}
