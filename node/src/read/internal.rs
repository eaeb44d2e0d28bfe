//! Reads that peers and the coordinator ask for. They have no reader, and count for none.

use lockstep_proto::control::v1::{ReadRequest, ReadResponse};
use lockstep_proto::v1::{BatchGetRequest, BatchGetResponse};
use lockstep_proto::{Gaps, MAX_ANSWER_BYTES, Values, answer_too_large};
use lockstep_rollout::Pin;
use tonic::Status;

use super::{Batch, Form, Query, Reader, Wanted, limits, presence};
use crate::budget::Hold;

impl Reader {
    /// A peer's read: from this node's own files alone, and as much as the peer has memory for.
    pub async fn read_for_peer(&self, request: ReadRequest, hold: &mut Hold) -> Result<ReadResponse, Status> {
        let ReadRequest { batch, max_answer_bytes, rows, takes_gaps, .. } = request;
        let BatchGetRequest { store, keys, pin, transform, partial } = &batch.unwrap_or_default();
        let view = &self.views.for_peer(store, self.views.pin_of(pin))?;
        let wanted =
            Wanted { form: if rows { Form::Rows } else { Form::Values }, transform: transform.as_ref() };
        let (batch, mut values, mut gaps) = (
            Batch { partial: *partial, ..Batch::new(view, keys, wanted) },
            Values::default(),
            Gaps::default(),
        );
        let max_bytes =
            if takes_gaps { MAX_ANSWER_BYTES.min(max_answer_bytes as usize) } else { MAX_ANSWER_BYTES };
        let elsewhere = self.local.read(batch, max_bytes, &mut values, &mut gaps, hold).await?;
        let gaps = gaps.into_sorted();
        view.table().metrics.peer_keys.inc_by((keys.len() - gaps.len()) as u64);
        if !takes_gaps && !gaps.is_empty() {
            return Err(answer_too_large());
        } else if values.total_bytes() > max_answer_bytes as usize {
            let lengths = values.iter().map(|value| value.map_or(0, <[u8]>::len) as u32).collect();
            return Ok(ReadResponse { lengths, ..ReadResponse::default() });
        }
        let batch = Some(BatchGetResponse { origin: None, values, gaps });
        let unanswered = elsewhere.into_iter().map(|position| position as u32).collect();
        Ok(ReadResponse { batch, unanswered, transformed: true, lengths: Vec::new() })
    }

    pub async fn absent_keys(
        &self,
        store: &str,
        digest: &str,
        keys: Vec<String>,
        hold: &mut Hold,
    ) -> Result<Vec<String>, Status> {
        let query = Query::new(None, store, Pin::Digest(digest));
        let (view, mut values) = (self.view_for(&query, None, &mut hold.waits).await?, Values::default());
        let (presence, asked) = (presence(), keys.iter().collect());
        let batch = Batch::new(&view, &asked, Wanted::values(Some(&presence)));
        limits::check_keys(&asked)?;
        self.fill(batch, None, &mut values, hold).await?;
        let absent = keys.into_iter().zip(values.iter()).filter(|(_, value)| value.is_none());
        Ok(absent.map(|(key, _)| key).collect())
    }
}
