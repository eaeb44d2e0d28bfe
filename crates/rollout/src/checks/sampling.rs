//! Asks the nodes how a staged table differs from the serving one. The work does not grow with their size.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::{join_all, try_join};
use lockstep_format::KeyHash;

use crate::checks::inquiry::Inquiry;
use crate::checks::samples::KeySample;
use crate::coordinator::coverage::Coverage;
use crate::coordinator::staging::Reports;
use crate::{Cause, Findings, Hits, NodeId, Nodes, Placed, Reason, Report, Sampled, Survey};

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
    /// With the table, as readers name it.
    pub store: &'a str,
    /// The serving version's number.
    pub against: i64,
    pub reports: &'a Reports,
    pub max_unavailable: u16,
}

impl<N: Nodes> Sampling<'_, N> {
    /// Serving partitions that no node has are left out. `may_remove_fields`: one that is gone is no rise in nulls.
    pub async fn compare(
        &self,
        serving: &Placed,
        next: &Placed,
        may_remove_fields: bool,
        now_ms: u64,
    ) -> Result<Sampled, Cause> {
        let (hits, (before, after)) = try_join(self.hits(serving), self.draw_both(serving, next)).await?;
        if is_blind(&before, serving) && !self.is_lost(serving) || is_blind(&after, next) {
            return Err(self.unanswered(self.silent_nodes(serving).next()));
        }

        let keys = KeySample::choose(hits, before.drawn);
        let mut lookups: BTreeMap<u32, Vec<u64>> = BTreeMap::new();
        for hash in keys.hashes() {
            lookups.entry(KeyHash(hash).partition(next.placement.partitions())).or_default().push(hash);
        }
        let survey = |partitions: &[u32]| Survey {
            hashes: partitions.iter().flat_map(|number| &lookups[number]).copied().collect(),
            ..Survey::default()
        };
        let absent = self.survey(next, lookups.keys().copied().collect(), |_| true, survey).await?.absent;
        let lost_keys = keys.loss(&absent.into_iter().collect());

        let mut null_rise = after.tally.rise_since(&before.tally, |_| false);
        if may_remove_fields && null_rise.field.is_some() {
            let manifest = self.inquiry.inspect(&next.table.url, Some(&next.table.digest), true).await?;
            null_rise = after.tally.rise_since(&before.tally, |name| !manifest.has_field(name));
        }
        Ok(Sampled { at_ms: now_ms, lost_keys, null_rise, may_remove_fields })
    }

    /// Whether a push is the remedy. Nodes that are silent, or are fetching the version again, may soon have it.
    fn is_lost(&self, serving: &Placed) -> bool {
        let loss = Coverage::new(serving, self.reports).loss(self.against);
        loss.is_some_and(|loss| loss.reason == Reason::PartitionsLost)
            && self.silent_nodes(serving).count() <= self.max_unavailable.into()
    }

    fn report(&self, node: NodeId) -> Option<&Report> {
        self.reports.get(usize::from(node))?.as_ref()
    }

    fn silent_nodes(&self, placed: &Placed) -> impl Iterator<Item = NodeId> {
        (0..placed.placement.nodes()).filter(|&node| self.report(node).is_none())
    }

    /// A node may stay silent where a swap may pass over it, if others know the traffic of its partitions.
    async fn hits(&self, serving: &Placed) -> Result<Vec<Hits>, Cause> {
        let (nodes, share) = (serving.placement.nodes(), serving.share());
        let most = (HITS / u32::from(nodes)).max(LEAST_HITS_OF_A_NODE);
        let is_asked = |&node: &NodeId| self.report(node).is_some_and(|it| it.progress(&share).is_some());
        let asked: Vec<NodeId> = (0..nodes).filter(is_asked).collect();
        let ask = |&node: &NodeId| self.inquiry.hits(node, self.store, &serving.table.digest, most);
        let answers = join_all(asked.iter().map(ask)).await;
        let failed: Vec<NodeId> =
            asked.iter().zip(&answers).filter(|(_, hits)| hits.is_none()).map(|(&node, _)| node).collect();
        let is_unheard = |row: &[NodeId]| row.iter().all(|node| failed.contains(node));
        if failed.len() > self.max_unavailable.into() || serving.placement.rows().any(is_unheard) {
            return Err(self.unanswered(failed.first().copied()));
        }
        Ok(answers.into_iter().flatten().collect())
    }

    /// During an upgrade, nodes disagree on what is null. Those that count NaN read both versions, if they can.
    async fn draw_both(&self, serving: &Placed, next: &Placed) -> Result<(Findings, Findings), Cause> {
        let both = |may_ask| try_join(self.draw(serving, may_ask), self.draw(next, may_ask));
        let (before, after) = both(Report::counts_nan).await?;
        let is_upgrading = self.reports.iter().flatten().any(|report| !report.counts_nan());
        if is_upgrading && (is_blind(&before, serving) || is_blind(&after, next)) {
            return both(|_| true).await;
        }
        Ok((before, after))
    }

    /// From as few partitions as have enough records, among those that a node can read.
    async fn draw(&self, placed: &Placed, may_ask: fn(&Report) -> bool) -> Result<Findings, Cause> {
        let (records, coverage) = (placed.table.records, Coverage::new(placed, self.reports));
        let needed = (RECORDS * u64::from(placed.placement.partitions())).div_ceil(records.max(1));
        let is_readable =
            |&number: &u32| coverage.holders(number).any(|node| self.report(node).is_some_and(may_ask));
        let readable = (0..placed.placement.partitions()).filter(is_readable);
        let partitions: Vec<u32> = readable.take(needed.try_into().unwrap_or(usize::MAX)).collect();
        let count = partitions.len().max(1) as u64;
        let most_records = if records <= RECORDS { records } else { RECORDS.div_ceil(count) } as u32;
        let survey = |partitions: &[u32]| Survey {
            draws: partitions.into(),
            most_records,
            most_value_bytes: VALUE_BYTES * partitions.len() as u64 / count,
            ..Survey::default()
        };
        self.survey(placed, partitions, may_ask, survey).await
    }

    /// Has each partition answered for by one of its holders.
    async fn survey(
        &self,
        placed: &Placed,
        mut partitions: Vec<u32>,
        may_ask: fn(&Report) -> bool,
        survey_of: impl Fn(&[u32]) -> Survey,
    ) -> Result<Findings, Cause> {
        let (mut findings, mut failed, coverage) =
            (Findings::default(), BTreeSet::new(), Coverage::new(placed, self.reports));
        for _ in 0..ATTEMPTS {
            let mut parts: BTreeMap<NodeId, Vec<u32>> = BTreeMap::new();
            for number in std::mem::take(&mut partitions) {
                let holders = coverage
                    .holders(number)
                    .filter(|&node| !failed.contains(&node) && self.report(node).is_some_and(may_ask));
                let best = holders.min_by_key(|&node| self.inquiry.has_failed(node));
                parts
                    .entry(best.ok_or_else(|| self.unanswered(failed.first().copied()))?)
                    .or_default()
                    .push(number);
            }
            let ask = |(&node, numbers): (&NodeId, &Vec<u32>)| {
                self.inquiry
                    .survey(node, Survey { digest: placed.table.digest.clone(), ..survey_of(numbers) })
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
        if partitions.is_empty() { Ok(findings) } else { Err(self.unanswered(failed.first().copied())) }
    }

    fn unanswered(&self, node: Option<NodeId>) -> Cause {
        let why = match node {
            Some(node) => format!("node {node}, which gives no sample"),
            None => "a partition that no answering node has".into(),
        };
        let message = format!(
            "checks.maxLostKeysPercent and maxNullRisePercent wait for {why}; to go on unchecked, set both to 100"
        );
        Cause::new(Reason::WaitingForNode, message)
    }
}

/// Whether a draw says nothing of a version that has records.
fn is_blind(drawn: &Findings, placed: &Placed) -> bool {
    drawn.drawn.is_empty() && placed.table.records > 0
}
