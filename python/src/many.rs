//! One call's reads through many handles: those of the cluster together, and the others where they are.

use std::sync::Arc;

use futures::TryFutureExt;
use futures::future::{try_join, try_join_all};
use lockstep_client::{Batch, Client, Error, ErrorKind, Origin, PackedRows};
use lockstep_proto::Keys;

use crate::handle::Place::Remote;
use crate::handle::{Handle, anywhere};

/// Each but the first needs another swap to fail.
const ATTEMPTS: usize = 8;

pub type Read = (Arc<Handle>, Keys);

/// What a read gives.
pub trait Answer: Sized + Send + 'static {
    fn origin(&self) -> &Origin;

    fn read(handle: &Handle, keys: &Keys) -> impl Future<Output = Result<Self, Error>> + Send;

    fn read_together(
        client: &Client,
        reads: &[(&lockstep_client::Store, &Keys)],
    ) -> impl Future<Output = Result<Vec<Self>, Error>> + Send;
}

impl Answer for Batch {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    async fn read(handle: &Handle, keys: &Keys) -> Result<Self, Error> {
        anywhere!(handle, it => it.batch_of(keys).await)
    }

    async fn read_together(
        client: &Client,
        reads: &[(&lockstep_client::Store, &Keys)],
    ) -> Result<Vec<Self>, Error> {
        client.batches_of(reads).await
    }
}

impl Answer for PackedRows {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    async fn read(handle: &Handle, keys: &Keys) -> Result<Self, Error> {
        anywhere!(handle, it => it.packed_rows(keys).await)
    }

    async fn read_together(
        client: &Client,
        reads: &[(&lockstep_client::Store, &Keys)],
    ) -> Result<Vec<Self>, Error> {
        client.packed_rows_of(reads).await
    }
}

pub async fn read_many<T: Answer>(client: Client, reads: Vec<Read>) -> Result<Vec<T>, Error> {
    lockstep_client::internal::check_reads(reads.len())?;
    for _ in 0..ATTEMPTS {
        let answers = read_once(&client, &reads).await?;
        let origins = Vec::from_iter(answers.iter().map(T::origin));
        let split = splits(&reads, &origins);
        if split.is_empty() {
            return Ok(answers);
        }
        // A copy that is told of a later epoch leaves its reads to the cluster until it has that too.
        for (one, other) in split {
            other.seen().into_iter().for_each(|seen| one.note(seen));
            one.seen().into_iter().for_each(|seen| other.note(seen));
        }
    }
    let why = "the handles of one store kept getting different versions; read them through one snapshot";
    Err(Error::new(ErrorKind::Unavailable, why))
}

async fn read_once<T: Answer>(client: &Client, reads: &[Read]) -> Result<Vec<T>, Error> {
    let (mut remote, mut local) = (Vec::new(), Vec::new());
    for (handle, keys) in reads {
        match &**handle {
            Remote(store) => remote.push((store, keys)),
            handle => local.push(T::read(handle, keys).map_err(|error| error.of_read(&name_of(handle)))),
        }
    }
    let (remote, local) = try_join(T::read_together(client, &remote), try_join_all(local)).await?;
    let (mut remote, mut local) = (remote.into_iter(), local.into_iter());
    let next = |(handle, _): &Read| if matches!(**handle, Remote(_)) { remote.next() } else { local.next() };
    Ok(reads.iter().filter_map(next).collect())
}

fn name_of(handle: &Handle) -> String {
    let name = |store| lockstep_client::internal::name(&store).into();
    handle.in_cluster().map_or("a built folder".into(), name)
}

/// The handles that got different versions of one store. A copy may switch between two reads, or lag behind the
/// cluster or another copy.
fn splits<'a>(reads: &'a [Read], origins: &[&Origin]) -> Vec<(&'a Handle, &'a Handle)> {
    let is_one_version = origins.windows(2).all(|pair| pair[0].digest == pair[1].digest);
    if is_one_version || reads.iter().all(|(handle, _)| handle.embedded().is_none()) {
        return Vec::new();
    }
    let mut firsts = Vec::<(lockstep_client::Store, &Handle, &Origin)>::new();
    let mut split = Vec::new();
    for ((handle, _), &origin) in reads.iter().zip(origins) {
        let Some(store) = handle.in_cluster() else { continue };
        match firsts.iter().find(|(first, ..)| first.shares_version(&store)) {
            Some(&(_, first, from)) if from.digest != origin.digest => split.push((first, &**handle)),
            Some(_) => {}
            None => firsts.push((store, handle, origin)),
        }
    }
    split
}
