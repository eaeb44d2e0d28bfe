#[path = "../../src/output/parallelism.rs"]
mod source;

use source::{Parallelism, Workload, choose};

use crate::*;

const SMALL: Workload = Workload {
    partitions: 64,
    records: 64_000,
    bytes: 64 << 20,
    largest_bytes: 1 << 10,
    held_bytes: 0,
    reading_bytes: 0,
    is_local: true,
    compresses_all: false,
};

fn threads_and_lanes(work: Workload, threads: usize, options: Options) -> (usize, usize) {
    let Parallelism { threads, lanes } = choose(work, &Options { threads, ..options });
    (threads, lanes)
}

#[test]
fn partitions_are_written_on_every_thread_in_even_rounds() {
    for (partitions, expected) in [(64, (4, 8)), (40, (4, 5)), (16, (4, 4)), (3, (3, 1)), (1, (1, 1))] {
        assert_eq!(threads_and_lanes(Workload { partitions, ..SMALL }, 4, options()), expected);
    }
}

#[test]
fn short_memory_leaves_two_writing_threads_unless_records_are_large() {
    let full = Workload { held_bytes: 500 << 20, ..SMALL };
    assert_eq!(threads_and_lanes(full, 8, options()), (2, 1));
    assert_eq!(threads_and_lanes(Workload { largest_bytes: 1 << 20, ..full }, 8, options()), (1, 1));
    assert_eq!(threads_and_lanes(Workload { largest_bytes: 40 << 20, ..SMALL }, 8, options()), (3, 1));
    assert_eq!(threads_and_lanes(Workload { reading_bytes: 40 << 20, ..SMALL }, 4, options()), (4, 2));
}

#[test]
fn files_that_wait_for_their_upload_take_a_quarter_of_a_large_version() {
    let large = Workload { bytes: 16 << 30, ..SMALL };
    assert_eq!(threads_and_lanes(large, 4, options()), (4, 8));
    assert_eq!(threads_and_lanes(Workload { is_local: false, ..large }, 4, options()), (4, 4));
}

#[test]
fn no_more_than_512_files_are_open() {
    let options = Options { memory_bytes: 64 << 30, ..options() };
    let many = Workload { partitions: 4096, ..SMALL };
    assert_eq!(threads_and_lanes(many, 64, options.clone()), (64, 4));
    assert_eq!(threads_and_lanes(many, 64, Options { base: Some("old".into()), ..options }), (64, 2));
}

#[test]
fn a_thread_compresses_one_partition_at_a_time() {
    assert_eq!(threads_and_lanes(Workload { compresses_all: true, ..SMALL }, 4, options()), (4, 1));
}
