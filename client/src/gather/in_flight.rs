//! One read's requests, in the order in which they end.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use futures::StreamExt;
use futures::stream::FuturesUnordered;

/// So many are simply polled in turn. `FuturesUnordered` allocates more, and has its task polled twice.
const FEW: usize = 8;

pub(crate) struct InFlight<F> {
    few: Vec<Pin<Box<F>>>,
    more: Option<FuturesUnordered<F>>,
}

impl<F: Future> InFlight<F> {
    pub fn new() -> Self {
        Self { few: Vec::new(), more: None }
    }

    pub fn push(&mut self, request: F) {
        match self.few.len() < FEW {
            true => self.few.push(Box::pin(request)),
            false => self.more.get_or_insert_default().push(request),
        }
    }

    /// Never ends if there is none.
    pub fn next(&mut self) -> impl Future<Output = F::Output> {
        poll_fn(|context| {
            for at in 0..self.few.len() {
                if let Poll::Ready(outcome) = self.few[at].as_mut().poll(context) {
                    self.few.swap_remove(at);
                    return Poll::Ready(outcome);
                }
            }
            match self.more.as_mut().map(|more| more.poll_next_unpin(context)) {
                Some(Poll::Ready(Some(outcome))) => Poll::Ready(outcome),
                _ => Poll::Pending,
            }
        })
    }
}
