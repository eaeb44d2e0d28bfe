//! The one way to push: apply a StoreVersion, and wait until this digest serves or will not.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use lockstep_operator::resources::{ConditionType, StoreVersion};
use lockstep_rollout::Phase;

use super::apply::{Applied, Mark};
use super::pushed::Push;
use super::{Refusal, Session, folders_of, listed, pause, wish_of};
use crate::kube::is_passing;

/// Who pushes again has often mended the cause of a stall, and the nodes have yet to try again.
const SECOND_CHANCE: Duration = Duration::from_secs(30);
/// An operator that runs has looked at an object long before this.
const OVERDUE: Duration = Duration::from_secs(15);
const UNSEEN: &str = "applied, and not looked at yet";
const CONFLICT: &str = "VersionConflict";
/// These are verdicts on the version itself. Any other stall ends when its cause goes.
const VERDICTS: [&str; 4] = ["CheckFailed", "RolledBack", "StoreTaken", CONFLICT];
/// A push to a channel may take a number in the same second, or out of this one's sight.
const MOST_CONFLICTS: usize = 5;

impl Session {
    /// `watch` is told of each change in the progress.
    pub(super) async fn push(
        &self,
        push: &Push,
        mark: Option<&Mark>,
        limit: Duration,
        mut watch: impl FnMut(&str),
    ) -> Result<StoreVersion> {
        self.refuse_barred_files(push).await?;
        let mut conflicts = Vec::new();
        let mut applied = self.apply(push, mark, &conflicts, false).await?;
        applied.warnings.iter().for_each(|warning| watch(warning));
        let (started, mut shown, audience) = (Instant::now(), String::new(), push.audience());
        loop {
            let Applied { number, has_free_number, is_repeated, .. } = applied;
            let progress =
                match self.version(&push.object_name()).await.map(|found| judge(push, number, found)) {
                    // A rollback makes no new generation, so the status may be from before it. If that stands, the bar
                    // was lifted on another object.
                    Ok(Standing::Done(version))
                        if bars(&version, push) && started.elapsed() < SECOND_CHANCE =>
                    {
                        "a rollback has barred it, and has not been looked at yet".into()
                    }
                    Ok(Standing::Done(version)) => {
                        let left = limit.saturating_sub(started.elapsed());
                        match version.current_status().and_then(|status| status.phase) {
                            Some(Phase::Serving) => self.close_promoted(push, &version, left, watch).await,
                            Some(Phase::OnChannel) => self.warn_if_unclosable(push, &version, watch).await,
                            _ => {}
                        }
                        return Ok(*version);
                    }
                    Ok(Standing::Waiting(progress)) if progress == UNSEEN && started.elapsed() > OVERDUE => {
                        format!("{UNSEEN}; check that the operator runs, and watches this namespace")
                    }
                    Ok(Standing::Waiting(progress)) => progress,
                    Ok(Standing::Stalled(stall))
                        if is_repeated && started.elapsed() < SECOND_CHANCE.min(limit / 2) =>
                    {
                        format!("stalled before with {}, and being tried again", stall.reason)
                    }
                    Ok(Standing::Refused(Refusal { reason, .. }, unchanged))
                        if reason == CONFLICT && has_free_number && conflicts.len() < MOST_CONFLICTS =>
                    {
                        conflicts.push(number);
                        applied = self.apply(push, Some(&unchanged), &conflicts, false).await?;
                        "its number means other data, so it takes another".into()
                    }
                    Ok(Standing::Stalled(refusal) | Standing::Refused(refusal, _)) => bail!(refusal),
                    Err(error) if is_passing(&error) => format!("{error:#}"),
                    Err(error) => return Err(error),
                };
            if started.elapsed() >= limit {
                let message = format!(
                    "version {number} of {audience} does not serve after {limit:?}, and may yet: {progress}"
                );
                bail!(Refusal { reason: "Timeout".into(), message });
            }
            if progress != shown {
                watch(&format!("{audience} version {number}: {progress}"));
                shown = progress;
            }
            pause(started).await;
        }
    }
}

enum Standing {
    Done(Box<StoreVersion>),
    Waiting(String),
    Stalled(Refusal),
    /// With the mark of the object that says so.
    Refused(Refusal, Mark),
}

pub(super) fn is_refused(version: &StoreVersion) -> bool {
    version
        .current_status()
        .is_some_and(|it| VERDICTS.iter().any(|reason| it.conditions.is_stalled_for(reason)))
}

fn bars(version: &StoreVersion, push: &Push) -> bool {
    let digest = push.digest();
    wish_of(version).bars.unwrap_or_default().barred.iter().any(|barred| barred.digest == digest)
}

fn judge(push: &Push, number: i64, found: Option<StoreVersion>) -> Standing {
    let refusal = |reason: &str, what: String| Refusal {
        reason: reason.into(),
        message: format!("version {number} of {} {what}", push.audience()),
    };
    let mark = Mark::of(found.as_ref());
    let refused = |reason: &str, what: String| Standing::Refused(refusal(reason, what), mark);
    let Some(version) = found else {
        return refused("Replaced", "was deleted before it was seen to serve; push again".into());
    };
    if !push.has_data_of(&version) {
        let other = format!("{}, from {},", version.spec.version, listed(&folders_of(&version)));
        return refused("Replaced", format!("was replaced by version {other} before it was seen to serve"));
    }
    let status = version.current_status();
    let Some((status, ready)) = status.and_then(|it| Some((it, it.conditions.get(ConditionType::Ready)?)))
    else {
        return Standing::Waiting(UNSEEN.into());
    };
    let cause = format!("{}: {}", ready.reason, ready.message);
    if is_refused(&version) {
        return refused(&ready.reason, format!("is refused: {cause}"));
    }
    if status.conditions.holding(ConditionType::Stalled).is_some() {
        return Standing::Stalled(refusal(
            &ready.reason,
            format!("is stalled, and serves if this is mended: {cause}"),
        ));
    }
    if status.conditions.holding(ConditionType::Ready).is_none() {
        let fetched = status.fetched_percent.map(|percent| format!("{percent}% fetched, "));
        let staged = status.staged.as_ref().map(|nodes| format!("{nodes} nodes staged, "));
        return Standing::Waiting([fetched, staged, Some(cause)].into_iter().flatten().collect());
    }
    let is_given = |name| push.settings.get(name).is_some_and(|value| !value.is_null() && value != false);
    match status.phase {
        Some(Phase::Serving) if version.spec.channel.is_some() => refused(
            &ready.reason,
            format!(
                "serves every reader, since the operator knows of no channels; delete StoreVersion {}, and upgrade \
                 the operator",
                push.object_name()
            ),
        ),
        Some(Phase::Serving) => Standing::Done(version.into()),
        Some(Phase::OnChannel) if version.spec.channel == push.channel => Standing::Done(version.into()),
        Some(Phase::Staged) if is_given("hold") || is_given("activateAfter") => {
            Standing::Done(version.into())
        }
        _ => refused(&ready.reason, format!("does not serve: {cause}")),
    }
}
