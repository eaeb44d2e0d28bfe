//! What a file is, by its first bytes and its name. Pure.

use super::Format;

/// Enough to reach the mark of a tar archive.
pub(super) const HEAD_BYTES: u64 = 512;

const PICKLE: &str =
    "it is a Python pickle; load it, and pass the table to lockstep.build or save it as Parquet";
const TAR: &str = "it is a tar archive; unpack it, and name the files or their folder";

/// What stands where in files that are surely not text, and what to do with them.
const UNSUPPORTED: [(usize, &[u8], &str); 21] = [
    (0, b"PK\x03\x04", "it is a ZIP archive or a workbook; unpack it, or save the sheet as CSV"),
    (0, b"\xd0\xcf\x11\xe0", "it is an Excel workbook; save the sheet as CSV"),
    (0, b"\x04\x22\x4d\x18", "it is compressed with LZ4; use gzip or zstd, or pipe it through lz4cat"),
    (0, b"7z\xbc\xaf\x27\x1c", "it is a 7-Zip archive; unpack it"),
    (257, b"ustar\0", TAR),
    (257, b"ustar  \0", TAR),
    (0, b"\x80\x02", PICKLE),
    (0, b"\x80\x03", PICKLE),
    (0, b"\x80\x04", PICKLE),
    (0, b"\x80\x05", PICKLE),
    (0, b"\x93NUMPY", "it is a NumPy array; put it in a table with its keys, and save that as Parquet"),
    (0, b"\x89HDF", "it is an HDF5 file; export the table as Parquet"),
    (0, b"<stata_dta>", "it is a Stata file; export the table as Parquet or CSV"),
    (0, b"FEA1\0", "it is in Feather's first format; save it again with version=2"),
    (0, b"SEQ\x06", "it is a Hadoop sequence file; export it as Parquet, Avro or text"),
    (0, b"SQLite format 3\0", "it is an SQLite database; export the table as CSV"),
    (0, b"PGCOPY\n\xff", "it is Postgres's binary COPY format; copy with FORMAT csv and HEADER"),
    (0, b"PGDMP\x01", "it is a Postgres dump; restore it, and copy the table with FORMAT csv and HEADER"),
    (0, b"PARE\0", "it is an encrypted Parquet file"),
    (0, b"\xff\xfe\0\0", "it is UTF-32; save it as UTF-8"),
    (0, b"\0\0\xfe\xff", "it is UTF-32; save it as UTF-8"),
];

/// The last part of a path, in lower case and without the ending of a compression.
pub(super) fn plain_name(path: &str) -> String {
    let name = path.rsplit('/').next().unwrap_or_default().to_ascii_lowercase();
    let endings = [".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz"];
    endings.iter().find_map(|ending| name.strip_suffix(ending)).unwrap_or(&name).into()
}

/// Why a file cannot be read, if it is of a kind that is known for that.
pub(super) fn refusal(head: &[u8], name: &str, format: Option<Format>) -> Option<&'static str> {
    let is_marked =
        |(at, mark, _): &&(usize, &[u8], _)| head.get(*at..).is_some_and(|rest| rest.starts_with(mark));
    // A typed file may hold anything further in.
    let marked = UNSUPPORTED.iter().filter(|_| format_by_magic(head).is_none()).find(is_marked);
    let is_named = || [".orc", ".snappy", ".deflate", ".lzo", ".lz4"].iter().any(|end| name.ends_with(end));
    marked.map(|(.., cause)| *cause).or_else(|| {
        (format.is_none() && is_named())
            .then_some("its format or compression is not supported; use Parquet, gzip or zstd")
    })
}

pub(super) fn format_by_magic(head: &[u8]) -> Option<Format> {
    match head {
        [b'P', b'A', b'R', b'1', 0x15, ..] => Some(Format::Parquet),
        [b'O', b'b', b'j', 1, ..] => Some(Format::Avro),
        [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => Some(Format::Arrow),
        // Before Arrow 0.15 a stream began with its schema's length, and that with a short offset.
        [length, _, _, 0, 4..=32, 0, 0, 0, ..] if length % 4 == 0 => Some(Format::Arrow),
        _ => None,
    }
}

pub(super) fn format_by_name(name: &str) -> Option<Format> {
    Some(match name.rsplit_once('.')?.1 {
        "csv" => Format::Csv,
        "tsv" | "tab" => Format::Tsv,
        "json" | "jsonl" | "ndjson" => Format::Json,
        "parquet" => Format::Parquet,
        "avro" => Format::Avro,
        "arrow" | "arrows" | "feather" | "ipc" => Format::Arrow,
        _ => return None,
    })
}
