//! Turns input files into a store version in object storage.
