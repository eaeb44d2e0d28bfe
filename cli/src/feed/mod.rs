//! One run of a StoreFeed, in its Job or below `lockstep dev`: prune, look at the input, and build if it has changed.

mod finished;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, Command, FromArgMatches};
use jiff::Timestamp;
use lockstep_builder::{
    Error, Fingerprint, InUse, Report, Stored, Version, delete_version, list_input, plan_prune,
};
use lockstep_format::{Manifest, digest_of};
use lockstep_operator::resources::Snapshot;
use lockstep_operator::{Finding, Pruning, RunReport, Task, Unwanted};
use lockstep_storage::{Access, Location, redact};
use serde_json::json;

use self::finished::{LEAST_REST, State, is_intact, is_last, state_of};
use crate::data::blocking;
use crate::data::build::Recipe;
use crate::signals::until_stopped;

/// Two of them must fit a report, with their escapes.
const LONGEST_CAUSE_BYTES: usize = 800;

#[derive(Args)]
pub struct Arguments {
    task: String,

    #[arg(long)]
    report: PathBuf,

    #[arg(long, env = "LOCKSTEP_MEMORY_LIMIT")]
    memory_limit: Option<usize>,

    #[arg(long)]
    exit_with_stdin: bool,
}

pub async fn run(Arguments { task, report: path, memory_limit, exit_with_stdin }: Arguments) -> Result<()> {
    let task: Task = serde_json::from_str(&task).context("the task is not of this release")?;
    let work = blocking(move || {
        let pruning_failure = prune(&task.pruning).err().map(|error| briefly(&format!("{error:#}")));
        pruning_failure.iter().for_each(|cause| eprintln!("cannot prune: {cause}"));
        let finding = follow(task, memory_limit)
            .unwrap_or_else(|error| Finding::Failed(briefly(&format!("{error:#}"))));
        Ok(RunReport { finding, pruning_failure })
    });
    let Some(report) = until_stopped(exit_with_stdin, work).await? else {
        eprintln!("it was told to stop");
        // A build that is cut off leaves no version, so there is nothing to wait for.
        std::process::exit(2);
    };
    fs::write(&path, json!(report).to_string())
        .with_context(|| format!("cannot write {}", path.display()))?;
    match report.finding {
        Finding::Failed(cause) => bail!(cause),
        Finding::Unchanged => eprintln!("the input has not changed"),
        Finding::Unfinished(why, _) => eprintln!("{why}"),
        Finding::Repeated { snapshot, .. } => {
            eprintln!("snapshot {snapshot} has data that was pushed before")
        }
        Finding::Built { snapshot, .. } => eprintln!("that is snapshot {snapshot}"),
    }
    Ok(())
}

/// A message ends with its remedy, so the middle gives way.
fn briefly(cause: &str) -> String {
    let cause = cause.replace(char::is_control, " ");
    if cause.len() <= LONGEST_CAUSE_BYTES {
        return cause;
    }
    let half = LONGEST_CAUSE_BYTES / 2;
    format!(
        "{} … {}",
        &cause[..cause.floor_char_boundary(half)],
        &cause[cause.ceil_char_boundary(cause.len() - half)..]
    )
}

fn prune(Pruning { output, suffix, keep, in_use, proven }: &Pruning) -> Result<()> {
    let urls = in_use.iter().map(|url| Location::parse_absolute(url)).collect::<Result<_, _>>()?;
    let in_use = InUse { urls, proven: proven.iter().cloned().collect(), ..InUse::default() };
    // No other run of this feed is under way, so what is unfinished was left by one that was killed.
    let idle_since = i64::MAX;
    let planned = plan_prune((output, suffix), &Access::from_env(), (*keep).into(), &in_use, idle_since)?;
    Ok(planned.folders.iter().try_for_each(Stored::prune)?)
}

fn follow(mut task: Task, memory_limit: Option<usize>) -> Result<Finding> {
    let access = Access::from_env();
    if task.input.newest {
        return follow_files(&mut task, memory_limit, &access);
    }
    let recipe = recipe(&task, None, memory_limit)?;
    match recipe.snapshot(&access)? {
        Some(present) if is_last(&task, &present.fingerprint) => Ok(Finding::Unchanged),
        Some(_) => {
            let report = build(recipe, &task, &access)?;
            let snapshot = of_table(report.snapshot.clone().context("the input is no table any more")?)?;
            compare(&task, report, snapshot, &access)
        }
        // What is left of a table that is being deleted has the rows that were deleted from it.
        None if task.last.as_ref().is_some_and(|last| last.name.is_some()) => {
            bail!("{} was a table, and has lost its log", redact(&task.input.url))
        }
        None => follow_files(&mut task, memory_limit, &access),
    }
}

fn of_table(snapshot: lockstep_builder::Snapshot) -> Result<Snapshot> {
    let (name, time) = (Some(snapshot.name), Timestamp::from_millisecond(snapshot.unix_millis)?);
    Ok(Snapshot { name, fingerprint: snapshot.fingerprint, time, subfolder: None, marked: None })
}

fn follow_files(task: &mut Task, memory_limit: Option<usize>, access: &Access) -> Result<Finding> {
    let snapshot = match look(task, access)? {
        State::Finished(snapshot) if is_last(task, &snapshot.fingerprint) => return Ok(Finding::Unchanged),
        State::Finished(snapshot) => snapshot,
        State::Resting(sighting) => {
            let why = format!(
                "no new _SUCCESS says that the input is finished, so it must stay as it is until {:.0} (input.quietFor)",
                sighting.until
            );
            return Ok(Finding::Unfinished(why, Some(sighting)));
        }
        State::Unfinished(why) => return Ok(Finding::Unfinished(briefly(&why), None)),
        State::Empty => {
            let what = match (&task.floor, task.input.newest) {
                (Some(floor), _) => format!("no subfolder from {floor} on, which serves"),
                (None, true) => "no subfolder with files, and with a date or number in its name".into(),
                (None, false) => "no input files".into(),
            };
            // A writer empties its folder before it fills it, but at first a slip is more likely.
            let why = format!("{} has {what}", redact(&task.input.url));
            ensure!(task.last.is_some(), "{why}; check input.url");
            return Ok(Finding::Unfinished(briefly(&why), None));
        }
    };
    let built = build(recipe(task, snapshot.subfolder.as_deref(), memory_limit)?, task, access);
    // Files of two states may have been read, or some of one.
    if !is_intact(task, &list_input(&task.input.url, access)?, &snapshot) {
        built.iter().try_for_each(|report| delete_version(&task.folder, &report.manifest, access))?;
        return Ok(Finding::Unfinished("the input changed while it was read".into(), None));
    }
    let built = built.map_err(|error| match error.downcast_ref() {
        Some(Error::Duplicate { .. }) if !task.input.newest => {
            anyhow!(
                "{error} (spec.flags, spec.latestBy); if each subfolder is a whole export, set input.newest"
            )
        }
        _ => error,
    });
    compare(task, built?, snapshot, access)
}

fn build(mut recipe: Recipe, task: &Task, access: &Access) -> Result<Report> {
    // A base only saves work, so one that is gone stops nothing.
    if let Some(base) = task.base.as_ref().and_then(|url| Version::open(url, access).ok()) {
        recipe.offer_base(&base);
    }
    recipe.build(&task.folder)
}

/// Deletes the new version if it has the rows of an unwanted one.
fn compare(
    task: &Task,
    Report { manifest, fingerprint, .. }: Report,
    snapshot: Snapshot,
    access: &Access,
) -> Result<Finding> {
    let data = data_of(&manifest, fingerprint.context("the build gave no fingerprint")?);
    for unwanted in &task.unwanted {
        if has_data(unwanted, (&manifest, &data), access)? {
            delete_version(&task.folder, &manifest, access)?;
            return Ok(Finding::Repeated { snapshot, version: unwanted.version });
        }
    }
    Ok(Finding::Built { snapshot, data, digest: manifest.digest().into() })
}

/// A short rest is not worth another run.
fn look(task: &mut Task, access: &Access) -> Result<State> {
    let state =
        |task: &Task| anyhow::Ok(state_of(task, &list_input(&task.input.url, access)?, Timestamp::now()));
    match state(task)? {
        State::Resting(sighting) if Timestamp::now().duration_until(sighting.until) <= LEAST_REST => {
            std::thread::sleep(
                Timestamp::now().duration_until(sighting.until).try_into().unwrap_or_default(),
            );
            task.sighting = Some(sighting);
            state(task)
        }
        other => Ok(other),
    }
}

fn has_data(unwanted: &Unwanted, (manifest, data): (&Manifest, &str), access: &Access) -> Result<bool> {
    if let Some(known) = &unwanted.data {
        return Ok(known == data);
    }
    match Version::open(&unwanted.url, access) {
        Err(Error::Storage(lockstep_storage::Error::NotFound { .. })) => Ok(false),
        Ok(barred) if barred.manifest().records() != manifest.records() => Ok(false),
        // One that is damaged may have been barred for just that.
        Ok(barred) => Ok(barred.fingerprint().is_ok_and(|it| data_of(barred.manifest(), it) == data)),
        Err(error) => {
            Err(error).with_context(|| format!("cannot compare with the barred version {}", unwanted.version))
        }
    }
}

fn recipe(task: &Task, subfolder: Option<&str>, memory_limit: Option<usize>) -> Result<Recipe> {
    let input = match subfolder {
        Some(name) => Location::parse(&task.input.url)?.join(name)?.to_string(),
        None => task.input.table.as_ref().unwrap_or(&task.input.url).clone(),
    };
    let memory = memory_limit.map(|bytes| format!("--memory={}", bytes / 2));
    let own = [format!("--output={}", task.folder), input];
    let words = memory.into_iter().chain(own).chain(task.flags.iter().cloned());
    let command = Recipe::augment_args(Command::new("build").no_binary_name(true).args_override_self(true));
    let parsed = command.try_get_matches_from(words).and_then(|matches| Recipe::from_arg_matches(&matches));
    let mut recipe = parsed.map_err(|error| {
        let words = error.to_string();
        anyhow!(
            "the feed's flags, each written as --NAME=VALUE: {}",
            words.trim_start_matches("error: ").lines().next().unwrap_or_default()
        )
    })?;
    if let [_, stray, ..] = &*recipe.inputs {
        bail!("the feed's flags: {stray:?} is no flag; write each as --NAME=VALUE");
    }
    recipe.wants_fingerprint = true;
    Ok(recipe)
}

fn data_of(manifest: &Manifest, Fingerprint(records): Fingerprint) -> String {
    digest_of(json!([manifest.row(), records.to_string()]).to_string().as_bytes())
}
