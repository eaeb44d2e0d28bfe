//! The one way from a version's bytes to an answer: look up, copy, check the copy, decompress, shape. No I/O.
//!
//! For each key a [`Decoder`] gives a value, absent, or a [`Fault`]. A node adds memory and residency to that, and
//! an embedded copy the fallback to the cluster.

mod cursor;
mod cut;
mod decoder;
mod description;
mod lookup;
mod page;
mod scoring;
mod shaping;

pub use cursor::Cursor;
pub use cut::{Cut, MAX_FIELDS, Refusal};
pub use decoder::{Checked, Decoder, Fault};
pub use description::describe;
pub use lookup::{Allowance, Left};
pub use page::{PAGE_BYTES, PageFault};
pub use shaping::{Form, Shaping, Size, Wanted};
