//! How well a row's vector fits a reader's. The library sums in float32, and picks its instructions when it runs.

use std::ops::RangeInclusive;

use diskann_vector::distance::{Distance, DistanceProvider, Metric as Kernel};
use diskann_vector::{Half, UnalignedSlice};
use lockstep_proto::v1::{Metric, Score};
use lockstep_rows::{Field, Number, Shape, Type};

use crate::cut::{Refusal, other_length};

pub(crate) const SCORE_BYTES: usize = size_of::<f32>();
const MAX_LENGTH: usize = 16_384;
/// So many numbers are converted at a time, on the stack.
const PIECE: usize = 256;
/// A sum of squares outside this may have lost its terms or overflowed.
const SAFE_SQUARES: RangeInclusive<f32> = 1e-30..=1e30;

pub(crate) struct Scorer<'a> {
    shape: &'a Shape,
    position: usize,
    number: Number,
    /// Float32s.
    vector: &'a [u8],
    /// The sum of the vector's.
    squares: f32,
    metric: Metric,
    floats: Kernels<f32>,
    halves: Kernels<Half>,
}

struct Kernels<T: 'static> {
    with_vector: Distance<f32, T>,
    with_itself: Distance<T, T>,
}

/// Any bytes are a value of such a type.
trait Plain: DistanceProvider<Self> {}
impl Plain for f32 {}
impl Plain for Half {}

#[expect(
    unsafe_code,
    reason = "a row's numbers are not aligned, and a copy would cost as much as their score"
)]
fn numbers<T: Plain>(bytes: &[u8]) -> UnalignedSlice<'_, T> {
    // SAFETY: The slice lies within `bytes` and borrows them, and any bytes are a `T`.
    unsafe { UnalignedSlice::new(bytes.as_ptr().cast(), bytes.len() / size_of::<T>()) }
}

impl<T: Plain> Kernels<T>
where
    f32: DistanceProvider<T>,
{
    fn new(kernel: Kernel) -> Self {
        Self {
            with_vector: Distance::new(kernel, None),
            with_itself: Distance::new(Kernel::InnerProduct, None),
        }
    }

    /// The library negates its inner products.
    fn sums(&self, vector: &[u8], row: UnalignedSlice<'_, T>, needs_norm: bool) -> [f32; 2] {
        let squares = if needs_norm { -self.with_itself.call_unaligned(row, row) } else { 0.0 };
        [self.with_vector.call_unaligned(numbers(vector), row), squares]
    }
}

fn number_in(field: &Field) -> Option<Number> {
    use Number::{Float16, Float32, Float64, Int8};
    let Type::List(item, _) = &field.kind else { return None };
    if let Type::Number(number @ (Float16 | Float32 | Float64 | Int8)) = **item { Some(number) } else { None }
}

fn position_of(shape: &Shape, name: &str) -> Result<(usize, Number), String> {
    let vectors =
        || shape.fields().iter().enumerate().filter_map(|(at, field)| Some((at, number_in(field)?)));
    let shown = |at: usize| format!("\"{:.80}\"", shape.fields()[at].name);
    let named = (!name.is_empty())
        .then(|| shape.position(name).ok_or_else(|| shape.no_such_column(name)))
        .transpose()?;
    let mut fitting = vectors().filter(|&(at, _)| named.is_none_or(|named| named == at));
    match (fitting.next(), fitting.next()) {
        (Some(only), None) => Ok(only),
        (Some((one, _)), Some((other, _))) => {
            Err(format!("name the field to score, such as {} or {}", shown(one), shown(other)))
        }
        _ => {
            let what = named.map_or_else(
                || "no column is a".into(),
                |at| {
                    format!(
                        "column {} has the type {:.80}, which is no",
                        shown(at),
                        shape.fields()[at].kind.to_string()
                    )
                },
            );
            let remedy = vectors().next().map_or_else(
                || "build one with the type list<float32>".into(),
                |(at, _)| format!("{} is one", shown(at)),
            );
            Err(format!("{what} list of floats or of int8; {remedy}"))
        }
    }
}

fn floats_of(bytes: &[u8]) -> impl Iterator<Item = f32> {
    bytes.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes))
}

impl<'a> Scorer<'a> {
    pub fn new(shape: &'a Shape, Score { field, vector, metric }: &'a Score) -> Result<Self, String> {
        let metric = Metric::try_from(*metric).map_err(|_| format!("there is no metric {metric}"))?;
        let (position, number) = position_of(shape, field)?;
        let (Field { name, kind, .. }, length) = (&shape.fields()[position], vector.len() / SCORE_BYTES);
        if let Some((_, size)) = kind.vector().filter(|&(_, size)| size != length) {
            return Err(format!("column \"{name:.80}\": {}", other_length(size, length)));
        } else if !(1..=MAX_LENGTH).contains(&length) || vector.len() % SCORE_BYTES != 0 {
            return Err(format!("the vector has {length} numbers; give 1 to {MAX_LENGTH}"));
        }
        let kernel = if metric == Metric::L2 { Kernel::L2 } else { Kernel::InnerProduct };
        let (floats, halves) = (Kernels::new(kernel), Kernels::new(kernel));
        let [_, squares] = floats.sums(vector, numbers(vector), true);
        if !squares.is_finite()
            && let Some(at) = floats_of(vector).position(|it| !it.is_finite())
        {
            return Err(format!(
                "at position {at} the vector has a NaN, or a number that is too large for float32"
            ));
        } else if metric == Metric::Cosine && floats_of(vector).all(|it| it == 0.0) {
            return Err("the vector is all 0, so it has no cosine with any other".into());
        }
        Ok(Self { shape, position, number, vector, squares, metric, floats, halves })
    }

    /// Of a row that has only its score.
    pub fn shape() -> Result<Shape, String> {
        Shape::new([("score".into(), Type::Number(Number::Float32))])
    }

    /// NaN if the vector is null or empty, or has a null.
    pub fn score(&self, row: &[u8]) -> Result<f32, Refusal> {
        let stored = self.shape.whole_list(row, self.position).map_err(Refusal::MalformedRow)?;
        let Some(stored) = stored.filter(|it| !it.is_empty()) else { return Ok(f32::NAN) };
        let (length, given) = (stored.len() / self.number.width(), self.vector.len() / SCORE_BYTES);
        if length != given {
            return Err(Refusal::OtherLength { stored: length, given });
        }
        Ok(self.quick_score(stored).unwrap_or_else(|| self.plain_score(stored) as f32))
    }

    /// `None` where float32 may not do.
    fn quick_score(&self, stored: &[u8]) -> Option<f32> {
        let is_cosine = self.metric == Metric::Cosine;
        let [sum, squares] = match self.number {
            Number::Float32 => self.floats.sums(self.vector, numbers(stored), is_cosine),
            Number::Float16 => self.halves.sums(self.vector, numbers(stored), is_cosine),
            Number::Int8 => self.sums_of_bytes(stored),
            _ => return None,
        };
        match self.metric {
            Metric::Cosine => (SAFE_SQUARES.contains(&squares) && SAFE_SQUARES.contains(&self.squares))
                .then(|| (-sum / self.squares.sqrt() / squares.sqrt()).clamp(-1.0, 1.0)),
            Metric::L2 => SAFE_SQUARES.contains(&sum).then(|| sum.sqrt()),
            _ => sum.is_finite().then_some(-sum),
        }
    }

    /// The library has nothing for int8 beside a vector of floats.
    fn sums_of_bytes(&self, stored: &[u8]) -> [f32; 2] {
        let (mut piece, mut total) = ([0.0; PIECE], [0.0; 2]);
        for (items, vector) in stored.chunks(PIECE).zip(self.vector.chunks(PIECE * SCORE_BYTES)) {
            piece.iter_mut().zip(items).for_each(|(to, from)| *to = from.cast_signed().into());
            let sums = self.floats.sums(vector, piece[..items.len()].into(), self.metric == Metric::Cosine);
            total = [total[0] + sums[0], total[1] + sums[1]];
        }
        total
    }

    fn plain_score(&self, stored: &[u8]) -> f64 {
        let stored = stored.chunks_exact(self.number.width()).map(|bytes| self.number.read(bytes).to_float());
        let add = |[dot, own, other, apart]: [f64; 4], (a, b): (f64, f64)| {
            [dot + a * b, own + a * a, other + b * b, apart + (a - b) * (a - b)]
        };
        let [dot, own, other, apart] = stored.zip(floats_of(self.vector).map(f64::from)).fold([0.0; 4], add);
        match self.metric {
            Metric::Cosine => dot / own.sqrt() / other.sqrt(),
            Metric::L2 => apart.sqrt(),
            _ => dot,
        }
    }
}
