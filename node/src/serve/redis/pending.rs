//! Commands of one key wait for those behind them in a pipeline, and are looked up together. Each has its own reply.

use std::mem::take;
use std::sync::Arc;

use lockstep_format::MAX_KEY_BYTES;
use lockstep_proto::v1::{Gap, Partial};
use lockstep_proto::{MAX_ANSWER_BYTES, Values};
use tonic::{Code, Status};

use super::ask::{Ask, narrowing};
use super::session::{MOST_PENDING, Session};
use crate::read::{Manner, View};

/// Values past so many bytes are read one by one.
const TOGETHER: Partial = Partial { max_bytes: 16 << 20, prompt: false };
/// A larger value is parsed on another thread, so that other connections need not wait.
const QUICK_BYTES: usize = 64 << 10;

impl Session<'_> {
    #[inline]
    pub async fn ask(&mut self, key: &[u8], ask: Ask) {
        // Such a key may fail the whole lookup.
        let goes_alone = key.len() > MAX_KEY_BYTES;
        if self.keys.len() == MOST_PENDING || goes_alone || !self.join(key) {
            self.answer_pending().await;
            if let Err(status) = self.begin(key) {
                return self.replies.refusal(&status);
            }
        }
        self.asks.push(ask);
        if goes_alone {
            Box::pin(self.answer_pending()).await;
        }
    }

    pub async fn answer_pending(&mut self) {
        if self.keys.is_empty() {
            return;
        }
        let transform = narrowing(&self.asks);
        let partial = (self.keys.len() > 1 || transform.is_some()).then_some(TOGETHER);
        match self.read_as(Manner { partial, ..Manner::default() }, transform.as_ref()).await {
            Ok(None) if self.asks.iter().all(|ask| matches!(ask, Ask::Get)) => {
                self.replies.values(&self.values)
            }
            Ok(open) => Box::pin(self.answer_each(open, transform.is_some())).await,
            Err(status) => (0..self.keys.len()).for_each(|_| self.replies.refusal(&status)),
        }
        self.release();
    }

    async fn answer_each(&mut self, open: Option<(View, Vec<Gap>)>, is_narrowed: bool) {
        let (keys, asks, values) =
            (take(&mut self.keys), take(&mut self.asks), Arc::new(take(&mut self.values)));
        let mut values_hold = self.hold.account().hold();
        values_hold.set(keys.total_bytes() + values.total_bytes());
        let (view, gaps) = open.unzip();
        let mut gaps = gaps.into_iter().flatten().peekable();
        for (position, ask) in asks.into_iter().enumerate() {
            if self.is_over || self.excess().is_some() {
                return;
            }
            self.hold.set(self.replies.bytes.len());
            let replied = match gaps.next_if(|gap| gap.position as usize == position).map(|gap| gap.failure())
            {
                None => self.reply(ask, values.clone(), position).await,
                // A value that is no object cannot be narrowed, and its command has its own reply to that.
                Some(Some(status)) if !is_narrowed || status.code() != Code::InvalidArgument => Err(status),
                Some(_) => self.answer_alone(keys.get(position), ask, view.clone()).await,
            };
            replied.unwrap_or_else(|status| self.replies.refusal(&status));
            self.send_if_due().await;
            // Parsing never waits, and would keep the thread from other connections and from seeing the client leave.
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn answer_alone(&mut self, key: &[u8], ask: Ask, view: Option<View>) -> Result<(), Status> {
        self.keys.clear();
        self.keys.push(key);
        self.read_as(Manner { view, ..Manner::default() }, None).await?;
        let values = Arc::new(take(&mut self.values));
        self.hold.set(self.replies.bytes.len() + values.total_bytes());
        self.reply(ask, values, 0).await
    }

    async fn reply(&mut self, ask: Ask, values: Arc<Values>, position: usize) -> Result<(), Status> {
        let (value_bytes, measured) = (values.get(position).map_or(0, <[u8]>::len), values.clone());
        let is_heavy = value_bytes > QUICK_BYTES && !matches!(ask, Ask::Get);
        let measure = move || (ask.most_added_bytes(measured.get(position).unwrap_or_default()), ask);
        let (added_bytes, ask) = self.hold.offload_if(is_heavy, measure).await?;
        if added_bytes > MAX_ANSWER_BYTES {
            return Err(Status::invalid_argument(
                "the reply would be too large; ask for fewer fields or items",
            ));
        }
        self.hold.grow_to(self.hold.bytes() + value_bytes + added_bytes).await?;
        let (is_heavy, mut replies) = (is_heavy || added_bytes > 4 * QUICK_BYTES, take(&mut self.replies));
        let answer = move || {
            replies.answer(&ask, values.get(position));
            replies
        };
        match self.hold.offload_if(is_heavy, answer).await {
            Ok(replies) => self.replies = replies,
            // Earlier replies went with it, so no later one would be in its place.
            Err(_) => self.is_over = true,
        }
        Ok(())
    }
}
