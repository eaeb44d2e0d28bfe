//! From what the user named to a list of files.

use std::collections::HashSet;
use std::sync::OnceLock;

use glob::{MatchOptions, Pattern, PatternError};
use lockstep_storage::{Access, Folder, Listed, Location};
use percent_encoding::percent_decode_str;

use super::Reading;
use super::lake::{self, Address, Snapshot, Table};
use super::part::Part;
use super::tables::Logs;
use super::tables::commits::Commits;
use crate::record::layout::Constant;
use crate::{Error, blocking};

const UNFINISHED: [&str; 3] = [".tmp", ".inprogress", "._COPYING_"];
const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Default)]
pub(crate) struct InputFile {
    /// The folder and the file's name below it; `None` for standard input, and for a table's part.
    pub stored: Option<(Folder, String)>,
    pub part: Option<Part>,
    /// As the user would write it.
    pub shown: String,
    pub size: u64,
    /// The folder that was listed to find it, as it starts `shown`. Among such files, empty ones are usual.
    pub found_in: Option<String>,
    pub constants: Vec<Constant>,
    /// What its rows are counted in, once its format is known.
    pub unit: OnceLock<&'static str>,
}

impl InputFile {
    pub(super) fn of_table((shown, size, part): lake::File) -> Self {
        Self { part: Some(part), shown, size, ..Self::default() }
    }
}

/// What all inputs are searched with, so that no folder around them is looked into twice.
struct Search<'a> {
    reading: &'a Reading,
    access: &'a Access,
    logs: Logs,
    commits: Commits,
}

/// An input's files, or the table that will say which they are.
pub(crate) enum Input {
    Files(Vec<InputFile>),
    Table(Table),
}

pub(crate) fn discover(inputs: &[String], reading: &Reading, access: &Access) -> Result<Vec<Input>, Error> {
    let mut search = Search { reading, access, logs: Logs::default(), commits: Commits::default() };
    let (mut all, shared) = (Vec::new(), shared_segments(inputs));
    for input in inputs {
        let mut found = match identify(input, reading, access)? {
            Identity::Stream => vec![InputFile { shown: "standard input".into(), ..InputFile::default() }],
            Identity::Files(named) => expand(input, named, &mut search)?,
            Identity::Table(table) => {
                all.push(Input::Table(table));
                continue;
            }
        };
        let is_file = found.iter().all(|file| file.found_in.is_none());
        let outer = constants_between(input, shared, is_file);
        found.iter_mut().for_each(|file| _ = file.constants.splice(..0, outer.iter().cloned()));
        all.push(Input::Files(found));
    }
    if reading.snapshot.is_some() && all.iter().filter(|input| matches!(input, Input::Table(_))).count() != 1
    {
        return Err(Error::Options("--snapshot needs one Delta or Iceberg table among the inputs".into()));
    }
    search.commits.refuse_partial_jobs()?;
    Ok(all)
}

/// The snapshot that a build would read now, if the input is a table.
pub fn snapshot_of(input: &str, reading: &Reading, access: &Access) -> Result<Option<Snapshot>, Error> {
    Ok(match identify(input, reading, access)? {
        Identity::Table(table) => Some(table.snapshot().clone()),
        _ => None,
    })
}

enum Identity<'a> {
    Stream,
    Files(Named<'a>),
    Table(Table),
}

fn identify<'a>(input: &'a str, reading: &Reading, access: &Access) -> Result<Identity<'a>, Error> {
    let table =
        |address| Table::open(input, address, reading.snapshot.as_deref(), access).map(Identity::Table);
    if let Some(catalog) = &reading.catalog {
        return table(Address::Catalog(catalog.clone(), input.into()));
    } else if input == "-" {
        return Ok(Identity::Stream);
    }
    let named = resolve(input, access)?;
    let address = match &named {
        _ if reading.ignore_table_log => None,
        Named::File { folder, name, .. } => Address::of_file(folder, name)?,
        Named::Parts { root, pattern: "" } => Address::of_folder(input, &Folder::open(root, access)?)?,
        Named::Parts { .. } => None,
    };
    address.map_or(Ok(Identity::Files(named)), table)
}

/// What an input's text stands for.
enum Named<'a> {
    File {
        folder: Folder,
        name: String,
        size: u64,
    },
    /// The pattern is empty for a whole folder.
    Parts {
        root: &'a str,
        pattern: &'a str,
    },
}

fn resolve<'a>(input: &'a str, access: &Access) -> Result<Named<'a>, Error> {
    let is_literal = input.starts_with("http://")
        || input.starts_with("https://")
        || std::fs::exists(input).unwrap_or(false);
    if let Some(wildcard) = input.find(['*', '?']).filter(|_| !is_literal) {
        let (root, pattern) = input.split_at(input[..wildcard].rfind('/').map_or(0, |slash| slash + 1));
        return Ok(Named::Parts { root, pattern });
    }
    let (location, whole) = (Location::parse(input)?, Named::Parts { root: input, pattern: "" });
    let Some((parent, name)) = location.split_last() else { return Ok(whole) };
    let folder = Folder::at(parent, access)?;
    let size = match location.local_path().map(std::fs::metadata) {
        Some(Ok(metadata)) => (!metadata.is_dir()).then_some(metadata.len()),
        Some(Err(error)) => return Err(Error::file(input, error)),
        None if input.ends_with('/') => None,
        None => match blocking::wait(folder.size(&name)) {
            // Some stores show a folder as an empty file.
            Ok(0) | Err(lockstep_storage::Error::NotFound { .. }) if !is_literal => None,
            size => Some(size?),
        },
    };
    Ok(size.map_or(whole, |size| Named::File { folder, name, size }))
}

fn expand(input: &str, named: Named<'_>, search: &mut Search<'_>) -> Result<Vec<InputFile>, Error> {
    let (folder, name, size) = match named {
        Named::File { folder, name, size } => (folder, name, size),
        Named::Parts { root, pattern } => return parts(root, pattern, search),
    };
    if !search.reading.ignore_table_log {
        search.logs.refuse(input, &folder, &name)?;
        search.commits.refuse(input, &folder, &name)?;
    }
    Ok(vec![InputFile { stored: Some((folder, name)), shown: input.into(), size, ..InputFile::default() }])
}

/// What a file is to a build of its folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Rows,
    /// A `_SUCCESS`, by which a writer says that its folder is finished.
    Success,
    /// It shows that a writer is at work.
    Unfinished,
    Other,
}

/// An input's files as they are now, for one who watches it change.
pub struct Listing {
    pub is_one_file: bool,
    /// By their names below the input's folder.
    pub files: Vec<(Listed, Role)>,
}

pub fn list_input(input: &str, access: &Access) -> Result<Listing, Error> {
    let (root, pattern) = match resolve(input, access)? {
        Named::File { folder, name, .. } => {
            return Ok(Listing {
                is_one_file: true,
                files: vec![(blocking::wait(folder.describe(&name))?, Role::Rows)],
            });
        }
        Named::Parts { root, pattern } => (root, pattern),
    };
    let (_, wanted, listed) = list(root, pattern, access)?;
    let role_of = |name: &str| match name {
        _ if !covers(&wanted, name) => Role::Other,
        _ if is_temporary(name) => Role::Unfinished,
        _ if is_marker(name) => Role::Other,
        _ if has_unfinished_name(name, pattern) => Role::Unfinished,
        _ => Role::Rows,
    };
    let mut files: Vec<_> =
        listed.into_iter().map(|file| (role_of(&file.name), file)).map(|(role, file)| (file, role)).collect();
    // A writer's signs count where they lie above the input's files, whatever the pattern.
    let rows = files.iter().filter(|(_, role)| *role == Role::Rows);
    let above: HashSet<String> =
        rows.flat_map(|(file, _)| folders_above(&file.name)).map(Into::into).collect();
    for (file, role) in &mut files {
        for rest in
            folders_above(&file.name).filter(|it| above.contains(*it)).map(|it| &file.name[it.len()..])
        {
            if rest == "_SUCCESS" {
                *role = Role::Success;
            } else if rest.starts_with("_temporary/") {
                *role = Role::Unfinished;
            }
        }
    }
    Ok(Listing { is_one_file: false, files })
}

/// From the empty name on, and each other with its slash.
pub fn folders_above(name: &str) -> impl Iterator<Item = &str> {
    std::iter::once("").chain(name.match_indices('/').map(|(at, _)| &name[..=at]))
}

fn list(root: &str, pattern: &str, access: &Access) -> Result<(Folder, Pattern, Vec<Listed>), Error> {
    let folder = Folder::open(if root.is_empty() { "." } else { root }, access)?;
    let wanted = compile(pattern).map_err(|error| Error::file(pattern, error))?;
    let listed = blocking::wait(folder.list())?;
    Ok((folder, wanted, listed))
}

fn is_temporary(name: &str) -> bool {
    name.split('/').any(|segment| segment == "_temporary")
}

fn is_marker(name: &str) -> bool {
    let is_hidden =
        |segment: &str| segment.starts_with('.') || (segment.starts_with('_') && !segment.contains('='));
    name.split('/').any(is_hidden) || name.ends_with(".crc") || name.ends_with("_$folder$")
}

fn has_unfinished_name(name: &str, pattern: &str) -> bool {
    UNFINISHED.iter().any(|ending| name.ends_with(ending) && !pattern.ends_with(ending))
}

/// The files below `root` that `pattern` matches, or that lie in a folder that it matches.
fn parts(root: &str, pattern: &str, search: &mut Search<'_>) -> Result<Vec<InputFile>, Error> {
    let Search { reading, access, logs, commits } = search;
    let (folder, wanted, listed) = list(root, pattern, access)?;
    logs.note(&folder, listed.iter().map(|file| &*file.name));
    commits.note(&folder, listed.iter().map(|file| &*file.name));
    let found_in = if root.is_empty() { String::new() } else { format!("{}/", root.trim_end_matches('/')) };
    let (input, mut files) = (format!("{root}{pattern}"), Vec::new());
    let mut why_none = String::new();
    for Listed { name, size, .. } in listed {
        let segments: Vec<&str> = name.split('/').collect();
        if !covers(&wanted, &name) {
            continue;
        }
        let shown = format!("{found_in}{name}");
        if is_temporary(&name) {
            return Err(Error::file(shown, "the job that writes this folder has not finished"));
        }
        let (is_marker, is_in_log) = (is_marker(&name), logs.hold(&folder, &name));
        if !reading.ignore_table_log && (is_in_log || !is_marker) {
            logs.refuse(&input, &folder, &name)?;
        }
        if is_in_log || is_marker {
            continue;
        }
        if !reading.ignore_table_log
            && let Some(why) = commits.objection(&input, &folder, &name)?
        {
            why_none = format!("; {name} does not count, since {why}");
            continue;
        }
        if has_unfinished_name(&name, pattern) {
            return Err(Error::file(
                shown,
                "its name says that it is unfinished; delete it, or name the files with a pattern",
            ));
        }
        let constants =
            segments[..segments.len() - 1].iter().filter_map(|segment| constant(segment)).collect();
        let (stored, found_in) = (Some((folder.clone(), name)), Some(found_in.clone()));
        files.push(InputFile { stored, shown, size, found_in, constants, ..InputFile::default() });
    }
    if files.is_empty() {
        return Err(Error::file(input, format!("there are no input files{why_none}")));
    }
    Ok(files)
}

/// Of the folders in which inputs differ, so that a pattern that the shell has expanded gives what a quoted one does.
fn constants_between(input: &str, shared: usize, is_file: bool) -> Vec<Constant> {
    let folders = if is_file { input.rsplit_once('/').map_or("", |(folders, _)| folders) } else { input };
    let literal = folders.split('/').take_while(|segment| is_file || !segment.contains(['*', '?']));
    literal.skip(shared).filter_map(constant).collect()
}

/// How many segments all inputs start with.
fn shared_segments(inputs: &[String]) -> usize {
    let paths: Vec<_> = inputs.iter().filter(|input| *input != "-").collect();
    let in_common =
        |path: &&String| path.split('/').zip(paths[0].split('/')).take_while(|(a, b)| a == b).count();
    paths.iter().map(in_common).min().unwrap_or(0)
}

fn constant(folder: &str) -> Option<Constant> {
    let (name, value) = folder.split_once('=')?;
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some((decode(name), (value != HIVE_NULL).then(|| decode(value))))
}

/// Only `*`, `?` and a segment `**` are wild. With `globset`, a `?` would take one byte of a character.
fn compile(pattern: &str) -> Result<Pattern, PatternError> {
    let spell = |segment: &str| {
        let mut characters: Vec<_> = segment.chars().collect();
        characters.dedup_by(|next, last| segment != "**" && [*next, *last] == ['*'; 2]);
        String::from_iter(characters).replace('[', "[[]")
    };
    Pattern::new(&Vec::from_iter(pattern.split('/').filter(|it| !it.is_empty()).map(spell)).join("/"))
}

/// Whether it matches the path, or a folder on it.
fn covers(pattern: &Pattern, path: &str) -> bool {
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    let mut ends = path.match_indices('/').map(|(end, _)| end).chain([path.len()]);
    pattern.as_str().is_empty() || ends.any(|end| pattern.matches_with(&path[..end], options))
}
