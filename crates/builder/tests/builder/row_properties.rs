//! Typed rows against Arrow itself, and against plain builds.

use std::sync::Arc;

use arrow_array::{Array, ArrayRef, BooleanArray, Int32Array, RecordBatch};
use fastrand::Rng;
use lockstep_builder::{Types, encode_batch};
use lockstep_format::{Decompressor, KeyHash, Partition, PartitionWriter, Value};
use lockstep_proto::v1::{Range, Transform};
use lockstep_read::{Decoder, Wanted};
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

/// What a reader gets of a stored value, and the work that it took beyond the record's copy.
fn read(stored: &[u8], row_type: Option<&RowType>, transform: &Transform) -> (Option<Vec<u8>>, usize) {
    let (mut data, hash, decompressor) = (Vec::new(), KeyHash::of(b"k"), Decompressor::default());
    let mut writer = PartitionWriter::new(0, 1, &mut data).unwrap();
    writer.push(hash, b"k", Value::plain(stored)).unwrap();
    let partition = Partition::open(writer.finish().unwrap().index, data).unwrap();
    let mut decoder = Decoder::new(&decompressor, row_type, Wanted::values(Some(transform))).unwrap();
    let value = decoder.get(&partition, hash, b"k", <[u8]>::to_vec).ok().map(Option::unwrap);
    let size = decoder.shaping.size_of(&partition.peek(hash, b"k").unwrap());
    assert!(decoder.work_bytes <= size.most_work_bytes());
    assert!(value.as_ref().map_or(0, Vec::len) <= decoder.shaping.most_kept_bytes(size));
    (value, decoder.work_bytes - size.record_bytes)
}

#[test]
fn any_part_of_a_typed_row_is_that_part_of_a_plain_build_and_stays_within_its_stated_cost() {
    for seed in 0..SEEDS {
        let random = &mut Rng::with_seed(seed);
        let Case { columns, row_type, rows, plain } = case(random);
        for (row, plain) in rows.iter().zip(plain) {
            let mut range = |most: u64| {
                Some(Range { offset: random.u64(..most), limit: random.bool().then(|| random.u64(..most)) })
            };
            let (items, bytes) = (range(4), range(plain.len() as u64 + 2));
            let fields: Vec<_> = (0..3).map(|_| format!("c {}", random.usize(..=columns.len()))).collect();
            for (fields, items, bytes) in [
                (fields.clone(), None, None),
                (fields, items, None),
                (vec![], items, None),
                (vec![], None, bytes),
            ] {
                let transform = Transform { fields, items, bytes, score: None };
                assert_eq!(
                    read(row, Some(&row_type), &transform).0,
                    read(&plain, None, &transform).0,
                    "seed {seed}: {transform:?}"
                );
            }
        }
    }
}

#[test]
fn a_few_items_or_bytes_of_a_long_list_write_no_more_json_than_those() {
    let list = arrow_array::ListArray::from_iter_primitive::<arrow_array::types::Int32Type, _, _>([Some(
        (0..100_000).map(Some),
    )]);
    let columns: [(_, ArrayRef); 2] = [("id", Arc::new(Int32Array::from(vec![1]))), ("list", Arc::new(list))];
    let (batch, few) =
        (RecordBatch::try_from_iter(columns).unwrap(), Some(Range { offset: 2, limit: Some(2) }));
    for (value, fields, items, expected) in [
        (&["list"][..], vec![], few, "[2,3]"),
        (&["list"], vec![], None, ",1"),
        (&[], vec!["list".into()], few, r#"{"list":[2,3]}"#),
        (&[], vec![], None, "li"),
    ] {
        let (columns, mut row) =
            (Columns { types: Some(Types::default()), ..by(&["id"], value).columns }, Vec::new());
        let described = encode_batch(&batch, &columns, |_, value| row = value.to_vec()).unwrap().0;
        let (row_type, bytes) =
            (RowType::from_info(&described.row.unwrap()).unwrap(), few.filter(|_| items.is_none()));
        let (value, work_bytes) =
            read(&row, Some(&row_type), &Transform { fields, items, bytes, score: None });
        assert!(value.unwrap() == expected.as_bytes() && work_bytes < 20, "{expected}: {work_bytes}");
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
