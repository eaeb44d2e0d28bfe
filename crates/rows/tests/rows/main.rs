mod bytes;
mod cells;
mod matrices;

use lockstep_rows::cell::Kind;
use lockstep_rows::{RowType, Type};

fn row_type(columns: &str) -> RowType {
    RowType::new(columns.parse().unwrap(), false).unwrap()
}

fn pack(columns: &str, json: &str) -> Vec<u8> {
    let (kind, mut row): (Type, _) = (format!("struct<{columns}>").parse().unwrap(), Vec::new());
    assert_eq!(kind.pack_cell(json.as_bytes(), Kind::Json, &mut row), Ok(true));
    row
}
