//! `MULTI` and `EXEC`, which redis-py puts around a pipeline unless told not to.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::command::Command;
use super::parse::Parser;
use super::queue::Queue;
use super::session::Session;

const MOST_REPLY_BYTES: usize = 64 << 20;
/// It sends nothing while it runs, and keeps the versions that it reads.
const LONGEST_RUN: Duration = Duration::from_secs(10);

impl Session<'_> {
    pub async fn transact(&mut self, name: &[u8], command: Command<'_>) {
        self.answer_pending().await;
        let Some(mut queue) = self.queue.take() else {
            self.queue = Some(Queue::new(self.hold.account().hold()));
            return self.replies.ok();
        };
        match &name.to_ascii_lowercase()[..] {
            b"discard" => return self.replies.ok(),
            b"exec" => return self.execute(queue).await,
            b"quit" | b"post" | b"host:" => return self.converse(name, command).await,
            b"multi" => self.replies.error("ERR MULTI calls can not be nested"),
            _ => match queue.push(command.bytes).await {
                Ok(()) => self.replies.line(b'+', "QUEUED"),
                Err(refusal) => self.replies.error(&refusal),
            },
        }
        self.queue = Some(queue);
    }

    /// Each store's first read chooses the version, and the later ones read that.
    async fn execute(&mut self, mut queue: Queue) {
        if let Some(refusal) = queue.refusal {
            let reply = format!("EXECABORT Transaction discarded because of previous errors: {refusal}");
            return self.replies.error(&reply);
        }
        queue.hold.wait_for_node();
        let start = self.replies.bytes.len();
        (self.versions.views, self.began) = (Some(BTreeMap::new()), Instant::now());
        self.has_probed = false;
        self.replies.array(queue.count);
        let (mut parser, mut rest) = (Parser::default(), &queue.bytes[..]);
        let mut reserved = Ok(());
        while reserved.is_ok()
            && !self.is_over
            && self.excess().is_none()
            && let Ok(Some(length)) = parser.parse(rest)
        {
            self.run(Command { bytes: &rest[..length], arguments: parser.arguments() }).await;
            rest = &rest[length..];
            reserved = self.hold.grow_to(self.replies.bytes.len()).await;
            self.probe_if_due().await;
            self.yield_between_lookups().await;
        }
        self.answer_pending().await;
        if self.has_probed && (self.excess().is_some() || reserved.is_err()) {
            // Its array may have begun to leave, so no error can take its place.
            self.replies.bytes.truncate(start.saturating_sub(1));
            self.is_over = true;
        } else if let Some(excess) = self.excess() {
            self.replies.bytes.truncate(start);
            self.replies.error(excess);
        } else if let Err(overload) = reserved {
            self.replies.bytes.truncate(start);
            self.replies.refusal(&overload);
        }
        self.versions.views = None;
    }

    /// A client that is done sending has most likely gone, and only a write can tell. One byte is enough.
    pub async fn probe_if_due(&mut self) {
        let is_due = self.link.departure.is_done_sending() && !self.has_probed && !self.is_over;
        if is_due && self.excess().is_none() {
            self.has_probed = true;
            let first = [self.replies.bytes.remove(0)];
            self.is_over |= Box::pin(self.link.send(&first)).await.is_err();
        }
    }

    /// The reply to a running transaction that has passed a limit. It takes the place of all its replies.
    pub fn excess(&self) -> Option<&'static str> {
        self.versions.views.as_ref()?;
        match self.replies.bytes.len() > MOST_REPLY_BYTES {
            true => Some("ERR the replies exceed 64 MiB; ask for fewer keys at a time"),
            false => (self.began.elapsed() > LONGEST_RUN)
                .then_some("ERR a transaction runs for at most 10 seconds; split it"),
        }
    }
}
