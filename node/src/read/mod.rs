//! The one read path under all three protocols: choose the version, look up, forward the rest.
//!
//! A read is given a [`Hold`], and adds twice the size of its values to it: the caller has yet to encode them.

mod copies;
mod describe;
mod forward;
mod keyspace;
mod limits;
mod local;
mod lookup;
mod measure;
mod page;
mod scan;
mod slow;
mod view;

use std::sync::Arc;
use std::time::Instant;

use lockstep_proto::control::v1::ReadResponse;
use lockstep_proto::v1::{self, BatchGetRequest, BatchGetResponse, Transform};
use lockstep_proto::{Keys, Values};
use lockstep_read::Shaping;
pub use lockstep_read::{Form, MAX_FIELDS, Wanted};
use lockstep_rollout::Pin;
use lockstep_rows::Shape;
use lockstep_shelf::Shelf;
use tokio_util::sync::CancellationToken;
use tonic::Status;

pub use self::copies::Copies;
use self::forward::Forwarder;
pub use self::keyspace::KeyPage;
pub use self::limits::WAIT_LIMIT;
use self::local::{Local, Looked};
use self::lookup::Batch;
pub use self::view::View;
use self::view::Views;
use crate::budget::Hold;
use crate::metrics::Metrics;
use crate::peers::Peers;
use crate::settings::Settings;
use crate::stores::Stores;
use crate::tokens::Token;

pub struct Query<'a> {
    pub token: Option<Token>,
    pub store: &'a str,
    pub pin: Pin<'a>,
    pub wanted: Wanted<'a>,
}

pub struct Reader {
    pub settings: Arc<Settings>,
    pub views: Views,
    local: Local,
    forwarder: Forwarder,
    metrics: Arc<Metrics>,
    /// Ends scans and watches.
    closing: CancellationToken,
}

impl Reader {
    pub fn new(
        settings: Arc<Settings>,
        stores: Arc<Stores>,
        peers: Arc<Peers>,
        shelf: Arc<Shelf>,
        metrics: Arc<Metrics>,
        closing: CancellationToken,
    ) -> Self {
        let (local, forwarder) = (Local::new(shelf.clone()), Forwarder::new(stores.node, peers.clone()));
        let views = Views { stores, peers, shelf, settings: settings.clone() };
        Self { settings, views, local, forwarder, metrics, closing }
    }

    /// Fills `values`, and gives the version that they come from.
    pub async fn read(
        &self,
        query: &Query<'_>,
        keys: &Keys,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<View, Status> {
        let started = Instant::now();
        let view = self.admit(query).await.inspect_err(|status| self.count_failure(query.store, status))?;
        self.read_since(started, Batch { view: &view, keys, wanted: query.wanted }, values, hold).await?;
        Ok(view)
    }

    /// Like [`read`](Self::read) for [`Form::Rows`], and gives the rows' shape too.
    pub async fn read_rows(
        &self,
        query: &Query<'_>,
        keys: &Keys,
        rows: &mut Values,
        hold: &mut Hold,
    ) -> Result<(v1::Origin, Arc<Shape>), Status> {
        let View { origin, local, .. } = self.read(query, keys, rows, hold).await?;
        let row_type =
            local.as_ref().and_then(|local| local.row_type.as_deref()).ok_or_else(view::lacks_manifest)?;
        Ok((origin, Shaping::new(query.wanted, Some(row_type))?.into_shape(row_type.shape())))
    }

    /// Reads more of the version that an earlier read of the same request was given, whatever the pin says.
    pub async fn read_more(
        &self,
        view: &View,
        query: &Query<'_>,
        keys: &Keys,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<(), Status> {
        self.check(query).inspect_err(|status| self.count_failure(query.store, status))?;
        self.read_since(Instant::now(), Batch { view, keys, wanted: query.wanted }, values, hold).await
    }

    async fn read_since(
        &self,
        started: Instant,
        batch: Batch<'_>,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<(), Status> {
        let Batch { view, keys, .. } = batch;
        self.fill(batch, values, hold)
            .await
            .inspect_err(|status| self.count_failure(&view.store.name, status))?;
        let (metrics, hits) = (&view.store.metrics, values.hits());
        metrics.count_keys(view.origin.version, hits, keys.len() - hits);
        metrics.read_seconds.observe(started.elapsed().as_secs_f64());
        Ok(())
    }

    /// The checks that every client's request passes.
    fn check(&self, query: &Query<'_>) -> Result<(), Status> {
        self.settings.authorize(query.token, Some(query.store))?;
        query.wanted.check()
    }

    pub async fn admit(&self, query: &Query<'_>) -> Result<View, Status> {
        self.check(query)?;
        self.views.choose(query.store, query.pin).await
    }

    fn count_failure(&self, store: &str, status: &Status) {
        let store = if self.views.stores.get(store).is_some() { store } else { "" };
        self.metrics.read_failed(store, status.code());
    }

    async fn fill(&self, batch: Batch<'_>, values: &mut Values, hold: &mut Hold) -> Result<(), Status> {
        limits::check_keys(batch.keys)?;
        match self.local.read(batch, None, values, hold).await? {
            // Boxed, like every slow path, so that the future of a plain read stays small.
            Looked::Answered { elsewhere } if !elsewhere.is_empty() => {
                Box::pin(self.forwarder.forward(batch, elsewhere, values, hold)).await
            }
            _ => Ok(()),
        }
    }

    /// A peer's read: from this node's own files alone, and within the room that the peer has for it.
    pub async fn read_for_peer(
        &self,
        request: &BatchGetRequest,
        form: Form,
        room_bytes: Option<u64>,
        hold: &mut Hold,
    ) -> Result<ReadResponse, Status> {
        let view = self.views.for_peer(&request.store, self.views.pin_of(&request.pin))?;
        view.store.metrics.peer_keys.inc_by(request.keys.len() as u64);
        let batch = Batch {
            view: &view,
            keys: &request.keys,
            wanted: Wanted { form, transform: request.transform.as_ref() },
        };
        let (mut values, mut answer) = (Values::default(), ReadResponse::default());
        match self.local.read(batch, room_bytes.map(|room| room as usize), &mut values, hold).await? {
            Looked::TooLarge { lengths } => {
                answer.lengths = lengths.into_iter().map(|bytes| bytes as u32).collect()
            }
            Looked::Answered { elsewhere } => {
                answer.unanswered = elsewhere.into_iter().map(|position| position as u32).collect();
                (answer.batch, answer.transformed) = (Some(BatchGetResponse { origin: None, values }), true);
            }
        }
        Ok(answer)
    }

    pub async fn absent_keys(
        &self,
        store: &str,
        digest: &str,
        keys: Vec<String>,
        hold: &mut Hold,
    ) -> Result<Vec<String>, Status> {
        let (view, mut values) = (self.views.choose(store, Pin::Digest(digest)).await?, Values::default());
        let presence = presence();
        let batch =
            Batch { view: &view, keys: &keys.iter().collect(), wanted: Wanted::values(Some(&presence)) };
        self.fill(batch, &mut values, hold).await?;
        Ok(keys
            .into_iter()
            .zip(values.iter())
            .filter(|(_, value)| value.is_none())
            .map(|(key, _)| key)
            .collect())
    }
}

/// Keeps nothing of a value, for reads that ask only whether it is there.
pub fn presence() -> Transform {
    Transform { bytes: Some(v1::Range { offset: 0, limit: Some(0) }), ..Transform::default() }
}
