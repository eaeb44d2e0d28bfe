//! Commands of one key wait for those behind them in a pipeline, and are looked up together.

use lockstep_proto::{MAX_ANSWER_BYTES, Values};
use lockstep_shelf::threads::READS;
use tonic::{Code, Status};

use super::ask::{Ask, narrowing};
use super::reply::Replies;
use super::session::{MOST_PENDING, Session};

/// More is parsed on another thread, so that other connections need not wait.
const QUICK_BYTES: usize = 1 << 20;

impl Session<'_> {
    #[inline]
    pub async fn ask(&mut self, key: &[u8], ask: Ask) {
        if self.keys.len() == MOST_PENDING || !self.join(key) {
            self.answer_pending().await;
            if let Err(status) = self.begin(key) {
                return self.replies.refusal(&status);
            }
        }
        self.asks.push(ask);
    }

    pub async fn answer_pending(&mut self) {
        if self.keys.is_empty() {
            return;
        }
        let answered = match self.asks.iter().all(|ask| matches!(ask, Ask::Get)) {
            true => self.read(None).await.map(|()| self.replies.values(&self.values)),
            false => Box::pin(self.answer_asks()).await,
        };
        match answered {
            Ok(()) => {}
            // One key's fault is not the others'.
            Err(status)
                if self.keys.len() > 1
                    && matches!(status.code(), Code::InvalidArgument | Code::Unavailable) =>
            {
                Box::pin(self.answer_singly()).await;
            }
            Err(status) => (0..self.keys.len()).for_each(|_| self.replies.refusal(&status)),
        }
        self.release();
    }

    async fn answer_singly(&mut self) {
        for (key, ask) in std::mem::take(&mut self.keys).iter().zip(std::mem::take(&mut self.asks)) {
            if self.is_over || self.has_too_many_replies() {
                return;
            }
            self.keys.push(key);
            self.asks.push(ask);
            self.answer_pending().await;
            self.send_if_full().await;
        }
    }

    async fn answer_asks(&mut self) -> Result<(), Status> {
        let transform = narrowing(&self.asks);
        match self.read(transform.as_ref()).await {
            // A value is no object, which only its own command should hear.
            Err(status) if transform.is_some() && status.code() == Code::InvalidArgument => {
                self.read(None).await?
            }
            read => read?,
        }
        let added = self
            .asks
            .iter()
            .zip(self.values.iter())
            .map(|(ask, value)| ask.most_added_bytes(value.unwrap_or_default()));
        let added_bytes: usize = added.sum();
        if added_bytes > MAX_ANSWER_BYTES {
            return Err(Status::invalid_argument(
                "the reply would be too large; ask for fewer fields or items",
            ));
        }
        self.hold.grow_to(self.hold.bytes() + added_bytes).await?;
        if self.values.total_bytes() + added_bytes <= QUICK_BYTES {
            answer_all(&mut self.replies, &self.asks, &self.values);
            return Ok(());
        }
        let (asks, values) = (std::mem::take(&mut self.asks), std::mem::take(&mut self.values));
        let (mut replies, lent) = (std::mem::take(&mut self.replies), self.hold.lend());
        let answered = READS.run(move || {
            answer_all(&mut replies, &asks, &values);
            Ok((replies, lent))
        });
        match answered.await {
            Ok(answered) => (self.replies, self.hold) = answered,
            // Earlier replies went with it, so no later one would be in its place.
            Err(_) => self.is_over = true,
        }
        Ok(())
    }
}

fn answer_all(replies: &mut Replies, asks: &[Ask], values: &Values) {
    asks.iter().zip(values.iter()).for_each(|(ask, value)| replies.answer(ask, value));
}
