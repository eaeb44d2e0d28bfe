//! The process that fetches, keeps and serves partitions.
