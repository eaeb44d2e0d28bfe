//! Reads of several tables and stores in one round trip, each store from one version.

mod joined;

use futures::future::join_all;
use lockstep_proto::v1::pin::To;
use lockstep_proto::{Keys, MAX_READS, Values, v1};
use tonic::Status;

use self::joined::gather_all;
use crate::read::{Form, Found, Gathered, Read, latest, start_over};
use crate::retry::retry;
use crate::{Batch, Client, Error, ErrorKind, PackedRows, Rows, Store};

type Asked<'a> = (&'a Store, &'a Keys);

impl Client {
    /// Reads keys through each of up to 256 handles, with one request to each node that is needed. Gives a batch for
    /// each, in order, or fails as a whole. The shortest of the handles' deadlines counts.
    ///
    /// Handles on one store get one version, whichever tables they name, unless their channels or pinned versions
    /// differ.
    ///
    /// ```no_run
    /// # async fn example(client: lockstep_client::Client) -> Result<(), lockstep_client::Error> {
    /// let (users, items) = (client.store("recs/users"), client.store("recs/items"));
    /// let batches = client.read_many([(&users, vec!["7"]), (&items, vec!["tea", "milk"])]).await?;
    /// assert_eq!(batches[0].origin, batches[1].origin);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn read_many<'a>(
        &self,
        reads: impl IntoIterator<Item = (&'a Store, impl IntoIterator<Item = impl AsRef<[u8]>>)>,
    ) -> Result<Vec<Batch>, Error> {
        let (stores, keys) = collect(reads);
        self.batches_of(&Vec::from_iter(stores.into_iter().zip(&keys))).await
    }

    /// [`Client::read_many`] for typed versions. Each handle's transform may name the columns to keep.
    pub async fn read_many_rows<'a>(
        &self,
        reads: impl IntoIterator<Item = (&'a Store, impl IntoIterator<Item = impl AsRef<[u8]>>)>,
    ) -> Result<Vec<Rows>, Error> {
        let (stores, keys) = collect(reads);
        let all = self.packed_rows_of(&Vec::from_iter(stores.into_iter().zip(&keys))).await?;
        all.into_iter().map(PackedRows::into_rows).collect()
    }

    #[doc(hidden)]
    pub async fn batches_of(&self, reads: &[Asked<'_>]) -> Result<Vec<Batch>, Error> {
        let batch = |Found { origin, values, .. }| Batch { values: crate::Values(values), origin };
        Ok(self.read_all(reads, Form::Values).await?.into_iter().map(batch).collect())
    }

    #[doc(hidden)]
    pub async fn packed_rows_of(&self, reads: &[Asked<'_>]) -> Result<Vec<PackedRows>, Error> {
        let all = self.read_all(reads, Form::Rows).await?;
        all.into_iter().zip(reads).map(|(found, (store, _))| store.rows_in(found)).collect()
    }

    async fn read_all(&self, reads: &[Asked<'_>], form: Form) -> Result<Vec<Found>, Error> {
        check_reads(reads.len())?;
        let Some(limit) = reads.iter().map(|(store, _)| store.timeout).min() else { return Ok(Vec::new()) };
        // Only an answer tells the version and the columns.
        let any_key = &Keys::from_iter([""]);
        let asked: Vec<_> = reads
            .iter()
            .map(|&(store, keys)| (store, if keys.is_empty() { any_key } else { keys }))
            .collect();
        let mut all = match asked[..] {
            // It may share its request with other calls.
            [(store, keys)] => {
                vec![store.read(keys, form).await.map_err(|it| it.of_read(&store.router.name))?]
            }
            _ => retry(limit, |_| self.read_all_once(&asked, form)).await?,
        };
        for (found, _) in all.iter_mut().zip(reads).filter(|(_, (_, keys))| keys.is_empty()) {
            found.values = Values::default();
        }
        Ok(all)
    }

    async fn read_all_once(&self, asked: &[Asked<'_>], form: Form) -> Result<Vec<Found>, Status> {
        let groups = Groups::of(asked);
        let pins = groups.each(|members| members.map(|at| asked[at].0.pin()).max_by_key(lowest_epoch));
        let first = asked.iter().zip(pins).map(|(&asked, pin)| (asked, pin.unwrap_or_default())).collect();
        let mut all = self.gather(first, form).await?;
        let versions = groups.each(|members| latest(members.flat_map(|at| &all[at].origins)));
        let versions = versions.into_iter().collect::<Result<Vec<_>, _>>()?;

        // A swap came between the answers. The later version served during this call, so it answers all.
        let behind: Vec<_> = (0..all.len()).filter(|&at| !all[at].is_from(&versions[at])).collect();
        if !behind.is_empty() {
            let pinned = behind.iter().map(|&at| (asked[at], To::Digest(versions[at].digest.clone()).into()));
            let again = Box::pin(self.gather(pinned.collect(), form)).await.map_err(start_over)?;
            behind.into_iter().zip(again).for_each(|(at, gathered)| all[at] = gathered);
        }
        let all = all.into_iter().zip(versions).zip(asked);
        all.map(|((gathered, version), (store, _))| store.accept(gathered, version)).collect()
    }

    async fn gather(&self, asked: Vec<(Asked<'_>, v1::Pin)>, form: Form) -> Result<Vec<Gathered>, Status> {
        let mut reads = Vec::with_capacity(asked.len());
        for ((store, keys), pin) in asked {
            reads.push(Read::start(store, keys, form, pin));
        }
        // Side by side, since a table's first read waits for its placement.
        gather_all(join_all(reads).await, &self.shared.hedging).await
    }
}

pub fn check_reads(count: usize) -> Result<(), Error> {
    let why = || format!("a call has at most {MAX_READS} reads, not {count}; make several calls");
    if count <= MAX_READS { Ok(()) } else { Err(Error::new(ErrorKind::Invalid, why())) }
}

fn collect<'a>(
    reads: impl IntoIterator<Item = (&'a Store, impl IntoIterator<Item = impl AsRef<[u8]>>)>,
) -> (Vec<&'a Store>, Vec<Keys>) {
    reads.into_iter().map(|(store, keys)| (store, Keys::from_iter(keys))).unzip()
}

fn lowest_epoch(pin: &v1::Pin) -> u64 {
    match pin.to {
        Some(To::MinEpoch(epoch)) => epoch,
        _ => 0,
    }
}

/// For each read, the first that must get the same version.
struct Groups(Vec<usize>);

impl Groups {
    fn of(asked: &[Asked<'_>]) -> Self {
        let first = |at: usize| asked[..at].iter().position(|(other, _)| other.shares_version(asked[at].0));
        Self((0..asked.len()).map(|at| first(at).unwrap_or(at)).collect())
    }

    /// Gives each read what `choose` makes of its group's members.
    fn each<T: Clone>(&self, choose: impl Fn(&mut dyn Iterator<Item = usize>) -> T) -> Vec<T> {
        let mut chosen = Vec::<T>::with_capacity(self.0.len());
        for (at, &first) in self.0.iter().enumerate() {
            let mut members = (at..self.0.len()).filter(|&other| self.0[other] == first);
            chosen.push(chosen.get(first).cloned().unwrap_or_else(|| choose(&mut members)));
        }
        chosen
    }
}
