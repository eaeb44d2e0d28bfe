//! How a row of any format becomes a key and a value, and what all rows together say of the version.

mod agreement;
pub(crate) mod budget;
pub(crate) mod collect;
pub(crate) mod content;
pub(crate) mod doubts;
pub(crate) mod fit;
pub(crate) mod key;
pub(crate) mod layout;
pub(crate) mod schema;
pub(crate) mod stamp;
pub(crate) mod typing;
pub(crate) mod unseen;
