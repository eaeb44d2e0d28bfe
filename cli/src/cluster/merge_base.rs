//! The version that a push may merge its changes into. Any other would lose rows, or bring barred ones back.

use anyhow::{Context, Result, bail, ensure};
use lockstep_operator::resources::StoreVersion;
use lockstep_rollout::{Build, Phase};
use lockstep_storage::{Access, Folder, Location, redact};

use super::apply::Mark;
use super::pushed::Push;
use super::{Session, wish_of};

impl Session {
    /// Gives the base's URL, and what the push must still find. `given` is the user's choice.
    pub(super) async fn merge_base(
        &self,
        push: &Push,
        given: Option<String>,
        output: &str,
    ) -> Result<(String, Mark)> {
        let (store, seen) = (&push.store, self.version(&push.object_name()).await?);
        let own = self.version(store).await?;
        let (cluster, namespace) = self.home_for(store, own.as_ref()).await?;
        let (serving, on_channel) = match self.record_at((&cluster, namespace.as_deref()), store).await {
            Ok(mut record) => {
                record.note_bars(&Vec::from_iter(own.iter().map(wish_of)));
                let serving = record.served().next().map(Build::from);
                ensure!(
                    serving.iter().all(|serving| record.bar_on(serving).is_none()),
                    "a rollback of {store} is under way; merge once it has ended"
                );
                let on_channel = push.channel.as_ref().and_then(|name| record.plan.channels.get(name));
                (serving, on_channel.map(|kept| kept.version.digest.clone()))
            }
            // A pipeline may have rights to its StoreVersion alone.
            Err(_) if own.as_ref().is_some_and(is_serving) => {
                (own.as_ref().map(|it| Build::from(&wish_of(it))), None)
            }
            Err(error) => {
                return Err(error.context(format!("a merge must know which version of {store} serves")));
            }
        };
        let is_at = |url: &str, other: &str| Location::parse(url).ok() == Location::parse(other).ok();
        // A push that is run again finds its own version.
        let is_repeated = seen.iter().any(|it| is_at(&wish_of(it).url(), output));
        if let Some(coming) = seen.as_ref().filter(|it| is_under_way(it) && !is_repeated) {
            bail!(
                "version {} of {store} is on its way, and this merge would lack its changes; wait for it",
                coming.spec.version
            );
        }
        let base = given.or_else(|| Some(serving.as_ref()?.url.clone()));
        let base = base.with_context(|| {
            format!("store {store} serves nothing to merge into; push all of its rows first")
        })?;
        if let Some(Build { version, url, digest }) = serving.filter(|_| !is_repeated) {
            let found = Folder::open(&base, &Access::from_env())?.read_manifest().await.context("--base")?;
            ensure!(
                is_at(&base, &url) || digest.into_iter().chain(on_channel).any(|it| it == found.digest()),
                "{store} serves version {version} from {}, and a merge into another would undo that; leave out --base",
                redact(&url)
            );
        }
        Ok((base, Mark::of(seen.as_ref())))
    }
}

fn is_serving(version: &StoreVersion) -> bool {
    version.current_status().is_some_and(|status| status.phase == Some(Phase::Serving))
}

fn is_under_way(version: &StoreVersion) -> bool {
    version.is_under_way() && !is_serving(version)
}
