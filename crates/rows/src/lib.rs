//! Typed rows: their bytes, and how they are shown as JSON, Arrow or a matrix. No I/O.
//!
//! `docs/format.md` describes the bytes. Whatever reads them trusts no length or offset.

mod arrow_types;
pub mod cell;
mod columns;
mod convert;
mod expansion;
pub mod json;
mod matrix;
mod number;
mod pack;
mod projection;
mod row_type;
mod show;
mod spelling;
mod types;
mod unpack;
mod value;

pub use columns::{ColumnsError, FOUND};
pub use convert::{parse_timestamp, significant_digits};
pub use matrix::Matrix;
pub use number::{Number, Scalar};
pub use pack::Packed;
pub use projection::Projection;
pub use row_type::{Excerpt, RowType};
pub use show::Part;
pub use types::{Field, Shape, Type, Unit};
pub use value::Value;

const _: () = assert!(cfg!(target_endian = "little"), "stored numbers are copied as they are");
