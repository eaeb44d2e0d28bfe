//! The coordinator's only ways to reach the world.

use crate::{Cause, Findings, Hits, Inspection, Instruction, NodeId, Record, Report, Survey};

/// A call to a node. It has a timeout, and gives `None` when the node did not answer.
pub trait Answer<T>: Future<Output = Option<T>> + Send {}

impl<T, F: Future<Output = Option<T>> + Send> Answer<T> for F {}

/// Calls to nodes.
pub trait Nodes: Sync {
    fn report(&self, node: NodeId, store: &str) -> impl Answer<Report>;

    /// The latest instruction that the node accepted.
    fn instruction(&self, node: NodeId, store: &str) -> impl Answer<Instruction>;

    /// Gives the node's report afterwards, also when it refused the instruction. Reads may be held for
    /// as long as this takes, so its timeout is below [`crate::FENCE_BOUND_MS`].
    fn instruct(&self, node: NodeId, instruction: &Instruction) -> impl Answer<Report>;

    /// Reads a manifest: the node's own copy if it has that digest, and otherwise the one at the URL,
    /// which must then match the digest.
    fn inspect(
        &self,
        node: NodeId,
        url: &str,
        digest: Option<&str>,
    ) -> impl Answer<Result<Inspection, Cause>>;

    /// Reads keys from a staged version, forwarding as needed, and gives those that it lacks. `store` names the
    /// table as readers do, and `digest` is the version's.
    fn absent_keys(
        &self,
        node: NodeId,
        store: &str,
        digest: &str,
        keys: &[String],
    ) -> impl Answer<Vec<String>>;

    /// Up to `most` of the node's recent hits on a table, named likewise, among the keys that it has of the manifest
    /// with this digest.
    fn hits(&self, node: NodeId, store: &str, digest: &str, most: u32) -> impl Answer<Hits>;

    /// From the node's own files. It gives no answer unless it has every partition; a draw leaves out damaged records.
    fn survey(&self, node: NodeId, survey: Survey) -> impl Answer<Findings>;
}

/// Where one store's [`Record`] lives.
pub trait Ledger: Send {
    type Error;

    /// Compare and swap: fails if anyone else has written since the record was read or last saved.
    fn save(&mut self, record: &Record) -> impl Future<Output = Result<(), Self::Error>> + Send;
}
