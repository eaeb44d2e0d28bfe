//! The best of many keys. Their holders send only the scores.

use std::sync::Arc;

use bytes::Bytes;
use lockstep_proto::{Keys, Ranking};

use crate::{Error, Metric, Origin, PackedRows, Store};

/// The best first, and of two that tie the earlier.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Top {
    /// Among the keys that were given, from 0.
    pub positions: Vec<usize>,
    pub keys: Vec<Bytes>,
    pub scores: Vec<f32>,
    pub origin: Origin,
}

impl Top {
    /// `scored` was read with the ranking's transform.
    #[doc(hidden)]
    pub fn of(ranking: &Ranking, keys: &Keys, scored: PackedRows) -> Self {
        let (positions, scores) = ranking.best(&scored.rows);
        let keys = positions.iter().map(|&position| Bytes::copy_from_slice(keys.get(position))).collect();
        Self { positions, keys, scores, origin: scored.origin }
    }
}

impl Store {
    /// The `k` keys whose vector in the column `field` fits `vector` best, all from one typed version. An empty `field`
    /// stands for the only vector. Absent keys are left out, and so are vectors that give no finite score.
    pub async fn top(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
        vector: &[f32],
        field: &str,
        k: usize,
        metric: Metric,
    ) -> Result<Top, Error> {
        self.top_of(&keys.into_iter().collect(), &Ranking::new(vector, field, Some(k), metric)).await
    }

    #[doc(hidden)]
    pub async fn top_of(&self, keys: &Keys, ranking: &Ranking) -> Result<Top, Error> {
        Ok(Top::of(ranking, keys, self.scoring(ranking).packed_rows(keys).await?))
    }

    #[doc(hidden)]
    pub fn scoring(&self, ranking: &Ranking) -> Self {
        Self {
            transform: Some(ranking.transform_beside(self.transform.as_ref())),
            last_shape: Arc::default(),
            ..self.clone()
        }
    }
}
