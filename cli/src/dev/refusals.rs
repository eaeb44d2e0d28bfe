//! Refusals that outlast a run. A run with no data has nothing to compare a version with, and would serve it as
//! the store's first.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::Result;
use lockstep_format::KeyHash;
use lockstep_rollout::{Cause, Outcome, Phase, Reason, State, Verdict, Wish};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::coordinator::Coordinator;
use super::folder::replace_file;

/// It has no message, and only a hash of the checks, since both may name keys.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Refused {
    version: i64,
    digest: String,
    checks: u64,
}

/// Those of one store, in a hidden file of the followed folder.
pub struct Refusals {
    path: PathBuf,
    all: Vec<Refused>,
    /// Those that this run cannot arrive at by itself.
    inherited: Vec<Refused>,
}

impl Refusals {
    pub fn open(followed: &Path, store: &str, inherits: bool) -> Self {
        let path = followed.join(format!(".{store}.refused"));
        let read = fs::read(&path).and_then(|bytes| Ok(serde_json::from_slice(&bytes)?));
        let all: Vec<Refused> = read.unwrap_or_else(|error| {
            if error.kind() != ErrorKind::NotFound {
                eprintln!("cannot read the refusals of earlier runs in {}: {error}", path.display());
            }
            Vec::new()
        });
        Self { path, inherited: if inherits { all.clone() } else { Vec::new() }, all }
    }

    /// A pass from which the versions that an earlier run refused are withheld.
    pub async fn pass(&mut self, coordinator: &mut Coordinator, wishes: &[Wish]) -> Result<Outcome> {
        let (mut open, mut withheld) = (Vec::new(), Vec::new());
        for (place, wish) in wishes.iter().enumerate() {
            match self.is_refused(coordinator, wish).await {
                true => withheld.push(place),
                false => open.push(wish.clone()),
            }
        }
        let mut outcome = coordinator.pass(&open).await?;
        self.note(&open, &outcome);
        withheld.into_iter().for_each(|place| outcome.verdicts.insert(place, self.verdict()));
        Ok(outcome)
    }

    async fn is_refused(&self, coordinator: &Coordinator, wish: &Wish) -> bool {
        let suspects = || {
            self.inherited.iter().filter(|it| it.version == wish.number && it.checks == hash_of_checks(wish))
        };
        if suspects().next().is_none() {
            return false;
        }
        // A folder that cannot be read now may be readable a moment later, in the pass.
        let digest = coordinator.digest_of(wish).await;
        digest.is_none_or(|digest| suspects().any(|it| it.digest == digest))
    }

    fn verdict(&self) -> Verdict {
        let message = format!(
            "an earlier run refused this version beside the one that served then; push a sound one, or to accept it, \
             set the check that the refusal named, or delete {} and start again",
            self.path.display()
        );
        let cause = Cause::new(Reason::CheckFailed, message);
        Verdict { phase: Phase::Failed, state: State::Stalled(cause), ..Verdict::default() }
    }

    fn note(&mut self, wishes: &[Wish], Outcome { verdicts, record, .. }: &Outcome) {
        let before = self.all.clone();
        for (wish, verdict) in wishes.iter().zip(verdicts) {
            let Some(digest) = verdict.version.as_ref().map(|version| version.digest.clone()) else {
                continue;
            };
            let refusal = Refused { version: wish.number, digest, checks: hash_of_checks(wish) };
            let has_failed =
                matches!(&verdict.state, State::Stalled(cause) if cause.reason == Reason::CheckFailed);
            if verdict.serving || verdict.is_on_channel {
                // A channel may have looser checks than those that refuse its promotion.
                let is_lifted = |it: &Refused| {
                    (it.version, &it.digest) == (refusal.version, &refusal.digest)
                        && (verdict.serving || it.checks == refusal.checks)
                };
                for refusals in [&mut self.all, &mut self.inherited] {
                    refusals.retain(|it| !is_lifted(it));
                }
            } else if has_failed && record.plan.serving.is_some() && !self.all.contains(&refusal) {
                self.all.push(refusal);
            }
        }
        if self.all != before
            && let Err(error) = self.save()
        {
            let path = self.path.display();
            eprintln!(
                "cannot write {path}: {error}; use --data, or the next run serves what this one refused"
            );
        }
    }

    fn save(&self) -> io::Result<()> {
        if self.all.is_empty() {
            return fs::remove_file(&self.path)
                .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) });
        }
        replace_file(&self.path, &serde_json::to_vec(&self.all)?)
    }
}

/// The files of earlier runs hold it, so that of a nameless table must stay as it is.
fn hash_of_checks(wish: &Wish) -> u64 {
    let by_table: BTreeMap<_, _> = wish.tables.iter().map(|table| (&*table.name, &table.checks)).collect();
    let checks =
        by_table.get("").map_or_else(|| json!([by_table, wish.may_remove_tables]), |only| json!(only));
    KeyHash::of(checks.to_string().as_bytes()).0
}
