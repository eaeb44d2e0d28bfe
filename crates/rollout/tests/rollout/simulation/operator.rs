//! An operator's work on one store: the production [`reconcile`], or [`removal`].

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use futures::future::join_all;
use lockstep_rollout::{
    Cause, Findings, Hits, Input, Inspection, Instruction, Ledger, NodeId, Nodes, Plan, Record, Report,
    Survey, Wish, reconcile, removal,
};

use super::network::{Link, Message, Probed, Reply, Request};
use super::sabotage::Sabotage;
use super::source::named;
use super::world::{STORES, StoreId, store_named};

/// Stands in for a watch, which would start a pass at each edit.
const LONGEST_PAUSE_MS: u64 = 800;

pub async fn run(link: Link, store: StoreId, is_deposed: bool) -> Option<()> {
    while !is_deposed || link.with(|world| world.stormy) {
        let began_ms = link.with(|world| world.now_ms);
        let pause_ms = if link.with(|world| world.stores[store].is_removed) {
            remove(&link, store).await;
            LONGEST_PAUSE_MS
        } else {
            pass(&link, store).await.map_or(100, |again_in_ms| again_in_ms.min(LONGEST_PAUSE_MS))
        };
        if !is_deposed {
            link.with(|world| world.stores[store].observer.passed_at_ms = began_ms);
        }
        link.sleep(pause_ms).await;
    }
    Some(())
}

async fn pass(link: &Link, store: StoreId) -> Option<u64> {
    let (record, version, wishes) = link.with(|world| {
        let store = &world.stores[store];
        (store.record.clone(), store.record_version, store.wishes.clone())
    });
    let (topology, generation, now_ms, sabotage) =
        link.with(|world| (world.topology(), world.generation, world.now_ms, world.sabotage));
    let mut ledger = Writer { link, store, version, plan: record.plan.clone(), wishes: &wishes };
    let given = Sabotage::tamper_with_wishes(sabotage, &record.plan, &wishes);
    let nodes = Caller::new(link, sabotage);
    let input = Input { store: STORES[store], record, wishes: &given, topology: &topology, now_ms };
    let outcome = reconcile(&nodes, &mut ledger, input).await.ok()?;
    let again_in_ms = outcome.again_in_ms;
    link.with(|world| {
        world.witness_verdicts(&wishes, &outcome);
        // The status shares an object with the record, so writing it is a compare and swap too.
        let store = &mut world.stores[store];
        if store.record_version == ledger.version {
            store.record_version += u64::from(store.settled_generation != generation);
            store.settled_generation = generation;
            store.observer.outcome = Some(outcome);
        }
    });
    Some(again_in_ms)
}

async fn remove(link: &Link, store: StoreId) -> Option<()> {
    let nodes = 0..link.with(|world| world.running);
    let answers =
        join_all(nodes.clone().map(|node| link.call_for_report(node, Request::Report(store)))).await;
    let reports: Vec<Report> = answers.into_iter().flatten().collect();
    let instruction = Arc::new(removal(STORES[store], &reports)?);
    link.with(|world| world.stores[store].is_removed.then(|| world.witness_restore(store)))?;
    join_all(nodes.map(|node| link.call(node, Request::Instruct(instruction.clone())))).await;
    Some(())
}

/// One pass's calls to the nodes.
pub struct Caller<'a> {
    link: &'a Link,
    sabotage: Option<Sabotage>,
    heard: Mutex<BTreeMap<NodeId, Report>>,
}

impl<'a> Caller<'a> {
    pub fn new(link: &'a Link, sabotage: Option<Sabotage>) -> Self {
        Self { link, sabotage, heard: Mutex::default() }
    }

    async fn call_for_report(&self, node: NodeId, request: Request) -> Option<Report> {
        let store = match &request {
            Request::Instruct(instruction) => store_named(&instruction.store),
            Request::Report(store) => *store,
            _ => unreachable!(),
        };
        let report = self.link.call_for_report(node, request).await;
        self.link.with(|world| world.witness_report(store, node, report.as_ref()));
        let report = report?;
        if self.sabotage == Some(Sabotage::TrustOldReports) {
            self.heard.lock().unwrap().insert(node, report.clone());
        }
        Some(report)
    }
}

impl Nodes for Caller<'_> {
    async fn report(&self, node: NodeId, store: &str) -> Option<Report> {
        let remembered = self.heard.lock().unwrap().get(&node).cloned();
        if remembered.is_some() {
            remembered
        } else {
            self.call_for_report(node, Request::Report(store_named(store))).await
        }
    }

    async fn instruction(&self, node: NodeId, store: &str) -> Option<Instruction> {
        let reply = self.link.call(node, Request::Instruction(store_named(store))).await?;
        let Reply::Instruction(instruction) = reply else { unreachable!() };
        Some(*instruction)
    }

    async fn instruct(&self, node: NodeId, instruction: &Instruction) -> Option<Report> {
        self.call_for_report(node, Request::Instruct(instruction.clone().into())).await
    }

    async fn inspect(
        &self,
        node: NodeId,
        url: &str,
        digest: Option<&str>,
    ) -> Option<Result<Inspection, Cause>> {
        let request = Request::Inspect { url: url.into(), digest: digest.map(String::from) };
        let Reply::Inspection(found) = self.link.call(node, request).await? else { unreachable!() };
        Some(found)
    }

    async fn absent_keys(
        &self,
        node: NodeId,
        name: &str,
        digest: &str,
        keys: &[String],
    ) -> Option<Vec<String>> {
        let table = Probed { name: name.into(), version_digest: digest.into() };
        match self.link.call(node, Request::AbsentKeys(table, keys.into())).await {
            Some(Reply::AbsentKeys(absent)) => Some(absent),
            _ => (self.sabotage == Some(Sabotage::TakeSilenceForPassed)).then(Vec::new),
        }
    }

    async fn hits(&self, node: NodeId, _: &str, digest: &str, _: u32) -> Option<Hits> {
        let Reply::Hits(hits) = self.link.call(node, Request::Hits(named(digest))).await? else {
            unreachable!()
        };
        Some(hits)
    }

    async fn survey(&self, node: NodeId, survey: Survey) -> Option<Findings> {
        match self.link.call(node, Request::Survey(survey)).await {
            Some(Reply::Findings(findings)) => Some(findings),
            _ => (self.sabotage == Some(Sabotage::TakeSilenceForNothingLost)).then(Findings::default),
        }
    }
}

struct Writer<'a> {
    link: &'a Link,
    store: StoreId,
    version: u64,
    /// As read, or as last given to be saved.
    plan: Plan,
    wishes: &'a [Wish],
}

impl Ledger for Writer<'_> {
    type Error = ();

    async fn save(&mut self, record: &Record) -> Result<(), ()> {
        let Self { link, store, version, wishes, .. } = *self;
        if self.plan.number() != record.plan.number() {
            let before = std::mem::replace(&mut self.plan, record.plan.clone());
            // A plan that is taken over from the nodes is no decision.
            let is_next = before.revision + 1 == record.plan.revision;
            link.with(|world| match before.epoch < record.plan.epoch {
                true => world.witness_decision(store, wishes, &before, record),
                false if is_next => world.witness_arrangement(store, &before, &record.plan),
                false => {}
            });
        }
        let message = Message::Save { store, record: record.clone().into(), expected_version: version };
        let Some(Reply::Saved(version)) = link.send(message).await else { return Err(()) };
        self.version = version;
        Ok(())
    }
}
