//! How well a row's vector fits a reader's. The library picks its instructions when it runs.

use diskann_vector::distance::{Distance, DistanceProvider, Metric as Kernel};
use diskann_vector::{Half, UnalignedSlice};
use lockstep_proto::v1::{Metric, Score};
use lockstep_rows::{Field, Number, Shape, Type};

use crate::cut::{Refusal, other_length};

pub(crate) const SCORE_BYTES: usize = size_of::<f32>();
const MAX_LENGTH: usize = 16_384;
/// So many numbers are converted at a time, on the stack.
const PIECE: usize = 256;

pub(crate) struct Scorer<'a> {
    shape: &'a Shape,
    position: usize,
    number: Number,
    /// Float32s.
    vector: &'a [u8],
    /// The vector's, if the metric is the cosine.
    norm: Option<f32>,
    is_distance: bool,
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

fn position_of(shape: &Shape, name: &str) -> Result<usize, String> {
    if !name.is_empty() {
        return shape.position(name).ok_or_else(|| shape.no_such_column(name));
    }
    let mut vectors = shape.fields().iter().enumerate().filter(|(_, field)| number_in(field).is_some());
    match (vectors.next(), vectors.next()) {
        (Some((position, _)), None) => Ok(position),
        (Some((_, one)), Some((_, other))) => {
            Err(format!("name the field to score, such as \"{:.80}\" or \"{:.80}\"", one.name, other.name))
        }
        _ => Err("no column is a list of floats or of int8; build one with the type list<float32>".into()),
    }
}

impl<'a> Scorer<'a> {
    pub fn new(shape: &'a Shape, Score { field, vector, metric }: &'a Score) -> Result<Self, String> {
        let metric = Metric::try_from(*metric).map_err(|_| format!("there is no metric {metric}"))?;
        let position = position_of(shape, field)?;
        let (field @ Field { name, kind, .. }, length) =
            (&shape.fields()[position], vector.len() / SCORE_BYTES);
        let number = number_in(field).ok_or_else(|| {
            let kind = kind.to_string();
            format!("column \"{name:.80}\" is a {kind:.80}, and no list of floats or of int8; build it with the type list<float32>")
        })?;
        if let Some((_, size)) = kind.vector().filter(|&(_, size)| size != length) {
            return Err(format!("column \"{name:.80}\": {}", other_length(size, length)));
        } else if !(1..=MAX_LENGTH).contains(&length) || vector.len() % SCORE_BYTES != 0 {
            return Err(format!("the vector has {length} numbers; give 1 to {MAX_LENGTH}"));
        }
        let is_distance = metric == Metric::L2;
        let kernel = if is_distance { Kernel::L2 } else { Kernel::InnerProduct };
        let (floats, halves) = (Kernels::new(kernel), Kernels::new(kernel));
        let [_, squares] = floats.sums(vector, numbers(vector), true);
        if !squares.is_finite() {
            return Err("the vector has a NaN or an infinity, or its norm is too large for float32".into());
        } else if metric == Metric::Cosine && !squares.is_normal() {
            return Err("the vector's norm is 0, so it has no cosine with any other".into());
        }
        let norm = (metric == Metric::Cosine).then(|| squares.sqrt());
        Ok(Self { shape, position, number, vector, norm, is_distance, floats, halves })
    }

    /// Of a row that has only its score.
    pub fn shape() -> Result<Shape, String> {
        Shape::new([("score".into(), Type::Number(Number::Float32))])
    }

    /// NaN if the vector is null, or has a null.
    pub fn score(&self, row: &[u8]) -> Result<f32, Refusal> {
        let stored = self.shape.whole_list(row, self.position).map_err(Refusal::MalformedRow)?;
        let Some(stored) = stored else { return Ok(f32::NAN) };
        let (length, given) = (stored.len() / self.number.width(), self.vector.len() / SCORE_BYTES);
        if length != given {
            return Err(Refusal::OtherLength { stored: length, given });
        }
        let [sum, squares] = match self.number {
            Number::Float32 => self.floats.sums(self.vector, numbers(stored), self.norm.is_some()),
            Number::Float16 => self.halves.sums(self.vector, numbers(stored), self.norm.is_some()),
            Number::Float64 => self.converted_sums(stored, |bytes| f64::from_le_bytes(bytes) as f32),
            _ => self.converted_sums(stored, |bytes| i8::from_le_bytes(bytes).into()),
        };
        Ok(match self.norm {
            Some(norm) if squares.is_normal() => (-sum / norm / squares.sqrt()).clamp(-1.0, 1.0),
            Some(_) => f32::NAN,
            None if self.is_distance => sum.sqrt(),
            None => -sum,
        })
    }

    /// The library has nothing for these types beside a vector of floats.
    fn converted_sums<const N: usize>(&self, stored: &[u8], convert: impl Fn([u8; N]) -> f32) -> [f32; 2] {
        let (mut piece, mut total) = ([0.0; PIECE], [0.0; 2]);
        for (items, vector) in stored.as_chunks().0.chunks(PIECE).zip(self.vector.chunks(PIECE * SCORE_BYTES))
        {
            piece.iter_mut().zip(items).for_each(|(to, from)| *to = convert(*from));
            let sums = self.floats.sums(vector, piece[..items.len()].into(), self.norm.is_some());
            total = [total[0] + sums[0], total[1] + sums[1]];
        }
        total
    }
}
