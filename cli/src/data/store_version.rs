//! The StoreVersion that `build` prints, and that `push` applies.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use lockstep_operator::resources::{Checks, VersionSource};
use lockstep_storage::Location;
use serde_json::{Value, json};

use crate::names::{MAX_STORE_CHARS, check_store};

#[derive(clap::Args)]
#[command(next_help_heading = "The StoreVersion")]
pub struct Naming {
    /// The store's name [default: from the output, as `recs` in …/recs/42]
    #[arg(long)]
    pub store: Option<String>,

    /// The version's number [default: from the output, as 42 in …/recs/42; else the Unix time]
    #[arg(long, value_parser = clap::value_parser!(i64).range(0..))]
    pub version: Option<i64>,

    /// One of its checks, such as maxLostKeysPercent=5 or probeKeys=alice, or for one table of a push users.minRecords=9;
    /// repeat it for more
    #[arg(long, value_name = "NAME=VALUE")]
    pub check: Vec<String>,
}

pub struct Named {
    store: String,
    version: Option<i64>,
    checks: BTreeMap<String, Value>,
}

/// As 42 in …/recs/42 and in …/recs/v42.
pub fn number_in(output: &Location) -> Option<i64> {
    numbered(&output.split_last()?.1)?.parse().ok()
}

fn numbered(folder: &str) -> Option<&str> {
    Some(folder.strip_prefix('v').unwrap_or(folder))
        .filter(|it| it.starts_with(|first: char| first.is_ascii_digit()))
}

impl Naming {
    pub fn resolve(self, output: &Location) -> anyhow::Result<Named> {
        let (store, checks) = (self.store_of(output)?, parse_checks(&self.check)?);
        Ok(Named { store, version: self.version.or(number_in(output)), checks })
    }

    pub fn store_of(&self, output: &Location) -> anyhow::Result<String> {
        let (parent, folder) = output.split_last().unzip();
        let folder = folder.unwrap_or_default();
        let names_a_version = numbered(&folder).is_some();
        let above =
            parent.and_then(|parent| parent.split_last()).map(|(_, name)| name).filter(|_| names_a_version);
        let store = self.store.clone().unwrap_or_else(|| {
            let folder = above.as_ref().unwrap_or(&folder);
            let name = to_name(folder);
            if name != *folder {
                eprintln!("note: the store is named {name}, since {folder:?} is not a Kubernetes name; --store sets another");
            }
            name
        });
        check_store(&store).context("--store")?;
        Ok(store)
    }
}

/// Holds each to the resource's own schema.
pub fn parse_checks(flags: &[String]) -> anyhow::Result<BTreeMap<String, Value>> {
    let (schema, mut checks) = (Checks::schema(), BTreeMap::new());
    for flag in flags {
        let (name, text) = flag.split_once('=').unwrap_or((flag, ""));
        let Some(rules) = schema["properties"].get(name) else {
            let names: Vec<_> =
                schema["properties"].as_object().into_iter().flatten().map(|(name, _)| &**name).collect();
            bail!("--check: there is no check {name:?}; they are {}", names.join(", "));
        };
        if let Some(most) = rules["maxItems"].as_u64() {
            let keys = checks.entry(name.into()).or_insert(json!([])).as_array_mut().context("a list")?;
            keys.push(text.into());
            let longest = rules["items"]["maxLength"].as_u64().unwrap_or(u64::MAX);
            let fits = keys.len() as u64 <= most && text.chars().count() as u64 <= longest;
            ensure!(fits, "--check: {name} takes up to {most} keys of up to {longest} characters");
        } else if rules.get("minimum").is_some() {
            let most = rules["maximum"].as_u64().unwrap_or(i64::MAX as u64);
            let number = text.parse::<u64>().ok().filter(|&number| number <= most);
            let number =
                number.with_context(|| format!("--check: give {name}=N, a whole number up to {most}"))?;
            checks.insert(name.into(), number.into());
        } else {
            let Ok(flag) = text.parse::<bool>() else { bail!("--check: give {name}=true or {name}=false") };
            checks.insert(name.into(), flag.into());
        }
    }
    Ok(checks)
}

fn to_name(folder: &str) -> String {
    let folder = folder.to_ascii_lowercase();
    let words: Vec<_> =
        folder.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let name: String = words.join("-").chars().take(MAX_STORE_CHARS).collect();
    if name.is_empty() { "store".into() } else { name.trim_end_matches('-').into() }
}

impl Named {
    pub fn to_yaml(&self, cluster: &str, namespace: Option<&str>, source: &VersionSource) -> String {
        let (store, cluster, url) = (scalar(&self.store), scalar(cluster), scalar(&source.url));
        let line = |name, value: &Option<String>| {
            String::from_iter(value.iter().map(|it| format!("    {name}: {}\n", scalar(it))))
        };
        let (digest, snapshot) = (line("digest", &source.digest), line("snapshot", &source.snapshot));
        let version = self.version.unwrap_or(jiff::Timestamp::now().as_second());
        let namespace =
            namespace.map(|it| format!("  clusterNamespace: {}\n", scalar(it))).unwrap_or_default();
        let checks: String =
            self.checks.iter().map(|(name, value)| format!("    {name}: {value}\n")).collect();
        let heading = if checks.is_empty() { "" } else { "  checks:\n" };
        format!(
            "apiVersion: lockstep.dev/v1alpha1\nkind: StoreVersion\nmetadata:\n  name: {store}\nspec:\n  \
             cluster: {cluster}\n{namespace}  store: {store}\n  version: {version}\n  source:\n    url: {url}\n\
             {digest}{snapshot}{heading}{checks}"
        )
    }
}

/// kubectl reads YAML 1.1, where a bare `on` or `no` is a boolean. serde_yaml would leave those bare.
fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|first: char| first.is_ascii_lowercase())
        && !text.ends_with(':')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:%=@".contains(c))
        && !["y", "n", "yes", "no", "on", "off", "true", "false", "null"].contains(&text);
    if is_plain { text.to_owned() } else { serde_json::Value::from(text).to_string() }
}
