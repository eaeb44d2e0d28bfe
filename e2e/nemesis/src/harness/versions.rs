//! Versions on disk, and the StoreVersions that name them.

use std::fs;
use std::path::Path;

use lockstep_builder::{Columns, Options, Reading, Types, build_files, build_records};

/// Builds a version in the folder `path`.
pub fn build(
    path: &Path,
    partitions: u32,
    records: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
) {
    build_on(None, path, partitions, records);
}

/// The same, with patches against the version in the folder `base`.
pub fn build_on(
    base: Option<&Path>,
    path: &Path,
    partitions: u32,
    records: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
) {
    let options = Options { allow_empty: true, ..options(base, partitions) };
    build_records(path.to_str().unwrap(), records, &options).unwrap();
}

fn options(base: Option<&Path>, partitions: u32) -> Options {
    let base = base.map(|base| base.display().to_string());
    Options { partitions: Some(partitions), base, ..Options::default() }
}

/// Builds typed rows from values that are JSON objects.
pub fn build_typed(
    path: &Path,
    partitions: u32,
    types: &[(&str, &str)],
    records: impl Iterator<Item = (String, String)>,
) {
    build_typed_on(None, path, partitions, types, records);
}

/// The same, with patches against the version in the folder `base`.
pub fn build_typed_on(
    base: Option<&Path>,
    path: &Path,
    partitions: u32,
    types: &[(&str, &str)],
    records: impl Iterator<Item = (String, String)>,
) {
    let input = tempfile::NamedTempFile::new().unwrap();
    let lines = records.map(|(key, object)| format!("{{\"key\":\"{key}\",{}\n", &object[1..]));
    fs::write(&input, lines.collect::<String>()).unwrap();
    let columns = Columns {
        key: vec!["key".into()],
        types: Types::new(types.iter().copied()).ok(),
        ..Columns::default()
    };
    let (reading, inputs) = (Reading { columns, ..Reading::default() }, [input.path().display().to_string()]);
    build_files(path.to_str().unwrap(), &inputs, &reading, &options(base, partitions)).unwrap();
}

/// Flips a bit in one data file of the version at `path`.
pub fn corrupt(path: &Path) {
    corrupt_file(path, "data");
}

/// Flips a bit in one file of the version at `path` that has this extension.
pub fn corrupt_file(path: &Path, extension: &str) {
    let files = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
    let file = files.filter(|path| path.extension().is_some_and(|ending| ending == extension)).min().unwrap();
    let mut bytes = fs::read(&file).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(file, bytes).unwrap();
}

/// One YAML document; several may be joined. `more` has further fields, such as `hold: true, retain: 2`.
pub fn store_version(store: &str, version: i64, url: &str, more: &str) -> String {
    store_version_of_tables(store, version, &[("", url, "")], more)
}

/// The same for tables, each with its name, its URL and further fields. A nameless one becomes `source`.
pub fn store_version_of_tables(
    store: &str,
    version: i64,
    tables: &[(&str, impl AsRef<str>, impl AsRef<str>)],
    more: &str,
) -> String {
    let fields = |url: &str, more: &str| match more {
        "" => format!("source: {{url: '{url}'}}"),
        more => format!("source: {{url: '{url}'}}, {more}"),
    };
    let data = match tables {
        [("", url, more)] => fields(url.as_ref(), more.as_ref()),
        tables => {
            let tables = tables
                .iter()
                .map(|(name, url, more)| format!("'{name}': {{{}}}", fields(url.as_ref(), more.as_ref())));
            format!("tables: {{{}}}", Vec::from_iter(tables).join(", "))
        }
    };
    format!(
        "---\n{{apiVersion: lockstep.dev/v1alpha1, kind: StoreVersion, metadata: {{name: {store}-{version}}},
  spec: {{cluster: main, store: {store}, version: {version}, {data}, {more}}}}}\n"
    )
}

/// Adds an annotation to what [`store_version`] gave.
pub fn annotated(manifest: &str, name: &str, value: &str) -> String {
    manifest.replacen("metadata: {", &format!("metadata: {{annotations: {{{name}: '{value}'}}, "), 1)
}

/// Replaces `NAME.yaml` in one step, so that `lockstep dev` sees all of it or none.
pub fn save_manifest(folder: &Path, name: &str, text: &str) {
    replace(&folder.join(format!("{name}.yaml")), text);
}

pub(super) fn replace(path: &Path, text: &str) {
    let draft = path.with_extension("draft");
    fs::write(&draft, text).unwrap();
    fs::rename(draft, path).unwrap();
}
