//! Reads from the copy where it may answer, and from the cluster otherwise.

use bytes::Bytes;
use lockstep_client::{
    Answer, Batch, Description, Error, ErrorKind, Metric, Origin, PackedRows, Rows, Store, Top, internal,
};
use lockstep_proto::v1::{DescribeStoreResponse, Table};
use lockstep_proto::{Keys, Ranking};
use lockstep_read::{Form, Shaping, Wanted};

use crate::edition::Edition;
use crate::files::Miss;
use crate::handle::EmbeddedStore;
use crate::status::CopyStatus;

impl EmbeddedStore {
    #[inline]
    pub(crate) fn wanted(&self, form: Form) -> Wanted<'_> {
        Wanted { form, transform: internal::transform(&self.store) }
    }

    #[inline]
    async fn read<T, F: Future<Output = Result<T, Error>>>(
        &self,
        here: impl Fn(&Edition) -> Result<T, Miss>,
        there: impl Fn(Store) -> F,
        origin_of: fn(&mut T) -> &mut Origin,
    ) -> Result<T, Error> {
        if let Some(found) = self.read_here(&here) {
            return found;
        }
        self.until_decided().await;
        match self.read_here(&here) {
            Some(found) => found,
            None => Box::pin(self.read_there(there, origin_of)).await,
        }
    }

    /// The outer `None` is for a read that the cluster must answer.
    #[inline]
    fn read_here<T>(&self, read: impl FnOnce(&Edition) -> Result<T, Miss>) -> Option<Result<T, Error>> {
        self.with_edition(|edition| match read(edition?) {
            Ok(found) => Some(Ok(found)),
            Err(Miss::Refusal(status)) => Some(Err(Error::from_status(&status))),
            Err(Miss::Lack) => None,
        })
    }

    /// For what the copy lacks it asks for the copy's own version, so that the rest may go on answering.
    async fn read_there<T, F: Future<Output = Result<T, Error>>>(
        &self,
        read: impl Fn(Store) -> F,
        origin_of: fn(&mut T) -> &mut Origin,
    ) -> Result<T, Error> {
        if let Some(origin) = self.with_edition(|edition| edition.map(|it| it.origin.clone())) {
            match read(internal::pinned(&self.store, &origin.digest)).await {
                Ok(mut found) => {
                    *origin_of(&mut found) = origin;
                    return Ok(found);
                }
                Err(error) if error.kind() == ErrorKind::UnknownVersion => {}
                Err(error) => return Err(error),
            }
        }
        let mut found = read(self.remote()).await.map_err(|error| match self.status() {
            CopyStatus { staleness: Some(staleness), .. } if self.with_edition(|it| it.is_none()) => {
                Error::new(
                    error.kind(),
                    format!("the copy was last current {staleness:.1?} ago, and the cluster says: {error}"),
                )
            }
            _ => error,
        })?;
        self.note(origin_of(&mut found));
        Ok(found)
    }

    /// Lends a value to `copy`, if the copy may answer.
    #[doc(hidden)]
    #[inline]
    pub fn get_here<T>(&self, key: &[u8], copy: impl FnOnce(&[u8]) -> T) -> Option<Result<Option<T>, Error>> {
        self.read_here(|edition| edition.table(&self.table)?.get(self.wanted(Form::Values), key, copy))
    }

    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Answer, Error> {
        let key = key.as_ref();
        let here = |edition: &Edition| {
            let (origin, files) = (&edition.origin, edition.table(&self.table)?);
            let value = files.get(self.wanted(Form::Values), key, Bytes::copy_from_slice)?;
            Ok(internal::answer(value, origin.clone()))
        };
        self.read(here, |store| async move { store.get(key).await }, |it| &mut it.origin).await
    }

    /// Reads any number of keys, all from one version.
    pub async fn batch_get(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Batch, Error> {
        self.batch_of(&keys.into_iter().collect()).await
    }

    #[doc(hidden)]
    pub async fn batch_of(&self, keys: &Keys) -> Result<Batch, Error> {
        let here = |edition: &Edition| {
            let (origin, files) = (&edition.origin, edition.table(&self.table)?);
            Ok(internal::batch(files.batch(self.wanted(Form::Values), keys)?, origin.clone()))
        };
        self.read(here, |store| async move { store.batch_of(keys).await }, |it| &mut it.origin).await
    }

    /// Reads any number of keys, all from one typed version. A transform may name the columns to keep.
    pub async fn rows(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Rows, Error> {
        self.packed_rows(&keys.into_iter().collect()).await?.into_rows()
    }

    #[doc(hidden)]
    pub async fn packed_rows(&self, keys: &Keys) -> Result<PackedRows, Error> {
        let here = |edition: &Edition| {
            let (origin, files) = (&edition.origin, edition.table(&self.table)?);
            let (wanted, version) = (self.wanted(Form::Rows), &files.visit.version);
            let shape = Shaping::shape_of_rows(wanted.transform, version.row_type.as_deref())?;
            Ok(PackedRows { shape, rows: files.batch(wanted, keys)?, origin: origin.clone() })
        };
        self.read(here, |store| async move { store.packed_rows(keys).await }, |it| &mut it.origin).await
    }

    /// As [`Store::top`].
    pub async fn top(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
        vector: &[f32],
        field: &str,
        k: usize,
        metric: Metric,
    ) -> Result<Top, Error> {
        self.top_of(&keys.into_iter().collect(), &Ranking::new(vector, field, Some(k), metric)).await
    }

    #[doc(hidden)]
    pub async fn top_of(&self, keys: &Keys, ranking: &Ranking) -> Result<Top, Error> {
        let scoring = Self { store: self.store.scoring(ranking), ..self.clone() };
        Ok(Top::of(ranking, keys, scoring.packed_rows(keys).await?))
    }

    /// Of the copy, `replicas` is 1, `versions` has its own alone, `tables` has those that are here, and `kept` is
    /// empty.
    pub async fn describe(&self) -> Result<Description, Error> {
        let here =
            |edition: &Edition| Ok(Description::new(describe(edition, &self.table)?, edition.origin.clone()));
        self.read(here, |store| async move { store.describe().await }, |it| &mut it.origin).await
    }
}

fn describe(edition: &Edition, table: &str) -> Result<DescribeStoreResponse, Miss> {
    let Edition { origin, lineup, tables, .. } = edition;
    let described = if table.is_empty() && lineup.tables.is_some() {
        let manifests = || tables.iter().map(|(_, files)| &files.visit.version.manifest);
        let (records, bytes) =
            (manifests().map(|it| it.records()).sum(), manifests().map(|it| it.bytes()).sum());
        DescribeStoreResponse { records, bytes, ..DescribeStoreResponse::default() }
    } else {
        DescribeStoreResponse {
            replicas: 1,
            ..lockstep_read::describe(&edition.table(table)?.visit.version.manifest)
        }
    };
    let tables = lineup.tables.clone().into_iter().flatten().map(|(name, digest)| Table { name, digest });
    Ok(DescribeStoreResponse { versions: vec![origin.version], tables: tables.collect(), ..described })
}
