//! The three places that a store is read from. They have the same methods, and no trait.

use bytes::Bytes;
use lockstep_client::{Error, Origin, internal};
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
                let origin = store.describe().await?.origin;
                Ok((Remote(internal::pinned(store, &origin.digest)), origin))
            }
            Embedded(store) => {
                let pinned = store.snapshot().await?;
                let origin = pinned.describe().await?.origin;
                Ok((Embedded(pinned), origin))
            }
            Opened(store) => store.snapshot().await.map(|(pinned, origin)| (Opened(pinned), origin)),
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
