//! Arrow arrays of any type that a typed row gives back, with nulls at every level.

use std::sync::Arc;

use arrow_array::types::*;
use arrow_array::*;
use arrow_buffer::{Buffer, NullBuffer, OffsetBuffer, ScalarBuffer, i256};
use arrow_schema::{DataType, Field, Fields};
use fastrand::Rng;

pub fn array(random: &mut Rng, rows: usize, depth: usize) -> ArrayRef {
    let nulls = random.bool().then(|| NullBuffer::from_iter((0..rows).map(|_| random.u8(..4) > 0)));
    let item = |values: &ArrayRef, name: &str| Arc::new(Field::new(name, values.data_type().clone(), true));
    let offsets = OffsetBuffer::<i32>::from_lengths((0..rows).map(|_| random.usize(..5)));
    let items = offsets[rows] as usize;
    match random.u8(..if depth == 0 { 1 } else { 8 }) {
        4 => {
            let values = array(random, items, depth - 1);
            Arc::new(ListArray::new(item(&values, "item"), offsets, values, nulls))
        }
        5 => {
            let size = random.usize(1..11);
            let values = array(random, rows * size, depth - 1);
            Arc::new(FixedSizeListArray::new(item(&values, "item"), size as i32, values, nulls))
        }
        6 => {
            let columns: Vec<_> = (0..random.usize(1..4)).map(|_| array(random, rows, depth - 1)).collect();
            let fields: Fields =
                columns.iter().zip(["a", "b \"c\"", "é"]).map(|(it, name)| item(it, name)).collect();
            Arc::new(StructArray::new(fields, columns, nulls))
        }
        7 => {
            let keys: ArrayRef = match random.bool() {
                true => Arc::new(StringArray::from_iter_values((0..items).map(|_| text(random)))),
                false => Arc::new(Int16Array::from_iter_values((0..items).map(|_| random.i16(..)))),
            };
            let values = array(random, items, depth - 1);
            let fields = [Field::new("key", keys.data_type().clone(), false).into(), item(&values, "value")];
            let entries = StructArray::new(fields.into(), vec![keys, values], None);
            let field = Field::new("entries", entries.data_type().clone(), false);
            Arc::new(MapArray::new(field.into(), offsets, entries, nulls, false))
        }
        _ => {
            let values = scalars(random, rows);
            let nulls = nulls.filter(|_| *values.data_type() != DataType::Null);
            make_array(values.into_data().into_builder().nulls(nulls).build().unwrap())
        }
    }
}

fn text(random: &mut Rng) -> String {
    (0..random.usize(..6))
        .map(|_| random.choice(['a', '"', '\\', '\0', 'é', '😀', '1', ',']).unwrap())
        .collect()
}

/// Of any bits.
fn any<T: ArrowPrimitiveType>(random: &mut Rng, rows: usize) -> PrimitiveArray<T> {
    let words: Vec<_> = (0..rows).map(|_| random.i128(..)).collect();
    PrimitiveArray::new(ScalarBuffer::new(Buffer::from_vec(words), 0, rows), None)
}

fn scalars(random: &mut Rng, rows: usize) -> ArrayRef {
    let each = 0..rows;
    match random.u8(..25) {
        0 => Arc::new(NullArray::new(rows)),
        1 => Arc::new(BooleanArray::from_iter(each.map(|_| Some(random.bool())))),
        2 => Arc::new(any::<Int8Type>(random, rows)),
        3 => Arc::new(any::<UInt16Type>(random, rows)),
        4 => Arc::new(any::<Int32Type>(random, rows)),
        5 => Arc::new(any::<Int64Type>(random, rows)),
        6 => Arc::new(any::<UInt64Type>(random, rows)),
        // Only one of NaN's encodings comes back.
        7 => Arc::new(
            any::<Float16Type>(random, rows)
                .unary::<_, Float16Type>(|it| if it.is_nan() { half::f16::NAN } else { it }),
        ),
        8 => Arc::new(
            any::<Float32Type>(random, rows)
                .unary::<_, Float32Type>(|it| if it.is_nan() { f32::NAN } else { it }),
        ),
        9 => Arc::new(
            any::<Float64Type>(random, rows)
                .unary::<_, Float64Type>(|it| if it.is_nan() { f64::NAN } else { it }),
        ),
        10 => {
            let values = Decimal128Array::from_iter_values(each.map(|_| random.i128(..) % 10_i128.pow(38)));
            Arc::new(values.with_precision_and_scale(38, random.i8(-20..=38)).unwrap())
        }
        11 => {
            let values = each.map(|_| i256::from_parts(random.u128(..), random.i64(..).into()));
            Arc::new(Decimal256Array::from_iter_values(values).with_precision_and_scale(76, 70).unwrap())
        }
        12 | 13 => Arc::new(StringArray::from_iter_values(each.map(|_| text(random)))),
        14 => Arc::new(BinaryArray::from_iter_values(each.map(|_| vec![random.u8(..); random.usize(..4)]))),
        15 => Arc::new(FixedSizeBinaryArray::new(3, each.flat_map(|_| [random.u8(..); 3]).collect(), None)),
        16 => Arc::new(any::<Date32Type>(random, rows)),
        17 => Arc::new(Time32MillisecondArray::from_iter_values(each.map(|_| random.i32(0..86_400_000)))),
        18 => {
            Arc::new(Time64NanosecondArray::from_iter_values(each.map(|_| random.i64(0..86_400_000_000_000))))
        }
        19 => Arc::new(any::<TimestampSecondType>(random, rows)),
        20 => Arc::new(any::<TimestampNanosecondType>(random, rows).with_timezone("UTC")),
        21 => Arc::new(any::<DurationSecondType>(random, rows)),
        22 => Arc::new(any::<DurationMicrosecondType>(random, rows)),
        23 => Arc::new(any::<IntervalMonthDayNanoType>(random, rows)),
        _ => Arc::new(Float32Array::from_iter_values(each.map(|_| random.f32()))),
    }
}
