//! Work that a pass does for each table of a version.

use futures::future::join_all;

use crate::Cause;
use crate::coordinator::staging::worst;

/// So that many tables take little longer than one, and do not flood a node.
const TABLES_AT_ONCE: usize = 8;

/// Takes each table's name with its work. Gives the results in order, or a cause that names its table.
pub(crate) async fn for_each_table<T>(
    mut work: Vec<(&str, impl Future<Output = Result<T, Cause>>)>,
) -> Result<Vec<T>, Cause> {
    let mut results = Vec::new();
    while !work.is_empty() {
        let (names, some): (Vec<_>, Vec<_>) = work.drain(..work.len().min(TABLES_AT_ONCE)).unzip();
        let mut causes = Vec::new();
        for (name, outcome) in names.into_iter().zip(join_all(some).await) {
            match outcome {
                Ok(result) => results.push(result),
                Err(cause) => causes.push(cause.in_table(name)),
            }
        }
        worst(&causes).map_or(Ok(()), Err)?;
    }
    Ok(results)
}
