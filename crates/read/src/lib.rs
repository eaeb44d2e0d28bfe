//! How a stored value becomes an answer, in a node or in a reader's own process. No I/O.

mod cursor;
mod description;
mod shaping;
mod transform;

pub use cursor::Cursor;
pub use description::describe;
pub use shaping::{Buffers, Form, Shaping, Wanted};
pub use transform::{Cut, MAX_FIELDS};
