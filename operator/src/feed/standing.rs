//! Where a feed stands, as its status shows it. Pure.

use jiff::Timestamp;
use lockstep_rollout::Reason;

use super::task::is_barred;
use super::world::{RunState, World};
use crate::resources::{ConditionType, Failure, LastRun, Setback, StoreFeed, StoreFeedStatus, StoreVersion};
use crate::seen::Seen;
use crate::status::{Aside, Obstacle, Standing, State, conditions};

/// A pod that is evicted once is no reason for a GitOps tool to give up.
const MOST_LOST_RUNS: u32 = 2;
pub(super) const CANNOT_PRUNE: &str = "cannot prune: ";

/// `last` and the world's run are of the feed's present revision, and its version is as the feed wants it. Gives the
/// time from which the feed is stale.
pub(super) fn describe(
    status: &mut StoreFeedStatus,
    feed: &StoreFeed,
    last: Option<&LastRun>,
    world: World<'_>,
) -> Option<Timestamp> {
    status.version = world.record.served().next().map(|serving| serving.number);
    let served =
        status.builds.iter().find(|build| Some(build.version) == status.version).map(|it| &it.snapshot);
    (status.snapshot, status.snapshot_time) = served.map(|it| (it.to_string(), it.time)).unzip();

    let of_push = of_push(status, last, world);
    if let Some((refusal, latest)) =
        of_push.as_ref().filter(|it| it.state == State::Stalled).zip(status.builds.first())
        && status.last_failure.as_ref().is_none_or(|it| {
            it.run < latest.version || it.run == latest.version && it.cause.starts_with(CANNOT_PRUNE)
        })
    {
        let cause = format!("{}: {}", refusal.reason, refusal.message);
        status.last_failure = Some(Failure { time: world.now, run: latest.version, cause });
    }
    let standing = of_run(feed, last, world, of_push);

    let pushed = || Timestamp::from_millisecond(world.record.swaps().next()?.at_ms.try_into().ok()?).ok();
    let created = feed.metadata.creation_timestamp.as_ref().map(|time| time.0);
    let aged = status.snapshot_time.or_else(pushed).or(created).zip(feed.spec.max_age.as_ref());
    let stale_at = aged.and_then(|(since, most)| since.checked_add(most.length()).ok());
    let stale = aged.zip(stale_at).map(|((since, most), stale_at)| {
        let (is_true, most) = (world.now >= stale_at, String::from(most.clone()));
        let message = match status.version {
            Some(_) => format!("what serves is from {since:.0}, and maxAge is {most}"),
            None => format!("nothing has served since {since:.0}, and maxAge is {most}"),
        };
        Aside {
            kind: ConditionType::Stale,
            is_true,
            reason: if is_true { "TooOld" } else { "Fresh" },
            message,
        }
    });
    let seen = Seen { meta: feed.metadata.clone(), spec: Ok(()), status: status.clone() };
    (status.observed_generation, status.conditions) =
        (seen.generation(), conditions(&seen, &standing, stale));
    stale_at
}

fn of_run(feed: &StoreFeed, last: Option<&LastRun>, world: World<'_>, of_push: Option<Standing>) -> Standing {
    let building =
        || Standing::waiting(Obstacle::Building, "the first run with these settings has not ended".into());
    if feed.spec.suspend {
        return Standing::ready("Suspended", "no run starts until suspend is false".into());
    } else if let Some(RunState::Blocked(cause) | RunState::Leaving(Some(cause))) =
        world.run.map(|run| &run.state)
    {
        return Standing::stalled(Obstacle::JobBlocked, cause.clone());
    }
    let Some(last) = last else { return building() };
    match (last.setback.clone(), of_push) {
        (Some(Setback::Lost(cause)), _) if last.setbacks <= MOST_LOST_RUNS => {
            Standing::waiting(Obstacle::BuildFailed, cause)
        }
        (Some(Setback::Failed(cause) | Setback::Lost(cause)), _) => {
            Standing::stalled(Obstacle::BuildFailed, cause)
        }
        (Some(Setback::Unfinished(why, _)), Some(ready))
            if ready.state == State::Ready && last.snapshot.is_some() =>
        {
            Standing { message: format!("{}; {why}", ready.message), ..ready }
        }
        (Some(Setback::Unfinished(why, _)), of_push) if of_push.is_none() || last.snapshot.is_none() => {
            Standing::waiting(Obstacle::InputUnfinished, why)
        }
        (_, of_push) => of_push.unwrap_or_else(building),
    }
}

/// Of the feed's latest version, if it has built one.
fn of_push(status: &StoreFeedStatus, last: Option<&LastRun>, world: World<'_>) -> Option<Standing> {
    let barred = world.record.bars.iter().flat_map(|bars| &bars.barred).map(|bar| bar.version);
    let mut barred =
        barred.chain(status.builds.iter().filter(|it| is_barred(it, world.record)).map(|it| it.version));
    if let Some((version, snapshot)) = last.and_then(|last| last.repeats.zip(last.snapshot.as_ref()))
        && barred.any(|number| number == version)
    {
        let message =
            format!("snapshot {snapshot} has the data of version {version}, which a rollback has barred");
        return Some(Standing {
            state: State::Stalled,
            reason: format!("{:?}", Reason::RolledBack),
            message,
        });
    }
    let latest = status.builds.first()?;
    let about = format!("version {} of snapshot {}", latest.version, latest.snapshot);
    let conditions = world.version.and_then(StoreVersion::current_status).map(|status| &status.conditions);
    let Some((conditions, ready)) = conditions.and_then(|all| Some((all, all.get(ConditionType::Ready)?)))
    else {
        return Some(Standing::waiting(
            Obstacle::Building,
            format!("{about} is built, and is being applied"),
        ));
    };
    let state =
        match (conditions.holding(ConditionType::Stalled), conditions.holding(ConditionType::Reconciling)) {
            _ if conditions.is_stalled_for(Obstacle::StoreTaken) => {
                let remedy = "to take the store over, give the feed a name that contains the store's";
                return Some(Standing::stalled(
                    Obstacle::StoreTaken,
                    format!("the store had a StoreVersion when this feed came; {remedy}"),
                ));
            }
            (Some(_), _) => State::Stalled,
            (_, Some(_)) => State::Reconciling,
            _ if ready.reason == "Superseded" => {
                let remedy = "delete that object, or wait until the input changes";
                return Some(Standing::stalled(
                    Obstacle::FeedSuperseded,
                    format!("{}; {remedy}", ready.message),
                ));
            }
            _ => return Some(Standing::ready("Serving", format!("{about} serves"))),
        };
    // The feed writes the StoreVersion, so its user sets checks elsewhere.
    let cause = ready
        .message
        .replace(" checks.", " template.checks.")
        .replace(" in its StoreVersion", " in the StoreFeed");
    Some(Standing { state, reason: ready.reason.clone(), message: format!("{about}: {cause}") })
}
