//! The best of many keys. Their holders send only the scores.

use bytes::Bytes;
use lockstep_proto::v1::TopResponse;
use lockstep_proto::{Keys, Ranking, Values};
use tonic::Status;

use super::{Form, Manner, Query, Reader, Wanted};
use crate::budget::Hold;

/// More than a place in the answer takes beside its key, decoded and as JSON.
const PLACE_BYTES: usize = 128;

impl Reader {
    pub async fn top(
        &self,
        query: Query<'_>,
        keys: &Keys,
        ranking: &Ranking,
        hold: &mut Hold,
    ) -> Result<TopResponse, Status> {
        let wanted = Wanted { form: Form::Rows, transform: Some(&ranking.transform) };
        let mut rows = Values::default();
        let (view, _) =
            self.read(Manner::default(), &Query { wanted, ..query }, keys, &mut rows, hold).await?;
        let (positions, scores) = ranking.best(&rows);
        let best = || positions.iter().map(|&position| keys.get(position));
        hold.grow_to(hold.bytes() + best().map(|key| 2 * key.len() + PLACE_BYTES).sum::<usize>()).await?;
        Ok(TopResponse {
            origin: Some(view.choice.origin),
            keys: best().map(Bytes::copy_from_slice).collect(),
            positions: positions.iter().map(|&position| position as u32).collect(),
            scores,
        })
    }
}
