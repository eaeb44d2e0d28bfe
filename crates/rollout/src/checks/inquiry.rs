//! The checks' questions to nodes: what a manifest says, which keys a version lacks, and samples.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use futures::future::join_all;

use crate::{Cause, Findings, Hits, Inspection, NodeId, Nodes, Reason, Survey, Table, Version};

/// How many nodes are asked before a call counts as unanswered.
const MOST_ASKED: usize = 3;

pub(crate) struct Inquiry<'a, N> {
    nodes: &'a N,
    /// The nodes that answered a moment ago.
    pub live: Vec<NodeId>,
    /// Asked last for the rest of the pass, since these calls have long timeouts.
    failed: Mutex<BTreeSet<NodeId>>,
}

impl<'a, N: Nodes> Inquiry<'a, N> {
    pub fn new(nodes: &'a N, live: Vec<NodeId>) -> Self {
        Self { nodes, live, failed: Mutex::default() }
    }

    /// `is_planned`: the nodes may have copies of their own, so one node's failure is not the last word.
    pub async fn inspect(
        &self,
        url: &str,
        digest: Option<&str>,
        is_planned: bool,
    ) -> Result<Inspection, Cause> {
        let mut failure = silence("no node answers, so none can read the manifest");
        for node in self.ranked().into_iter().take(MOST_ASKED) {
            match self.note(node, self.nodes.inspect(node, url, digest).await) {
                Some(Err(cause)) if is_planned => failure = cause,
                Some(answer) => return answer,
                None => {}
            }
        }
        Err(failure)
    }

    /// What a new version is compared with. `None` if nothing serves, or if the serving manifest is lost on the word
    /// of every live node, so that a push is the remedy.
    pub async fn baseline(&self, serving: Option<&Table>) -> Result<Option<Inspection>, Cause> {
        let Some(Table { url, digest, .. }) = serving else { return Ok(None) };
        let unread = || silence("no node can read the serving version's manifest");
        let ask = |&node| async move { self.note(node, self.nodes.inspect(node, url, Some(digest)).await) };
        let ranked = self.ranked();
        let mut doubt = ranked.is_empty().then(unread);
        let (first, rest) = ranked.split_at(ranked.len().min(MOST_ASKED));
        for nodes in first.chunks(1).chain([rest]) {
            for answer in join_all(nodes.iter().map(ask)).await {
                match answer.unwrap_or_else(|| Err(unread())) {
                    Ok(found) => return Ok(Some(found)),
                    Err(cause)
                        if matches!(cause.reason, Reason::WaitingForNode | Reason::SourceUnavailable) =>
                    {
                        doubt = Some(cause);
                    }
                    Err(_) => {}
                }
            }
        }
        doubt.map_or(Ok(None), Err)
    }

    /// `store` has the table in it, as readers name it.
    pub async fn absent_keys(
        &self,
        store: &str,
        version: &Version,
        keys: &[String],
    ) -> Result<Vec<String>, Cause> {
        for node in self.ranked().into_iter().take(MOST_ASKED) {
            let answer = self.nodes.absent_keys(node, store, &version.digest, keys).await;
            if let Some(absent) = self.note(node, answer) {
                return Ok(absent);
            }
        }
        Err(silence("no node can read checks.probeKeys"))
    }

    pub async fn hits(&self, node: NodeId, store: &str, digest: &str, most: u32) -> Option<Hits> {
        self.note(node, self.nodes.hits(node, store, digest, most).await)
    }

    pub async fn survey(&self, node: NodeId, survey: Survey) -> Option<Findings> {
        self.note(node, self.nodes.survey(node, survey).await)
    }

    pub fn has_failed(&self, node: NodeId) -> bool {
        self.failed().contains(&node)
    }

    fn ranked(&self) -> Vec<NodeId> {
        let (mut ranked, failed) = (self.live.clone(), self.failed());
        ranked.sort_by_key(|node| failed.contains(node));
        ranked
    }

    fn note<T>(&self, node: NodeId, answer: Option<T>) -> Option<T> {
        if answer.is_none() {
            self.failed().insert(node);
        }
        answer
    }

    fn failed(&self) -> MutexGuard<'_, BTreeSet<NodeId>> {
        self.failed.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn silence(message: &str) -> Cause {
    Cause::new(Reason::WaitingForNode, message)
}
