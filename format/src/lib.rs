//! Chunk files and the manifest of a store version.
