//! `lockstep push`

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use clap::{Arg, Args, Command};
use lockstep_storage::Location;
use serde_json::{Map, json};

use super::Target;
use super::edit::Push;
use crate::data::blocking;
use crate::data::build::Recipe;
use crate::data::store_version::Naming;

#[derive(Args)]
#[command(mut_args = only_with_output)]
#[command(
    override_usage = "lockstep push [OPTIONS] --output <URL> <INPUT>...\n       lockstep push [OPTIONS] <BUILT FOLDER>"
)]
pub struct Arguments {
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
        "inputs" => argument,
        "output" => argument.required(false),
        id if recipe.get_arguments().any(|it| it.get_id() == id) => argument.requires("output"),
        _ => argument,
    }
}

pub async fn run(Arguments { timeout, recipe, naming, target }: Arguments) -> Result<()> {
    let url = match (&recipe.output, &*recipe.inputs) {
        (Some(url), _) | (None, [url]) => url.clone(),
        _ => bail!("give one built folder, or say with --output where these files are to be built"),
    };
    let location = Location::parse(&url)?;
    let named = naming.resolve(&location)?;
    let settings = Map::from_iter([("checks".into(), json!(named.checks))]);
    let no_digest = format!("sha256:{}", "0".repeat(64));
    let mut push =
        Push { store: named.store, url: url.clone(), digest: no_digest, version: named.version, settings };

    let is_built = recipe.output.is_none();
    if is_built {
        push.read_manifest()
            .await
            .map_err(|error| anyhow!("{error:#}; to build from files, give --output"))?;
    }
    let session = target.connect().await?;
    if !is_built {
        // A missing right or a wrong name should not cost a whole build.
        session.apply(&push, None, true).await?;
        let report = blocking(move || recipe.build(&url)).await?;
        (push.url, push.digest) = (report.url, report.manifest.digest().into());
    }
    let served =
        session.push(&push, None, Duration::from_secs(timeout.into()), |line| eprintln!("{line}")).await?;
    println!("store {} serves version {} in {}", push.store, served.spec.version, session.place());
    Ok(())
}
