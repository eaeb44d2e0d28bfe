//! Parts of messages.

/// A list that stays short however long `items` is, since it ends up in a status.
pub(crate) fn some_of(items: &[String]) -> String {
    const MOST_NAMED: usize = 5;
    match items.split_at_checked(MOST_NAMED) {
        Some((named, rest)) if !rest.is_empty() => format!("{} and {} more", named.join(", "), rest.len()),
        _ => items.join(", "),
    }
}

/// A size for people, such as `1.5 GiB`.
pub fn human_bytes(count: u64) -> String {
    const UNITS: [&str; 5] = ["KiB", "MiB", "GiB", "TiB", "PiB"];
    match count.checked_ilog(1024).unwrap_or(0).min(5) {
        0 => format!("{count} B"),
        power => format!("{:.1} {}", count as f64 / 1024_f64.powi(power as i32), UNITS[power as usize - 1]),
    }
}
