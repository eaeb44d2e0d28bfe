//! Calls between processes, which are lost, late and repeated.

use lockstep_rollout::{Cause, Inspection, Instruction, NodeId, Record, Report};

use super::world::{Event, World};

pub const TIMEOUT_MS: u64 = 300;
pub const LATEST_MS: u64 = 4_000;

#[derive(Clone, Debug)]
pub enum Request {
    Report(NodeId),
    Instruction(NodeId),
    Instruct(NodeId, Box<Instruction>),
    Inspect(NodeId, String, Option<String>),
    AbsentKeys(NodeId, String, Vec<String>),
    Save { record: Box<Record>, expected_version: u64 },
}

#[derive(Clone, Debug)]
pub enum Reply {
    Report(Report),
    Instruction { instruction: Box<Instruction>, confirmed: bool },
    Inspection(Result<Inspection, Cause>),
    AbsentKeys(Vec<String>),
    Saved(u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caller {
    Operator(usize),
    Node(NodeId),
}

#[derive(Clone, Debug)]
pub struct Call {
    pub id: u64,
    pub from: Caller,
    pub request: Request,
}

/// The caller rides in the low bits of a call's id, so that its answer finds the way back.
const CALLERS: u64 = 16;
const FIRST_NODE: u64 = 8;

impl World {
    pub fn send(&mut self, from: Caller, request: Request) -> u64 {
        let id = self.next_id() * CALLERS
            + match from {
                Caller::Operator(operator) => operator as u64,
                Caller::Node(node) => FIRST_NODE + u64::from(node),
            };
        let is_patient =
            matches!(request, Request::Save { .. } | Request::Inspect(..) | Request::AbsentKeys(..));
        self.after(if is_patient { LATEST_MS } else { TIMEOUT_MS }, Event::Answer { call: id, reply: None });
        let call = Call { id, from, request };
        if self.mishap() {
            let delay_ms = self.random.u64(..LATEST_MS);
            self.after(delay_ms, Event::Deliver(call.clone()));
        }
        // The API server, object storage and cold reads are often slow, which widens the gaps inside a pass.
        let slowness_ms =
            if is_patient && self.stormy && self.one_in(3) { self.random.u64(..1_000) } else { 0 };
        self.transmit(slowness_ms, Event::Deliver(call));
        id
    }

    fn mishap(&mut self) -> bool {
        self.random.u32(..1_000) < self.loss_per_mille
    }

    fn transmit(&mut self, slowness_ms: u64, event: Event) {
        if !self.mishap() {
            let most_ms = if self.mishap() { LATEST_MS } else { 6 };
            let delay_ms = slowness_ms + self.random.u64(1..most_ms);
            self.after(delay_ms, event);
        }
    }

    pub fn deliver(&mut self, Call { id, from, request }: Call) {
        let reply = match request {
            Request::Save { record, expected_version } => {
                self.save(*record, expected_version).map(Reply::Saved)
            }
            request => self.serve(from, request),
        };
        if reply.is_some() {
            self.transmit(0, Event::Answer { call: id, reply });
        }
    }

    /// The first of the answer and the timeout counts.
    pub fn answer(&mut self, call: u64, reply: Option<Reply>) -> Option<usize> {
        if self.answers.contains_key(&call) {
            return None;
        }
        self.answers.insert(call, reply);
        match call % CALLERS {
            operator @ ..FIRST_NODE => return Some(operator as usize),
            node => self.collect_answers((node - FIRST_NODE) as NodeId),
        }
        None
    }

    fn save(&mut self, record: Record, expected_version: u64) -> Option<u64> {
        if expected_version != self.record_version {
            return None;
        }
        self.say(format_args!("saved {:?} {:?}", record.swap(), record.plan));
        self.witness_save(&record);
        self.record = record;
        self.record_version += 1;
        Some(self.record_version)
    }
}
