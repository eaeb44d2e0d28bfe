//! How a remote handle becomes a copy.

use std::collections::BTreeSet;
use std::path::Path;

use lockstep_client::{Error, ErrorKind, Store, internal};
use lockstep_format::split_name;

use crate::folder::Folder;
use crate::follower::Follower;
use crate::handle::EmbeddedStore;
use crate::options::Options;
use crate::selection::{Course, Selection};
use crate::state::State;

/// Gives [`Store`] its way to a copy.
pub trait Embed {
    /// Keeps a copy in a folder, which other processes may share. Must be called within a Tokio runtime.
    ///
    /// It returns at once, and reads go to the cluster until the copy is whole. The copy has all the store's tables,
    /// or the one that the handle names, and follows the handle's channel or stays on its version.
    fn embed(&self, folder: impl AsRef<Path>) -> Result<EmbeddedStore, Error> {
        self.embed_with(folder, Options::default())
    }

    fn embed_with(&self, folder: impl AsRef<Path>, options: Options) -> Result<EmbeddedStore, Error>;

    /// Copies only these tables, and the one that the handle names. The cluster answers for any other, from the
    /// copy's version.
    fn embed_tables(
        &self,
        folder: impl AsRef<Path>,
        tables: impl IntoIterator<Item = impl Into<String>>,
        options: Options,
    ) -> Result<EmbeddedStore, Error>;
}

impl Embed for Store {
    fn embed_with(&self, folder: impl AsRef<Path>, options: Options) -> Result<EmbeddedStore, Error> {
        start(self, folder.as_ref(), BTreeSet::new(), options)
    }

    fn embed_tables(
        &self,
        folder: impl AsRef<Path>,
        tables: impl IntoIterator<Item = impl Into<String>>,
        options: Options,
    ) -> Result<EmbeddedStore, Error> {
        let tables: BTreeSet<String> = tables.into_iter().map(Into::into).collect();
        if tables.is_empty() {
            return Err(Error::new(
                ErrorKind::Invalid,
                "the list of tables is empty; name one, or give no list",
            ));
        }
        start(self, folder.as_ref(), tables, options)
    }
}

fn start(
    store: &Store,
    path: &Path,
    mut tables: BTreeSet<String>,
    options: Options,
) -> Result<EmbeddedStore, Error> {
    let (name, table) = split_name(internal::name(store));
    tables.extend((!table.is_empty()).then(|| table.into()));
    let selection = Selection::new(name, tables, Course::of(internal::pin(store)))?;
    let folder = Folder::claim(path, &selection).map_err(|error| {
        Error::new(ErrorKind::Invalid, format!("cannot keep a copy in {}: {error}", path.display()))
    })?;
    let state = State::new(internal::addresses(store), internal::lowest_epochs(store));
    Ok(EmbeddedStore::start(store.clone(), Follower::new(folder, options, selection.into(), store, state)))
}
