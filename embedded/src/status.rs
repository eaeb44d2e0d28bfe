//! How current a copy is, and waiting until it is.

use std::time::Duration;

use lockstep_client::internal::Seen;
use lockstep_client::{Description, Error, ErrorKind, Origin};
use tokio::time::{Instant, sleep, timeout};

use crate::follower::Follower;
use crate::handle::{EmbeddedStore, Source};
use crate::state::{is_removal, seen_in};

/// How long a wait tries to reach the cluster before it makes do with the copy that is there.
const GIVE_UP_ON_CLUSTER: Duration = Duration::from_secs(3);
const WAIT_STEP: Duration = Duration::from_millis(10);

/// How current a copy is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CopyStatus {
    /// The version that is here.
    pub origin: Option<Origin>,
    /// Whether reads are answered from it now.
    pub is_local: bool,
    /// The version that the copy should have, when the cluster last answered: the one that serves, or that of its
    /// channel or pin.
    pub serving_version: Option<i64>,
    /// How long ago the version that is here was last seen to serve.
    pub staleness: Option<Duration>,
    /// What keeps the copy from catching up, or from getting the next version.
    pub trouble: Option<String>,
}

impl EmbeddedStore {
    pub fn status(&self) -> CopyStatus {
        let is_local = self.with_edition(|edition| {
            edition.is_some_and(|it| self.table.is_empty() || it.selection.covers(&self.table))
        });
        let (edition, serving_version, trouble) = match &self.source {
            Source::Fixed(edition) => (edition.clone(), None, None),
            Source::Following(follower, _) => {
                let state = follower.state.load();
                let unmet =
                    || follower.selection.unmet_by(state.news.as_ref()?).map(|error| error.to_string());
                let refusal = follower.refusal().map(|error| error.to_string());
                let trouble = refusal.or_else(|| state.trouble()).or_else(unmet);
                let heard = state.news.as_ref().map(|news| news.version);
                (state.edition.clone(), heard.or(state.contents.bulletin.serving_version), trouble)
            }
        };
        let (origin, staleness) = edition.map(|it| (it.origin.clone(), it.staleness())).unzip();
        CopyStatus { origin, is_local, serving_version, staleness, trouble }
    }

    /// Waits until the version that serves is here, or that of the handle's channel or pin. If the cluster is gone,
    /// the copy that is here will do. Fails at once if that version lacks a table that was named.
    pub async fn wait_until_local(&self, limit: Duration) -> Result<(), Error> {
        let (started, mut silence) = (Instant::now(), None);
        let Source::Following(follower, _) = &self.source else {
            let why = "a snapshot stays where it was taken; wait before taking it";
            return if self.status().is_local { Ok(()) } else { Err(Error::new(ErrorKind::Invalid, why)) };
        };
        if !self.table.is_empty() && !follower.selection.covers(&self.table) {
            let message = format!("the copy leaves out table {:.80?}; name it when you embed", self.table);
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let (mut goal, patience) = (None, GIVE_UP_ON_CLUSTER.min(limit));
        loop {
            if goal.is_none() {
                match self.remote().table("").timeout(patience).describe().await {
                    Ok(Description { origin, .. }) => {
                        // A copy of the cluster before stops answering at once.
                        self.note_seen(Seen { cluster: origin.cluster, epoch: 0 });
                        timeout(patience, check_tables(follower, &origin)).await.unwrap_or(Ok(()))?;
                        goal = Some(origin);
                    }
                    Err(error) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Invalid) => {
                        // A token is also refused if the version has none of its tables, and that says more.
                        let news = timeout(patience, follower.ask()).await.ok().and_then(Result::ok);
                        return Err(news
                            .and_then(|news| follower.selection.unmet_by(&news))
                            .unwrap_or(error));
                    }
                    Err(error) => silence = Some(error),
                }
            }
            let CopyStatus { origin, is_local, trouble, .. } = self.status();
            let is_there = match &goal {
                Some(goal) if follower.selection.course.is_pinned() => {
                    origin.is_some_and(|it| it.digest == goal.digest)
                }
                Some(goal) => origin.is_some_and(|origin| !seen_in(goal).is_after(seen_in(&origin))),
                None => silence.as_ref().is_some_and(|error| !is_removal(error)),
            };
            if let Some(refusal) = follower.refusal() {
                return Err(refusal);
            } else if is_local && is_there {
                return Ok(());
            } else if started.elapsed() >= limit {
                let cause = trouble.or(silence.map(|error| error.to_string()));
                let cause = cause.as_deref().unwrap_or("it is still being copied");
                let message = format!("the version that serves is not here after {limit:?}: {cause}");
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
            sleep(WAIT_STEP).await;
        }
    }
}

/// Fails if the token is not for all tables of the copy, or if this version lacks one of them.
async fn check_tables(follower: &Follower, origin: &Origin) -> Result<(), Error> {
    match follower.ask().await {
        Ok(news) if news.lineup.digest == origin.digest => {
            follower.selection.unmet_by(&news).map_or(Ok(()), Err)
        }
        Err(error) if error.kind() == ErrorKind::Denied => Err(error),
        _ => Ok(()),
    }
}
