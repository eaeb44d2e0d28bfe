//! A table's new version from that of an earlier snapshot, and the rows that came and went between the two.

use super::removals::Removals;
use super::{Report, sort_and_write};
use crate::input::Found;
use crate::input::lake::Table;
use crate::provenance::Provenance;
use crate::{Duplicates, Nulls, Options, Reading, Target, Version};

/// Gives the earlier snapshot's name too; or else why the whole table is to be read. That build then meets any fault
/// of the data again, and can say where it is.
pub(super) fn build(
    target: &Target,
    table: &Table,
    base: &Version,
    wanted: &Provenance,
    reading: &Reading,
) -> Result<(Report, String), String> {
    if let Some(flag) = hiding_rows(reading, target.options()) {
        return Err(format!("with {flag} the base may lack some of its rows"));
    }
    let earlier = Provenance::of(base).ok_or("the base was not built from it")?;
    if earlier.recipe != wanted.recipe {
        return Err("the base was built with other options, or by another release".into());
    }
    let [came, went] = Found::changes(table, &earlier.snapshot, &reading.columns)?;
    let report = sort_and_write(target, &came, Some(&Removals::of_table(went, reading)), Some(base), reading);
    Ok((report.map_err(|error| format!("its changes could not be merged ({error})"))?, earlier.snapshot.name))
}

/// A row that was left out may count again once another has gone.
fn hiding_rows(Reading { columns, max_bad_rows, .. }: &Reading, options: &Options) -> Option<&'static str> {
    let flags = [
        ("--latest-by", columns.latest_by.is_some()),
        ("--duplicates", options.duplicates != Duplicates::Fail),
        ("--nulls skip", columns.nulls == Some(Nulls::Skip)),
        ("--max-bad-rows", *max_bad_rows > 0),
    ];
    flags.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag))
}
