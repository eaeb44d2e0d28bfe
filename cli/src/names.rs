//! The names that the CRDs accept, checked where no API server has a say yet.

use anyhow::{Error, Result, bail, ensure};
use lockstep_operator::resources::check_table_name;

pub const MAX_STORE_CHARS: usize = 63;
const MAX_CLUSTER_CHARS: usize = 52;

pub fn check_store(name: &str) -> Result<()> {
    ensure!(
        name.len() <= MAX_STORE_CHARS && name.split('.').all(is_label),
        "{name:?} is not a Kubernetes name; \
         use at most {MAX_STORE_CHARS} lower-case letters and digits, with hyphens or dots between them"
    );
    Ok(())
}

/// For the commands that work on all of a store's tables at once.
pub fn refuse_table(name: &str) -> Result<()> {
    let Some((store, _)) = name.split_once('/') else { return Ok(()) };
    bail!("{name} names a table, and this takes the whole store; give {store}")
}

/// `recs` or `recs/users`.
pub fn check_store_or_table(name: &str) -> Result<()> {
    let Some((store, table)) = name.split_once('/') else { return check_store(name) };
    check_store(store)?;
    check_table_name(table).map_err(Error::msg)
}

pub fn check_cluster(name: &str) -> Result<()> {
    ensure!(
        name.len() <= MAX_CLUSTER_CHARS && is_label(name) && name.starts_with(char::is_alphabetic),
        "{name:?} is not a Kubernetes name; \
         start with a letter, and use at most {MAX_CLUSTER_CHARS} lower-case letters, digits and inner hyphens"
    );
    Ok(())
}

fn is_label(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    !text.is_empty() && text.bytes().all(is_allowed) && text.trim_matches('-') == text
}
