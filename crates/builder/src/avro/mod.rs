//! Avro data, decoded straight into cells or typed rows.
//!
//! The usual crates build a tree for each row and put no bound on its depth or on a list of nulls.

mod datum;
mod typed;
mod types;

pub(crate) use datum::read_long;
pub(crate) use types::{Node, Types};
