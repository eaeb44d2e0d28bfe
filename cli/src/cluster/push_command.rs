//! `lockstep push`

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, Args, Command};
use lockstep_operator::resources::{VersionSource, check_table_name};
use lockstep_storage::Location;
use serde_json::{Map, Value, json};

use super::Refusal;
use super::Target;
use super::pushed::Push;
use crate::data::blocking;
use crate::data::build::{Recipe, source_of};
use crate::data::store_version::{Naming, parse_checks};

#[derive(Args)]
#[command(mut_args = only_with_output)]
#[command(
    override_usage = "lockstep push [OPTIONS] --output <URL> <INPUT>...\n       lockstep push [OPTIONS] <BUILT FOLDER>\n       \
                      lockstep push [OPTIONS] --store <STORE> --table <NAME=URL>..."
)]
pub struct Arguments {
    /// A table of the version, and its built folder; repeat it for every table, also those that have not changed
    #[arg(long, value_name = "NAME=URL", requires = "store", conflicts_with_all = ["inputs", "output"])]
    table: Vec<String>,

    /// Serve only the readers who ask for this channel; the same push without it promotes the version
    #[arg(long, value_name = "NAME")]
    channel: Option<String>,

    /// How long to wait until the version serves
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,

    #[command(flatten)]
    recipe: Recipe,

    #[command(flatten)]
    naming: Naming,

    #[command(flatten)]
    target: Target,
}

/// A built folder needs no `--output`, and a build's other flags would do nothing to it.
fn only_with_output(argument: Arg) -> Arg {
    let recipe = Recipe::augment_args(Command::new("build"));
    match argument.get_id().as_str() {
        "inputs" => argument.required_unless_present("table"),
        "output" => argument.required(false),
        id if recipe.get_arguments().any(|it| it.get_id() == id) => {
            argument.requires("output").conflicts_with("table")
        }
        _ => argument,
    }
}

pub async fn run(Arguments { table, channel, timeout, mut recipe, naming, target }: Arguments) -> Result<()> {
    let folders = match (&recipe.output, &*recipe.inputs) {
        (None, []) => parse_tables(&table)?,
        (Some(url), _) | (None, [url]) => BTreeMap::from([("", &**url)]),
        _ => bail!("give one built folder, or say with --output where these files are to be built"),
    };
    let store = match folders.get("") {
        Some(url) => naming.store_of(&Location::parse(url)?)?,
        None => naming.store.clone().context("give --store")?,
    };
    let source = |(table, url): (&str, &str)| {
        (table.into(), VersionSource { url: url.into(), ..VersionSource::default() })
    };
    let (tables, settings) = (folders.into_iter().map(source).collect(), settings(&naming.check)?);
    let mut push = Push { store, tables, channel, version: naming.version, settings };
    push.check_names()?;

    if recipe.output.is_none() {
        let advice = if table.is_empty() {
            "to build from files, give --output"
        } else {
            "`lockstep build` makes one"
        };
        push.read_manifests().await.map_err(|error| anyhow!("{error:#}; {advice}"))?;
    }
    let session = target.connect().await?;
    let mut mark = None;
    if let Some(url) = recipe.output.clone() {
        if let Some(base) = recipe.merge_base() {
            let (chosen, found) = session.merge_base(&push, base.take(), &url).await?;
            (*base, mark) = (Some(chosen), Some(found));
        }
        // A missing right or a wrong name should not cost a whole build.
        let no_digest = format!("sha256:{}", "0".repeat(64));
        push.tables.insert(
            String::new(),
            VersionSource { url: url.clone(), digest: Some(no_digest), snapshot: None },
        );
        session.apply(&push, None, &[], true).await?;
        push.tables.insert(String::new(), source_of(blocking(move || recipe.build(&url)).await?));
    }
    let served = session
        .push(&push, mark.as_ref(), Duration::from_secs(timeout.into()), |line| eprintln!("{line}"))
        .await
        .map_err(|error| match error.downcast_ref::<Refusal>() {
            Some(Refusal { reason, message }) if reason == "CheckFailed" && message.contains("checks.") => {
                anyhow!("{message}; --check NAME=VALUE sets that for one push")
            }
            _ => error,
        })?;
    let channel = push.channel.map(|name| format!("channel {name} of ")).unwrap_or_default();
    println!("{channel}store {} serves version {} in {}", push.store, served.spec.version, session.place());
    Ok(())
}

fn parse_tables(flags: &[String]) -> Result<BTreeMap<&str, &str>> {
    let mut folders = BTreeMap::new();
    for flag in flags {
        let pair = flag.split_once('=').filter(|(name, url)| !name.contains('/') && !url.is_empty());
        let (name, url) = pair.context("--table takes NAME=URL, such as users=s3://datasets/users/42")?;
        check_table_name(name).map_err(|why| anyhow!("--table: {why}"))?;
        ensure!(folders.insert(name, url).is_none(), "--table {name} is given twice; give each table once");
    }
    Ok(folders)
}

/// `users.minRecords=5` is a check of the table `users`.
fn settings(checks: &[String]) -> Result<Map<String, Value>> {
    let mut by_table = BTreeMap::<_, Vec<String>>::new();
    for flag in checks {
        let of_table = flag.split_once('.').filter(|(table, _)| !table.contains('='));
        let (table, check) = of_table.map_or((None, &**flag), |(table, check)| (Some(table), check));
        by_table.entry(table).or_default().push(check.into());
    }
    let mut settings = Map::new();
    for (table, flags) in by_table {
        let checks = json!(parse_checks(&flags)?);
        match table {
            Some(table) => settings.entry("tables").or_insert(Value::Null)[table]["checks"] = checks,
            None => drop(settings.insert("checks".into(), checks)),
        }
    }
    Ok(settings)
}
