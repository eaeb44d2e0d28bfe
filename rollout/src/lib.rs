//! Placement and the swap protocol, as pure functions.
