//! Columns, aligned as kubectl aligns them.

use std::fmt::Display;

/// The header is the first row. A column with an empty heading is left out.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = std::iter::once(header.map(String::from)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let shown: Vec<usize> = (0..N).filter(|&column| !header[column].is_empty()).collect();
    let line = |row: &[String; N]| {
        let cells: Vec<_> =
            shown.iter().map(|&column| format!("{:1$}", row[column], widths[column])).collect();
        format!("{}\n", cells.join("   ").trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// For a column that most stores have no use for.
pub fn heading_if(is_used: bool, heading: &str) -> &str {
    if is_used { heading } else { "" }
}
