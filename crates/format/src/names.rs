//! What readers call a table: `recs/users`, or just `recs` for the one table of a store that names none.

/// The store and the table, which is empty if the name has none.
#[inline]
pub fn split_name(name: &str) -> (&str, &str) {
    name.split_once('/').filter(|(_, table)| !table.is_empty()).unwrap_or((name, ""))
}

/// For names that are often empty. glibc's `memcmp` for AVX-512 loads from an empty string's pointer with a mask, and
/// since no page is there, that takes as long as several lookups.
#[inline]
pub fn is_same_name(one: &str, other: &str) -> bool {
    if one.is_empty() { other.is_empty() } else { one == other }
}

pub fn join_name(store: &str, table: &str) -> String {
    if table.is_empty() { store.into() } else { format!("{store}/{table}") }
}
