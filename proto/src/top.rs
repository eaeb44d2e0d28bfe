//! A ranking is a read of rows whose transform scores them, and then a choice of the best.

use bytes::{Buf, BufMut};
use prost::encoding::{self, DecodeContext, WireType, float, int32, string, uint32};
use prost::{DecodeError, Message};
use tonic::Status;

use crate::Values;
use crate::v1::{BatchGetRequest, Metric, Score, Transform};

const DEFAULT_COUNT: usize = 10;
/// A node that cannot score would ignore that, and give rows. It refuses this, and quotes it.
const NO_COLUMN: &str = "score (ranking needs nodes of release 0.2)";

pub struct Ranking {
    pub transform: Transform,
    count: usize,
    is_least_best: bool,
}

impl Ranking {
    pub fn new(vector: &[f32], field: &str, count: Option<usize>, metric: Metric) -> Self {
        Self::of_number(vector, field, count, metric.into())
    }

    /// A metric that is not known is left for the reader of the rows to refuse.
    fn of_number(vector: &[f32], field: &str, count: Option<usize>, metric: i32) -> Self {
        let vector = vector.iter().flat_map(|number| number.to_le_bytes()).collect();
        let score = Some(Score { field: field.into(), vector, metric }.into());
        Self {
            transform: Transform { fields: vec![NO_COLUMN.into()], score, ..Transform::default() },
            count: count.unwrap_or(DEFAULT_COUNT),
            is_least_best: metric == Metric::L2 as i32,
        }
    }

    /// For a handle that reads with `own`. If that keeps one field, it is the one to score, unless another is named.
    pub fn transform_beside(&self, own: Option<&Transform>) -> Transform {
        let mut transform = self.transform.clone();
        if let (Some(score), Some([field])) = (&mut transform.score, own.map(|it| &*it.fields))
            && score.field.is_empty()
        {
            score.field.clone_from(field);
        }
        transform
    }

    /// The positions and scores of the best among the rows that the transform gave.
    pub fn best(&self, rows: &Values) -> (Vec<usize>, Vec<f32>) {
        let scores = rows.iter().map(|row| Some(f32::from_le_bytes(*row?.first_chunk()?)));
        // Adding 0 makes -0 tie with it.
        let usable = |(position, score): (usize, Option<f32>)| {
            Some((position, score.filter(|it| it.is_finite())? + 0.0))
        };
        let mut scored = Vec::from_iter(scores.enumerate().filter_map(usable));
        let order = |a: &(usize, f32), b: &(usize, f32)| {
            let rising = a.1.total_cmp(&b.1);
            if self.is_least_best { rising } else { rising.reverse() }.then(a.0.cmp(&b.0))
        };
        if self.count < scored.len() {
            scored.select_nth_unstable_by(self.count, order);
            scored.truncate(self.count);
        }
        scored.sort_unstable_by(order);
        scored.into_iter().unzip()
    }
}

impl std::str::FromStr for Metric {
    type Err = Status;

    fn from_str(name: &str) -> Result<Self, Status> {
        match name {
            "dot" => Ok(Self::Dot),
            "cosine" => Ok(Self::Cosine),
            "l2" => Ok(Self::L2),
            _ => Err(Status::invalid_argument(format!(
                "the metrics are dot, cosine and l2, not \"{name:.80}\""
            ))),
        }
    }
}

/// Written out, so that its keys share one buffer.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TopRequest {
    /// Its store, keys and pin.
    pub batch: BatchGetRequest,
    pub field: String,
    pub vector: Vec<f32>,
    pub k: Option<u32>,
    pub metric: i32,
}

impl TopRequest {
    pub fn ranking(&self) -> Ranking {
        Ranking::of_number(&self.vector, &self.field, self.k.map(|k| k as usize), self.metric)
    }
}

impl Message for TopRequest {
    fn encode_raw(&self, buf: &mut impl BufMut) {
        self.batch.encode_raw(buf);
        string::encode(6, &self.field, buf);
        float::encode_packed(7, &self.vector, buf);
        self.k.iter().for_each(|k| uint32::encode(8, k, buf));
        int32::encode(9, &self.metric, buf);
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire: WireType,
        buf: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        match tag {
            1..=3 => self.batch.merge_field(tag, wire, buf, context),
            6 => string::merge(wire, &mut self.field, buf, context),
            7 => float::merge_repeated(wire, &mut self.vector, buf, context),
            8 => uint32::merge(wire, self.k.get_or_insert_default(), buf, context),
            9 => int32::merge(wire, &mut self.metric, buf, context),
            _ => encoding::skip_field(wire, tag, buf, context),
        }
    }

    fn encoded_len(&self) -> usize {
        self.batch.encoded_len()
            + string::encoded_len(6, &self.field)
            + float::encoded_len_packed(7, &self.vector)
            + self.k.as_ref().map_or(0, |k| uint32::encoded_len(8, k))
            + int32::encoded_len(9, &self.metric)
    }

    fn clear(&mut self) {
        *self = Self::default();
    }
}
