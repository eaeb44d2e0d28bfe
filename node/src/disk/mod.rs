//! The volume, and the files on it as readers see them.

pub(crate) mod mapped;
pub(crate) mod memory;
pub(crate) mod shelf;
pub(crate) mod system;
pub(crate) mod volume;
