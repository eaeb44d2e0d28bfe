//! `lockstep build`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use indicatif::{HumanBytes, HumanCount};
use lockstep_builder::{
    Catalog, Columns, Deletes, Duplicates, Format, Nulls, Options, Quotes, Reading, Report, Rows, Snapshot,
    Tally, Types, Version, advice_on_types, build, parse_memory, snapshot_of,
};
use lockstep_format::default_partition_count;
use lockstep_operator::resources::VersionSource;
use lockstep_storage::{Access, Location};

use super::progress;
use super::store_version::Naming;
use crate::names::check_cluster;

const FORMATS: [(&str, Format); 8] = [
    ("csv", Format::Csv),
    ("tsv", Format::Tsv),
    ("jsonl", Format::Json),
    ("json", Format::Json),
    ("parquet", Format::Parquet),
    ("avro", Format::Avro),
    ("arrow", Format::Arrow),
    ("voldemort", Format::Voldemort),
];
const QUOTES: [(&str, Quotes); 3] =
    [("double", Quotes::Double), ("backslash", Quotes::Backslash), ("none", Quotes::None)];
const NULLS: [(&str, Nulls); 2] = [("skip", Nulls::Skip), ("keep", Nulls::Keep)];
const DUPLICATES: [(&str, Duplicates); 3] =
    [("fail", Duplicates::Fail), ("first", Duplicates::First), ("last", Duplicates::Last)];

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    recipe: Recipe,

    #[command(flatten)]
    naming: Naming,

    /// The StoreCluster
    #[arg(long, default_value = "main")]
    cluster: String,

    /// The StoreCluster's namespace, for a tenant
    #[arg(long, value_name = "NAMESPACE")]
    cluster_namespace: Option<String>,
}

/// What to build, and where.
#[derive(clap::Args)]
pub struct Recipe {
    /// Files, folders, patterns, or Delta or Iceberg tables, local or in object storage; - is standard input
    #[arg(required_unless_present = "deletes", value_name = "INPUT")]
    pub inputs: Vec<String>,

    /// The key's column, by name or by position from 1; several are joined with ':'
    #[arg(short, long, value_name = "COLUMN")]
    key: Vec<String>,

    /// One column is stored as it is; several make a JSON object [default: all others, as an object]
    #[arg(long, value_name = "COLUMN")]
    value: Vec<String>,

    /// Keep a key such as 5.0 as it is spelled, and take empty cells, NaN, lists and objects for keys
    #[arg(long)]
    literal_keys: bool,

    /// Store a key that is text such as 5.0 as 5
    #[arg(long, conflicts_with = "literal_keys")]
    integer_keys: bool,

    /// Where the one --value is null: leave the key out, or store the word null
    #[arg(long, value_parser = one_of(&NULLS))]
    nulls: Option<Nulls>,

    /// Store the values as typed rows, which readers can also get as Arrow
    #[arg(long)]
    typed: bool,

    /// A column's type, such as float32 or 'list<float32, 384>'; '*' names all others. Implies --typed
    #[arg(long = "type", value_name = "COLUMN=TYPE", value_parser = parse_type)]
    types: Vec<(String, String)>,

    /// A new folder: a path, or an s3://, gs://, az:// or hdfs:// URL
    #[arg(short, long, value_name = "URL", required = true)]
    pub output: Option<String>,

    /// Which row to keep of several with one key
    #[arg(long, default_value = "fail", value_parser = one_of(&DUPLICATES))]
    duplicates: Duplicates,

    /// Of several rows with one key, keep that with the greatest number or time in this column
    #[arg(long, value_name = "COLUMN")]
    latest_by: Option<String>,

    #[command(flatten)]
    input: Input,

    #[command(flatten)]
    writing: Writing,

    #[arg(skip)]
    pub wants_fingerprint: bool,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Reading")]
struct Input {
    /// [default: detected]
    #[arg(long, value_parser = one_of(&FORMATS))]
    format: Option<Format>,

    /// For text that is neither UTF-8 nor UTF-16, such as windows-1252 or shift_jis
    #[arg(long)]
    encoding: Option<String>,

    /// One character, or `tab` [default: detected]
    #[arg(long, value_parser = parse_delimiter)]
    delimiter: Option<u8>,

    /// How a quote is written within a quoted cell; Spark writes `backslash` [default: double]
    #[arg(long, value_parser = one_of(&QUOTES))]
    quotes: Option<Quotes>,

    /// Nothing is quoted, \n and the like are escapes, and \N is null, as in Postgres's COPY
    #[arg(long, conflicts_with = "quotes")]
    escapes: bool,

    /// Backslashes are only characters, even where they look like those escapes
    #[arg(long, conflicts_with = "escapes")]
    no_escapes: bool,

    /// A cell of this text, without quotes, is null: NA for R, or '\N' among quoted cells
    #[arg(long, value_name = "TEXT")]
    null_text: Option<String>,

    /// The first row names the columns [default: when a column is given by name]
    #[arg(long, conflicts_with = "no_header")]
    header: bool,

    /// The first row is data
    #[arg(long)]
    no_header: bool,

    /// Pass over this many lines at the top of each CSV or TSV file
    #[arg(long, value_name = "N", default_value_t = 0)]
    skip_lines: u64,

    /// Skip and report up to this many bad rows instead of failing
    #[arg(long, value_name = "N", default_value_t = 0)]
    max_bad_rows: u64,

    /// Of a table: Delta's version, or Iceberg's snapshot id, branch or tag [default: the latest]
    #[arg(long, value_name = "NAME", allow_negative_numbers = true)]
    snapshot: Option<String>,

    /// An Iceberg REST catalog; the input is then a table's name, such as sales.features
    #[arg(long, value_name = "URL", conflicts_with = "ignore_table_log")]
    catalog: Option<String>,

    /// For a catalog that has several
    #[arg(long, value_name = "NAME", requires = "catalog")]
    warehouse: Option<String>,

    /// Read every file of a Delta, Iceberg or Hudi table or a Spark stream, deleted rows included
    #[arg(long)]
    ignore_table_log: bool,

    /// Decode a Voldemort store's keys and values with the serializers in this file
    #[arg(long, value_name = "FILE")]
    stores_xml: Option<PathBuf>,

    /// The store in stores.xml [default: the only one, or the one named like the folder]
    #[arg(long, value_name = "NAME", requires = "stores_xml")]
    voldemort_store: Option<String>,

    /// Import one Voldemort server's folder, though it may hold only a share of the store
    #[arg(long)]
    one_server: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Writing")]
struct Writing {
    /// Build a version even if the input has no rows
    #[arg(long)]
    allow_empty: bool,

    /// Compress each value, with a dictionary of what many values share
    #[arg(long, value_name = "CODEC", value_parser = ["zstd"])]
    compress: Option<String>,

    /// Also write patches against this earlier version, whose partition count and compression carry over; of a Delta
    /// table, read only what changed since
    #[arg(long, value_name = "URL")]
    base: Option<String>,

    /// The inputs have only new and changed rows; take all others from --base, or in a push from the version that serves
    #[arg(long)]
    merge: bool,

    /// In a merge, remove the keys of these rows, which need only the --key columns; repeat the flag for each input
    #[arg(long, value_name = "INPUT", requires = "merge")]
    deletes: Vec<String>,

    /// 1 to 4096 [default: from the data's size, at least 16]
    #[arg(long, value_name = "N")]
    partitions: Option<u32>,

    /// The values' media type [default: from the values]
    #[arg(long, value_name = "TYPE", value_parser = parse_content_type)]
    content_type: Option<String>,

    /// Memory to sort in; what does not fit goes to temporary files
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = parse_memory)]
    memory: usize,

    /// [default: all cores]
    #[arg(long, value_name = "N")]
    threads: Option<std::num::NonZeroUsize>,

    /// Needs about 1.3 times the size of the keys and values [default: $TMPDIR, or /tmp]
    #[arg(long, value_name = "FOLDER")]
    temp_dir: Option<PathBuf>,
}

fn one_of<T: Copy + Send + Sync>(choices: &'static [(&'static str, T)]) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|(name, _)| *name)).try_map(|chosen| {
        choices.iter().find(|(name, _)| *name == chosen).map(|(_, value)| *value).ok_or("it is not a choice")
    })
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [delimiter] if !b"\"\r\n".contains(delimiter) => Ok(*delimiter),
        _ => Err("give one ASCII character, or the word tab"),
    }
}

fn parse_content_type(text: &str) -> Result<String, &'static str> {
    let is_valid =
        text.contains('/') && text.len() <= 255 && text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    if is_valid { Ok(text.into()) } else { Err("give a media type, such as application/x-protobuf") }
}

fn parse_type(text: &str) -> Result<(String, String), String> {
    let (name, kind) = text.split_once('=').ok_or("write NAME=TYPE, such as price=float32")?;
    Types::new([(name, kind)]).map(|_| (name.into(), kind.into()))
}

pub fn run(Arguments { recipe, naming, cluster, cluster_namespace }: Arguments) -> anyhow::Result<()> {
    let output = recipe.output.clone().context("give --output")?;
    // Before the build, so that Kubernetes does not refuse the result after it.
    let named = naming.resolve(&Location::parse(&output)?)?;
    check_cluster(&cluster).context("--cluster")?;
    let yaml = named.to_yaml(&cluster, cluster_namespace.as_deref(), &source_of(recipe.build(&output)?));
    Ok(io::stdout().write_all(yaml.as_bytes())?)
}

pub fn source_of(Report { url, manifest, snapshot, .. }: Report) -> VersionSource {
    VersionSource { url, digest: Some(manifest.digest().into()), snapshot: snapshot.map(|it| it.name) }
}

impl Recipe {
    /// `None` unless it is a merge.
    pub fn merge_base(&mut self) -> Option<&mut Option<String>> {
        self.writing.merge.then_some(&mut self.writing.base)
    }

    /// Takes it unless its partition count or its compression, which would carry over, is not what is wanted now.
    pub fn offer_base(&mut self, base: &Version) {
        let (manifest, writing) = (base.manifest(), &mut self.writing);
        let (count, usual) =
            (manifest.partition_count(), default_partition_count(manifest.records(), manifest.bytes()));
        let has_count = writing.partitions.map_or(count * 2 >= usual, |wanted| wanted == count);
        if has_count && manifest.compression().is_some() == writing.compress.is_some() {
            writing.base = Some(base.url());
        }
    }

    /// The snapshot that it would read now, if its one input is a table.
    pub fn snapshot(&self, access: &Access) -> anyhow::Result<Option<Snapshot>> {
        let [input] = &*self.inputs else { return Ok(None) };
        Ok(snapshot_of(input, &self.input.clone().into_reading(Columns::default()), access)?)
    }

    pub fn build(self, output: &str) -> anyhow::Result<Report> {
        lockstep_node::return_large_buffers();
        let Self { key, value, literal_keys, integer_keys, nulls, typed, types, latest_by, .. } = self;
        let stated =
            Types::new(types.iter().map(|(name, kind)| (&**name, &**kind))).map_err(anyhow::Error::msg)?;
        let types = (typed || !types.is_empty()).then_some(stated);
        let columns =
            Columns { key, value, literal_keys, integer_keys, nulls, types, latest_by, are_deletes: false };
        let reading = self.input.into_reading(columns);
        let deletes = Some(self.writing.deletes.clone()).filter(|inputs| !inputs.is_empty());
        let deletes = deletes.map(|inputs| Deletes::Rows(Rows::Files(inputs)));
        let options =
            Options { fingerprint: self.wants_fingerprint, ..self.writing.into_options(self.duplicates) };
        let started = Instant::now();
        let build = || build(output, Rows::Files(self.inputs), deletes, &reading, &options);
        let report = progress::show_during(&options.progress, build)?;
        summarize(&report, started.elapsed());
        Ok(report)
    }
}

impl Input {
    fn into_reading(self, columns: Columns) -> Reading {
        Reading {
            columns,
            format: self.format,
            encoding: self.encoding,
            delimiter: self.delimiter,
            quotes: self.quotes.or(self.escapes.then_some(Quotes::Escapes)),
            no_escapes: self.no_escapes,
            null_text: self.null_text,
            header: (self.header || self.no_header).then_some(self.header),
            skip_lines: self.skip_lines,
            max_bad_rows: self.max_bad_rows,
            snapshot: self.snapshot,
            catalog: self.catalog.map(|url| Catalog { url, warehouse: self.warehouse }),
            ignore_table_log: self.ignore_table_log,
            stores_xml: self.stores_xml,
            voldemort_store: self.voldemort_store,
            one_server: self.one_server,
        }
    }
}

impl Writing {
    fn into_options(self, duplicates: Duplicates) -> Options {
        let defaults = Options::default();
        Options {
            partitions: self.partitions,
            compress: self.compress.is_some(),
            base: self.base,
            merge: self.merge,
            duplicates,
            allow_empty: self.allow_empty,
            content_type: self.content_type,
            memory_bytes: self.memory,
            threads: self.threads.map_or(defaults.threads, usize::from),
            temp_dir: self.temp_dir.unwrap_or(defaults.temp_dir),
            ..defaults
        }
    }
}

fn summarize(report: &Report, elapsed: Duration) {
    let manifest = &report.manifest;
    let notes = report.notes.iter().map(String::as_str).chain(advice_on_types(manifest));
    notes.for_each(|note| eprintln!("note: {note}"));
    let (records, bytes) = (super::count_records(manifest.records()), HumanBytes(manifest.bytes()));
    let origin = report.snapshot.as_ref().map(|it| format!(" from snapshot {}", it.name)).unwrap_or_default();
    report.extent.iter().for_each(|extent| eprintln!("{extent}"));
    eprintln!("built {}{origin}: {records}, {bytes}, in {elapsed:.1?}", report.url);
    let Tally { added, replaced, removed, absent, outdated, outdated_deletes, .. } =
        report.tally.unwrap_or_default();
    if report.tally.is_some() {
        let [added, replaced, removed] = [added, replaced, removed].map(HumanCount);
        eprintln!("merged: {added} added, {replaced} replaced, {removed} removed");
    }
    for (count, what) in [
        (report.bad_rows, "bad rows skipped"),
        (report.duplicates_dropped, "duplicates dropped"),
        (outdated + outdated_deletes, "changes older than the base's row, and left out"),
        (absent, "keys to delete that the base does not have"),
    ] {
        if count > 0 {
            eprintln!("{what}: {}", HumanCount(count));
        }
    }
    if let Some(bytes) = super::inspect::patched_bytes(manifest) {
        eprintln!("nodes that have the base fetch {}", HumanBytes(bytes));
    }
}
