//! What is counted of one reader.

use prometheus_client::metrics::counter::Counter;
use tonic::Code;

/// Why a reader was turned away. All but the first are named as HTTP names them.
#[derive(Clone, Copy, Debug)]
pub enum Refusal {
    OverLimit,
    Overloaded,
    Unauthenticated,
    Denied,
    UnknownStore,
}

impl Refusal {
    pub const ALL: [Self; 5] =
        [Self::OverLimit, Self::Overloaded, Self::Unauthenticated, Self::Denied, Self::UnknownStore];
}

#[derive(Default)]
pub struct Counts {
    pub reads: Counter,
    pub keys: Counter,
    pub slow_reads: Counter,
    pub errors: Counter,
    refusals: [Counter; Refusal::ALL.len()],
}

impl Counts {
    pub fn refusals(&self, refusal: Refusal) -> &Counter {
        &self.refusals[refusal as usize]
    }

    pub fn note_failure(&self, code: Code) {
        let counter = match code {
            Code::ResourceExhausted => self.refusals(Refusal::Overloaded),
            Code::Unauthenticated => self.refusals(Refusal::Unauthenticated),
            Code::PermissionDenied => self.refusals(Refusal::Denied),
            Code::NotFound => self.refusals(Refusal::UnknownStore),
            _ => &self.errors,
        };
        counter.inc();
    }
}
