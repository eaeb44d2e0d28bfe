//! Parts of messages.

/// A list that stays short however long `items` is, since it ends up in a status.
pub(crate) fn some_of(items: &[String]) -> String {
    const MOST_NAMED: usize = 5;
    match items.split_at_checked(MOST_NAMED) {
        Some((named, rest)) if !rest.is_empty() => format!("{} and {} more", named.join(", "), rest.len()),
        _ => items.join(", "),
    }
}
