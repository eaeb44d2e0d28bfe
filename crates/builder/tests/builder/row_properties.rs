//! Typed rows against Arrow itself, and against plain builds.

use std::sync::Arc;

use arrow_array::{Array, ArrayRef, BooleanArray, Int32Array, RecordBatch};
use fastrand::Rng;
use lockstep_builder::{Types, encode_batch};
use lockstep_rows::{Projection, RowType};

use crate::random_arrays::array;
use crate::*;

const SEEDS: u64 = 400;
const ROWS: usize = 12;

struct Case {
    /// Without the key.
    columns: Vec<ArrayRef>,
    row_type: RowType,
    rows: Vec<Vec<u8>>,
    plain: Vec<Vec<u8>>,
}

fn case(random: &mut Rng) -> Case {
    // Sliced, since offsets into Arrow's buffers are easy to forget.
    let columns: Vec<_> =
        (0..random.usize(1..12)).map(|_| array(random, ROWS + 3, 3).slice(3, ROWS)).collect();
    let named = columns.iter().enumerate().map(|(at, column)| (format!("c {at}"), column.clone()));
    let key: ArrayRef = Arc::new(Int32Array::from_iter_values(0..ROWS as i32));
    let batch = RecordBatch::try_from_iter(named.chain([("id".into(), key)])).unwrap();
    let value: &[&str] = if columns.len() == 1 && random.bool() { &["c 0"] } else { &[] };
    let encode = |types| {
        let (columns, mut values) = (Columns { types, ..by(&["id"], value).columns }, Vec::new());
        (encode_batch(&batch, &columns, |_, value| values.push(value.to_vec())).unwrap().0, values)
    };
    let ((typed, rows), (described, plain)) = (encode(Some(Types::default())), encode(None));
    assert_eq!((typed.schema, typed.content_type), (described.schema, described.content_type));
    Case { columns, row_type: RowType::from_info(&typed.row.unwrap()).unwrap(), rows, plain }
}

#[test]
fn a_typed_row_is_shown_as_the_bytes_of_a_plain_build() {
    for seed in 0..SEEDS {
        let (Case { row_type, rows, plain, .. }, mut shown) = (case(&mut Rng::with_seed(seed)), Vec::new());
        for (row, plain) in rows.iter().zip(plain) {
            row_type.show(row, &mut shown).unwrap();
            assert_eq!(shown.escape_ascii().to_string(), plain.escape_ascii().to_string(), "seed {seed}");
            assert!(shown.len() <= row_type.most_shown_bytes(row.len()), "seed {seed}");
        }
    }
}

#[test]
fn any_fields_of_any_rows_come_back_as_the_arrays_that_went_in() {
    for seed in 0..SEEDS {
        let random = &mut Rng::with_seed(seed);
        let Case { columns, row_type, rows, .. } = case(random);
        let mut kept: Vec<_> = (0..columns.len()).collect();
        random.shuffle(&mut kept[seed as usize % 2 * columns.len() / 2..]);
        kept.truncate(random.usize(1..=columns.len()));
        let names: Vec<_> = kept.iter().map(|at| format!("c {at}")).collect();
        let projection = Projection::new(row_type.shape(), &names).unwrap();
        let asked: Vec<_> =
            (0..ROWS).map(|_| Some(random.usize(..ROWS + 2)).filter(|&row| row < ROWS)).collect();
        let mut buffer = Vec::new();
        let mut cut = |row: usize| projection.apply(&rows[row], &mut buffer).unwrap().to_vec();
        let cut: Vec<_> = asked.iter().map(|row| row.map(&mut cut)).collect();

        let batch = projection.shape.to_record_batch(cut.iter().map(Option::as_deref), usize::MAX).unwrap();
        let found = BooleanArray::from_iter(asked.iter().map(|row| Some(row.is_some())));
        assert_eq!(batch["_found"].to_data(), found.to_data());
        for (column, &at) in batch.columns().iter().zip(&kept) {
            for (position, row) in asked.iter().enumerate() {
                match *row {
                    Some(row) => assert_eq!(
                        column.slice(position, 1).to_data(),
                        columns[at].slice(row, 1).to_data(),
                        "seed {seed}"
                    ),
                    None => assert!(column.logical_nulls().unwrap().is_null(position), "seed {seed}"),
                }
            }
        }
    }
}

#[test]
fn a_damaged_row_gives_an_error_or_another_row_within_the_same_bounds() {
    let mut refused = 0;
    for seed in 0..SEEDS {
        let random = &mut Rng::with_seed(seed);
        let (Case { row_type, rows, .. }, mut out) = (case(random), Vec::new());
        let projection = Projection::new(row_type.shape(), &["c 0".into()]).unwrap();
        for mut row in rows {
            let at = random.usize(..row.len());
            if random.u8(..8) == 0 {
                row.truncate(at)
            } else {
                row[at] ^= 1 << random.u8(..8)
            }
            match row_type.show(&row, &mut out) {
                Ok(_) => assert!(out.len() <= row_type.most_shown_bytes(row.len()), "seed {seed}"),
                Err(_) => refused += 1,
            }
            assert!(
                projection.apply(&row, &mut out).ok().is_none_or(|cut| cut.len() <= row.len() + 2),
                "seed {seed}"
            );
            let batch = row_type.shape().to_record_batch([Some(&row[..])].into_iter(), 1 << 22);
            batch.iter().flat_map(RecordBatch::columns).for_each(|it| it.to_data().validate_full().unwrap());
        }
    }
    assert!(refused > SEEDS);
}
