//! A client that reads from a Lockstep cluster.
