//! What readers call a table: `recs/users`, or just `recs` for the one table of a store that names none.

/// The store and the table, which is empty if the name has none.
#[inline]
pub fn split_name(name: &str) -> (&str, &str) {
    name.split_once('/').filter(|(_, table)| !table.is_empty()).unwrap_or((name, ""))
}

pub fn join_name(store: &str, table: &str) -> String {
    if table.is_empty() { store.into() } else { format!("{store}/{table}") }
}
