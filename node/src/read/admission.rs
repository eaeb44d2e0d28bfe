//! Lets a request in: its token, its pin, and the table that it names.

use std::time::Duration;

use lockstep_format::{is_same_name, join_name, split_name};
use lockstep_rollout::{Pin, Table};
use tonic::Status;

use super::limits::check_channel;
use super::view::{Choice, View};
use super::{Query, Reader};
use crate::budget::Waits;
use crate::tokens::{Token, denied};

impl Reader {
    /// For requests that read no keys. Like [`Self::authorize`], it counts a failure for the reader.
    pub async fn admit(&self, query: &Query<'_>) -> Result<View, Status> {
        self.authorize(query.token, Some(query.store))?;
        let view = self.view_for(query, None, &mut Waits::default()).await;
        view.inspect_err(|status| self.note_failure(query.token, status))
    }

    /// The same for a whole version. Where the query names no table, a token for any of the version's will do.
    pub async fn admit_version(&self, query: &Query<'_>) -> Result<Choice, Status> {
        let (store, table) = split_name(query.store);
        let admit = async {
            match table.is_empty() {
                true => self.settings.authorize_in_part(query.token, store)?,
                false => self.settings.authorize(query.token, Some(query.store))?,
            }
            query.check()?;
            let choice = self.views.choose(store, query.pin, &mut Waits::default()).await?;
            if table.is_empty() && self.visible(query.token, &choice).next().is_none() {
                return Err(denied(store));
            }
            Ok(choice)
        };
        admit.await.inspect_err(|status| self.note_failure(query.token, status))
    }

    /// The table with this manifest, in any version that can be read.
    pub async fn view_of_manifest(
        &self,
        token: Option<Token>,
        name: &str,
        digest: &str,
    ) -> Result<View, Status> {
        let (store, table) = split_name(name);
        let follower = self.views.stores.follower(store);
        let is_it = |it: &&Table| it.digest == digest && (table.is_empty() || it.name == table);
        let found = follower.readable().find_map(|kept| {
            let own = kept.tables.iter().map(|placed| &placed.table).find(is_it)?;
            Some((join_name(store, &own.name), &*kept.version.digest))
        });
        let (name, digest) = found.unwrap_or((name.into(), digest));
        self.admit(&Query::new(token, &name, Pin::Digest(digest))).await
    }

    /// In the version of `earlier`, if the request has had a view of this store already.
    #[inline]
    pub(super) async fn view_for(
        &self,
        query: &Query<'_>,
        earlier: Option<View>,
        waits: &mut Waits,
    ) -> Result<View, Status> {
        query.check()?;
        let (store, table) = split_name(query.store);
        let choice = match earlier {
            Some(mut view) if is_same_name(&view.placed().table.name, table) => {
                view.choice.waited = Duration::ZERO;
                return Ok(view);
            }
            Some(view) => Choice { waited: Duration::ZERO, ..view.choice },
            None => self.views.choose(store, query.pin, waits).await?,
        };
        self.table_in(choice, query.token, table)
    }

    #[inline]
    pub(super) fn table_in(&self, choice: Choice, token: Option<Token>, table: &str) -> Result<View, Status> {
        match choice.readable().position_of(table) {
            Some(position) => Ok(choice.into_view(position, &self.views.shelf)),
            None => Err(self.no_such_table(&choice, token, table)),
        }
    }

    #[cold]
    fn no_such_table(&self, choice: &Choice, token: Option<Token>, table: &str) -> Status {
        let (store, kept) = (&choice.follower().instruction().store, choice.kept());
        let names: Vec<_> = self.visible(token, choice).map(|(_, table)| &table.name).collect();
        let why = match (kept.has_named_tables(), table.is_empty()) {
            (false, _) => format!("has no tables; read it as {store}"),
            (true, true) => format!("has the tables {names:?}; read one as {store}/TABLE"),
            (true, false) => format!("has no table {:?}; it has {names:?}", format!("{table:.80}")),
        };
        Status::not_found(format!("version {} of store {store} {why}", kept.version.number))
    }

    /// The version's tables that the token may read, each with its position.
    pub(super) fn visible<'a>(
        &'a self,
        token: Option<Token>,
        choice: &'a Choice,
    ) -> impl Iterator<Item = (usize, &'a Table)> {
        let readable = choice.readable();
        let tables = readable.kept.tables.iter().map(|placed| &placed.table).enumerate();
        tables
            .filter(move |&(at, _)| self.settings.authorize(token, Some(&readable.tables[at].0.name)).is_ok())
    }

    pub fn authorize(&self, token: Option<Token>, store: Option<&str>) -> Result<(), Status> {
        self.settings.authorize(token, store).inspect_err(|status| self.note_failure(token, status))
    }

    /// Counts, for the token's reader, a request that failed outside a read.
    pub fn note_failure(&self, token: Option<Token>, status: &Status) {
        let (caller, _) = self.settings.identify(token, None);
        self.settings.callers.or_nameless(&caller).counts.note_failure(status.code());
    }
}

impl Query<'_> {
    #[inline]
    fn check(&self) -> Result<(), Status> {
        if let Pin::Serving { channel, .. } = self.pin {
            check_channel(channel)?;
        }
        self.wanted.check()
    }
}
