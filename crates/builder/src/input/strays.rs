//! Files that lie beside a folder's data, and are no part of it. Pure.

use super::discover::InputFile;
use crate::Error;

/// What Redshift, Athena and Hugging Face's `datasets` write beside their data.
const DESCRIPTIONS: [&str; 6] =
    ["manifest", "manifest.csv", ".metadata", "state.json", "dataset_info.json", "dataset_dict.json"];

pub(super) fn is_description(path: &str) -> bool {
    DESCRIPTIONS.iter().any(|ending| path.ends_with(ending))
}

/// Adds the pattern that names the data alone, to an error about such a file. Passing it over unasked would
/// be a guess: a folder of `datasets` also holds caches, which look like data.
pub(super) fn advise(mut error: Error, stray: &InputFile, files: &[InputFile]) -> Error {
    if let Error::File { cause, .. } | Error::BadRow { cause, .. } = &mut error
        && let Some(pattern) = pattern_without(stray, files)
    {
        *cause = format!("{cause}; if this file is not data, name the others: '{pattern}'");
    }
    error
}

fn pattern_without(stray: &InputFile, files: &[InputFile]) -> Option<String> {
    let root = stray.found_in.as_ref()?;
    let is_data = |file: &&InputFile| !is_description(&file.shown);
    let others = files.iter().filter(|file| file.found_in == stray.found_in && file.shown != stray.shown);
    let path = others.filter(is_data).max_by_key(|file| file.size)?.shown.strip_prefix(root)?;
    let (folders, name) = path.rsplit_once('/').map_or(("", path), |(_, name)| ("**/", name));
    let start = if name.ends_with(".arrow") && root_has_state(stray, files) { "data-" } else { "" };
    let mark = match name.rfind('.') {
        Some(dot) => &name[dot..],
        None => ["_part_", "part-"].into_iter().find(|mark| name.contains(mark))?,
    };
    let end = if mark.starts_with('.') { "" } else { "*" };
    let stray_name = stray.shown.rsplit('/').next().unwrap_or_default();
    (!stray_name.contains(mark)).then(|| format!("{root}{folders}{start}*{mark}{end}"))
}

fn root_has_state(stray: &InputFile, files: &[InputFile]) -> bool {
    files.iter().any(|file| file.found_in == stray.found_in && file.shown.ends_with("/state.json"))
}
