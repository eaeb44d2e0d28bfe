//! The input is a list of columns, a line break, and bytes that are read as a row and as JSON for one.
#![no_main]

use lockstep_rows::cell::Kind;
use lockstep_rows::{Projection, RowType, Shape, Type};

const MOST_BYTES: usize = 1 << 16;

fn read(row_type: &RowType, row: &[u8]) -> Option<Vec<u8>> {
    let (shape, mut out) = (row_type.shape(), Vec::new());
    let rows = [Some(row), None].into_iter();
    let _ = (shape.to_record_batch(rows.clone(), MOST_BYTES), shape.to_matrix(rows, None, None));
    let names: Vec<_> = shape.fields().iter().rev().step_by(2).map(|field| field.name.to_string()).collect();
    let projection = Projection::new(shape, &names).unwrap();
    let cut = projection.apply(row, &mut out).map(<[u8]>::to_vec);
    row_type.show(row, &mut out).ok()?;
    assert!(out.len() <= row_type.most_shown_bytes(row.len()));
    RowType::new(projection.shape, false).unwrap().show(&cut.unwrap(), &mut Vec::new()).unwrap();
    Some(out)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (columns, bytes) = input.split_at(memchr::memchr(b'\n', input).map_or(0, |at| at + 1));
    let Some(shape) = str::from_utf8(columns).ok().and_then(|text| text.parse::<Shape>().ok()) else {
        return;
    };
    assert_eq!(shape.to_string().parse().as_ref(), Ok(&shape));
    let Some(row_type) = RowType::new(shape, false).ok().filter(|it| it.shape().head_bytes() < MOST_BYTES)
    else {
        return;
    };
    read(&row_type, bytes);
    let mut row = Vec::new();
    if Type::Struct(row_type.shape().clone()).pack_cell(bytes, Kind::Json, &mut row).is_ok()
        && row.len() < MOST_BYTES
    {
        read(&row_type, &row).expect("what was packed can be shown");
    }
});
