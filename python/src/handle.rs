//! The three places that a store is read from. They have the same methods, and no trait.

use bytes::Bytes;
use lockstep_client::internal::{self, Seen};
use lockstep_client::{Error, Origin, Transform};
use lockstep_embedded::EmbeddedStore;
use lockstep_read::Form;

use crate::opened;

pub enum Place<R, E, O> {
    Remote(R),
    Embedded(E),
    Opened(O),
}
use Place::{Embedded, Opened, Remote};

pub type Handle = Place<lockstep_client::Store, EmbeddedStore, opened::Opened>;
pub type Pages = Place<lockstep_client::Scan, lockstep_embedded::Scan, opened::Scan>;

macro_rules! anywhere {
    ($place:expr, $it:ident => $call:expr) => {
        match $place {
            $crate::handle::Place::Remote($it) => $call,
            $crate::handle::Place::Embedded($it) => $call,
            $crate::handle::Place::Opened($it) => $call,
        }
    };
}
pub(crate) use anywhere;

impl Handle {
    /// With the version that it stays on.
    pub async fn snapshot(&self) -> Result<(Self, Origin), Error> {
        match self {
            Remote(store) => {
                store.snapshot_with_origin().await.map(|(pinned, origin)| (Remote(pinned), origin))
            }
            Embedded(store) => {
                let pinned = store.snapshot().await?;
                let origin = pinned.describe().await?.origin;
                Ok((Embedded(pinned), origin))
            }
            Opened(store) => store.snapshot().await.map(|(pinned, origin)| (Opened(pinned), origin)),
        }
    }

    pub fn embedded(&self) -> Option<&EmbeddedStore> {
        if let Embedded(store) = self { Some(store) } else { None }
    }

    /// The same reads, from the nodes. `None` for a built folder.
    pub fn in_cluster(&self) -> Option<lockstep_client::Store> {
        match self {
            Remote(store) => Some(store.clone()),
            Embedded(store) => Some(store.remote()),
            Opened(_) => None,
        }
    }

    /// The latest epoch that was read; `None` for a handle that stays on one version.
    pub fn seen(&self) -> Option<Seen> {
        internal::lowest_epochs(&self.in_cluster()?).map(|(_, seen)| seen)
    }

    /// As if the handle had read this epoch.
    pub fn note(&self, seen: Seen) {
        match self {
            Remote(store) => internal::note(store, seen),
            Embedded(store) => store.note_seen(seen),
            Opened(_) => {}
        }
    }

    /// `None` for a built folder, which is one table.
    pub fn table(&self, name: &str, transform: Option<Transform>) -> Option<Self> {
        let transform = transform.into_iter();
        match self {
            Remote(store) => {
                Some(Remote(transform.fold(store.table(name), lockstep_client::Store::transform)))
            }
            Embedded(store) => Some(Embedded(transform.fold(store.table(name), EmbeddedStore::transform))),
            Opened(_) => None,
        }
    }

    pub fn scan(&self) -> Pages {
        match self {
            Remote(store) => Remote(store.scan()),
            Embedded(store) => Embedded(store.scan()),
            Opened(store) => Opened(store.scan(Form::Values)),
        }
    }
}

impl Pages {
    /// Keys and values. `None` at the end.
    pub async fn next_records(&mut self) -> Result<Option<Vec<(Bytes, Bytes)>>, Error> {
        match self {
            Remote(scan) => Ok(scan.next_page().await?.map(|page| page.records)),
            Embedded(scan) => Ok(scan.next_page().await?.map(|page| page.records)),
            Opened(scan) => scan.next_records().await,
        }
    }
}
