//! `lockstep close-channel`, and the end of a channel whose version was promoted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use kube::ResourceExt;
use lockstep_operator::resources::StoreVersion;
use lockstep_rollout::Swap;
use serde::Deserialize;

use super::push::is_refused;
use super::pushed::{Push, object_of_channel};
use super::{Home, Session, Target, home_of_store, home_of_version, pause};
use crate::kube::{is_forbidden, is_passing};

/// A promotion has succeeded by then, and should not seem to hang.
const CLOSING_LIMIT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    request: Request,

    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args, Deserialize)]
pub(super) struct Request {
    /// The store
    store: String,

    /// The channel
    channel: String,

    /// How long to wait until its readers get the serving version; 0 for not at all
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    timeout: u32,
}

pub async fn run(Arguments { request, target }: Arguments) -> Result<()> {
    request.carry_out(&target.connect().await?, |line| println!("{line}")).await
}

impl Request {
    pub(super) async fn carry_out(self, session: &Session, mut tell: impl FnMut(&str)) -> Result<()> {
        let Self { store: name, channel, timeout } = self;
        let store = session.own_store(&name).await?;
        let (record, versions) = (store.spec.record()?, session.versions_of(&store).await?);
        let mut open: Vec<&str> = versions.iter().filter_map(|it| it.spec.channel.as_deref()).collect();
        open.extend(record.plan.channels.keys().map(String::as_str));
        open.sort_unstable();
        open.dedup();
        ensure!(
            open.contains(&&*channel),
            "store {name} has no channel {channel}; it has {}",
            if open.is_empty() { "none".into() } else { open.join(", ") }
        );
        for version in versions.iter().filter(|it| it.spec.channel.as_ref() == Some(&channel)) {
            session.delete(&version.name_any(), Some(&channel)).await?;
            tell(&format!("storeversion/{} deleted", version.name_any()));
        }
        if timeout > 0 {
            let limit = Duration::from_secs(timeout.into());
            session.wait_until_closed(home_of_store(&store), &name, &channel, limit).await?;
            tell(&format!("channel {channel} of {name} is closed, and its readers get the serving version"));
        }
        Ok(())
    }
}

impl Session {
    /// Closes the channels that a push made for the data that now serves. Their readers would otherwise miss every
    /// later push. The push has succeeded whatever comes of this.
    pub(super) async fn close_promoted(
        &self,
        push: &Push,
        pushed: &StoreVersion,
        limit: Duration,
        mut tell: impl FnMut(&str),
    ) {
        let (store, home) = (&push.store, home_of_version(pushed));
        let channels = self.channels_with_data_of(push, home).await.inspect_err(|error| {
            // Most who only push may read nothing else, and have no channel.
            if !is_forbidden(error) {
                tell(&format!("warning: cannot look for a channel that this push promotes: {error:#}"));
            }
        });
        for channel in channels.unwrap_or_default() {
            let closed = async {
                let name = object_of_channel(store, &channel);
                let found = self.version(&name).await?;
                let own = found.filter(|it| self.channel_of(it, push, home) == Some(&channel));
                let stays = format!("warning: channel {channel} of {store} stays open");
                let Some(own) = own else { return Ok(format!("{stays}; see `lockstep close-channel`")) };
                if !push.has_data_of(&own) && !is_refused(&own) {
                    return Ok(format!(
                        "{stays}, since version {} is on its way there; until that arrives its readers get no later \
                         push, unless you run `lockstep close-channel {store} {channel}`",
                        own.spec.version
                    ));
                }
                self.delete(&name, Some(&channel)).await?;
                self.wait_until_closed(home, store, &channel, limit.min(CLOSING_LIMIT)).await?;
                anyhow::Ok(format!("channel {channel} of {store} is closed, since its version serves"))
            };
            let warning =
                |error| format!("warning: channel {channel} of {store} may still be open: {error:#}");
            tell(&closed.await.unwrap_or_else(warning));
        }
    }

    /// A promotion that can see no channel cannot warn of one, so the push to the channel does.
    pub(super) async fn warn_if_unclosable(
        &self,
        push: &Push,
        pushed: &StoreVersion,
        mut tell: impl FnMut(&str),
    ) {
        if self.channels_with_data_of(push, home_of_version(pushed)).await.is_err_and(|it| is_forbidden(&it))
        {
            tell(&format!(
                "warning: without the right to read Stores, a promotion leaves this channel on this version; delete \
                 StoreVersion {} after it",
                push.object_name()
            ));
        }
    }

    /// Those whose readers have the data, or whose object names it. Either right, to read the Store or to list
    /// StoreVersions, shows some.
    async fn channels_with_data_of(&self, push: &Push, home: Home<'_>) -> Result<BTreeSet<String>> {
        let (record, versions) = tokio::join!(self.record_at(home, &push.store), self.versions());
        let (mut live, versions) = match (record, versions) {
            (Ok(record), Err(error)) if is_forbidden(&error) => (record.plan.channels, Vec::new()),
            (Err(error), Ok(versions)) if is_forbidden(&error) => (BTreeMap::new(), versions),
            (record, versions) => (record?.plan.channels, versions?),
        };
        let digest = push.digest();
        live.retain(|_, kept| Some(&kept.version.digest) == digest.as_ref());
        let wished = versions.iter().filter(|it| push.has_data_of(it));
        Ok(wished.filter_map(|it| self.channel_of(it, push, home)).cloned().chain(live.into_keys()).collect())
    }

    /// `None` unless the object is of the push's store.
    fn channel_of<'a>(&self, version: &'a StoreVersion, push: &Push, home: Home<'_>) -> Option<&'a String> {
        let is_ours = version.store() == push.store && self.is_same(home_of_version(version), home);
        version.spec.channel.as_ref().filter(|_| is_ours)
    }

    async fn wait_until_closed(
        &self,
        home: Home<'_>,
        store: &str,
        channel: &str,
        limit: Duration,
    ) -> Result<()> {
        let started = Instant::now();
        loop {
            match self.record_at(home, store).await {
                Ok(it) if !it.plan.channels.contains_key(channel) && it.swap() != Some(Swap::Pending) => {
                    return Ok(());
                }
                Err(error) if !is_passing(&error) => return Err(error),
                _ if started.elapsed() >= limit => bail!(
                    "channel {channel} of {store} is not closed after {limit:.0?}; the operator must run, and nothing \
                     may apply its StoreVersion again"
                ),
                _ => pause(started).await,
            }
        }
    }
}
