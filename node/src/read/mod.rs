//! The one read path under all three protocols: choose the version, look up, forward the rest.
//!
//! A read is given a [`Hold`], and adds twice the size of its values to it: the caller has yet to encode them.

mod copies;
mod describe;
mod forward;
mod limits;
mod local;
mod measure;
mod scan;
mod slow;
mod view;
mod visit;

use std::sync::Arc;

use lockstep_proto::control::v1::{ReadRequest, ReadResponse};
use lockstep_proto::v1::{self, BatchGetRequest, BatchGetResponse, Gap, Partial, Transform};
use lockstep_proto::{Gaps, Keys, MAX_ANSWER_BYTES, Values, answer_too_large};
pub use lockstep_read::{Form, MAX_FIELDS, Wanted};
use lockstep_rollout::Pin;
use tokio_util::sync::CancellationToken;
use tonic::Status;

pub use self::copies::{Copies, chunks_of};
use self::forward::Forwarder;
pub use self::forward::Unheard;
pub use self::limits::WAIT_LIMIT;
use self::local::Local;
pub use self::view::{View, Views};
use self::visit::Visit;
use crate::budget::{Awaited, Hold, Waits};
use crate::callers::Share;
use crate::metrics::Metrics;
use crate::settings::Settings;
use crate::tokens::Token;

pub struct Query<'a> {
    pub token: Option<Token>,
    pub store: &'a str,
    pub pin: Pin<'a>,
    pub wanted: Wanted<'a>,
}

/// How a read may differ from one that chooses its version, and answers every key or fails.
#[derive(Default)]
pub struct Manner<'a> {
    /// The version that an earlier read of the same request was given. The pin then does not count.
    pub view: Option<View>,
    pub partial: Option<Partial>,
    pub unheard: Option<&'a Unheard>,
    /// An earlier read of the same request has passed the reader's limit.
    pub is_later_part: bool,
}

/// What one request asks of one version.
#[derive(Clone, Copy)]
struct Batch<'a> {
    view: &'a View,
    keys: &'a Keys,
    wanted: Wanted<'a>,
    partial: Option<Partial>,
    /// Its reader's, while other readers use the node too.
    share: Option<&'a Share>,
}

impl Batch<'_> {
    fn max_bytes(&self) -> usize {
        self.partial.map_or(MAX_ANSWER_BYTES, |partial| MAX_ANSWER_BYTES.min(partial.max_bytes as usize))
    }

    /// For an answer that would bring its reader no further: the same batch, with enough bytes for one value.
    fn enlarged_for(self, gaps: &[Gap]) -> Option<Self> {
        let is_stuck =
            gaps.len() == self.keys.len() && gaps.iter().all(|gap| gap.code == 0) && !self.is_prompt();
        let gap = gaps.iter().find(|gap| is_stuck && gap.length as usize > self.max_bytes())?;
        let enlarged =
            Self { partial: Some(Partial { max_bytes: gap.length.into(), prompt: false }), ..self };
        (enlarged.max_bytes() > self.max_bytes()).then_some(enlarged)
    }

    fn is_prompt(&self) -> bool {
        self.partial.is_some_and(|partial| partial.prompt)
    }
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
    pub fn new(views: Views, metrics: Arc<Metrics>, closing: CancellationToken) -> Self {
        let (local, forwarder) =
            (Local::new(views.shelf.clone()), Forwarder::new(views.stores.node, views.peers.clone()));
        Self { settings: views.settings.clone(), views, local, forwarder, metrics, closing }
    }

    /// Fills `values`. Gives the version that they come from, and the gaps, which only a partial read has.
    pub async fn read(
        &self,
        Manner { view, partial, unheard, is_later_part }: Manner<'_>,
        query: &Query<'_>,
        keys: &Keys,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<(View, Vec<Gap>), Status> {
        let (caller, allowed) = self.settings.identify(query.token, Some(query.store));
        let mut visit =
            Visit::begin(self, self.settings.callers.or_nameless(&caller), query, keys.len(), hold);
        visit.is_later_part = is_later_part;
        let view = match visit.admit(allowed.and_then(|()| limits::check_keys(keys)), view).await {
            Ok(view) => view,
            Err(status) => return Err(self.fail(visit, query.store, status)),
        };
        let mut batch = Batch { view: &view, keys, wanted: query.wanted, partial, share: visit.share };
        let gaps = loop {
            match self.fill(batch, unheard, values, visit.hold).await {
                Ok(gaps) if let Some(enlarged) = batch.enlarged_for(&gaps) => batch = enlarged,
                Ok(gaps) => break gaps,
                Err(status) => return Err(self.fail(visit, query.store, status)),
            }
        };
        let failure =
            gaps.iter().find_map(Gap::failure).inspect(|status| self.count_failure(query.store, status));
        let (metrics, hits, answered) =
            (&view.store.metrics, values.hits(), keys.len().saturating_sub(gaps.len()));
        metrics.count_keys(view.origin.version, hits, answered.saturating_sub(hits));
        metrics
            .read_seconds
            .observe(visit.answered(answered, failure.map(|status| status.code())).as_secs_f64());
        Ok((view, gaps))
    }

    #[cold]
    fn fail(&self, visit: Visit<'_>, store: &str, status: Status) -> Status {
        // A limit that holds is no failure of the store, and must page nobody.
        if !visit.is_over_limit {
            self.count_failure(store, &status);
        }
        visit.failed(status.code());
        status
    }

    /// For requests that read no keys. Like [`Self::authorize`], it counts a failure for the reader.
    pub async fn admit(&self, query: &Query<'_>) -> Result<View, Status> {
        self.authorize(query.token, Some(query.store))?;
        let blame = |status: &Status| self.note_failure(query.token, status);
        query.wanted.check().inspect_err(blame)?;
        self.views.choose(query.store, query.pin, &mut Waits::default()).await.inspect_err(blame)
    }

    pub fn authorize(&self, token: Option<Token>, store: Option<&str>) -> Result<(), Status> {
        self.settings.authorize(token, store).inspect_err(|status| self.note_failure(token, status))
    }

    /// Counts, for the token's reader, a request that failed outside a read.
    pub fn note_failure(&self, token: Option<Token>, status: &Status) {
        let (caller, _) = self.settings.identify(token, None);
        self.settings.callers.or_nameless(&caller).counts.note_failure(status.code());
    }

    fn count_failure(&self, store: &str, status: &Status) {
        self.metrics.read_failed(self.known_name(store), status.code());
    }

    /// Empty for a name that a reader may have made up.
    fn known_name<'a>(&self, store: &'a str) -> &'a str {
        if self.views.stores.get(store).is_some_and(|it| !it.is_removed()) { store } else { "" }
    }

    async fn fill(
        &self,
        batch: Batch<'_>,
        unheard: Option<&Unheard>,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<Vec<Gap>, Status> {
        let mut gaps = Gaps::default();
        let elsewhere = self.local.read(batch, batch.max_bytes(), values, &mut gaps, hold).await?;
        if batch.partial.is_none() && !gaps.is_empty() {
            return Err(answer_too_large());
        } else if elsewhere.is_empty() {
            return Ok(gaps.into_sorted());
        }
        let waiting = hold.waits.begin(Awaited::Peer);
        // Boxed, like every slow path, so that the future of a plain read stays small.
        let gaps = Box::pin(self.forwarder.forward(batch, (elsewhere, gaps), unheard, values, hold)).await;
        hold.waits.end(waiting);
        gaps
    }

    /// A peer's read: from this node's own files alone, and as much as the peer has memory for.
    pub async fn read_for_peer(&self, request: ReadRequest, hold: &mut Hold) -> Result<ReadResponse, Status> {
        let ReadRequest { batch, max_answer_bytes, rows, takes_gaps, .. } = request;
        let BatchGetRequest { store, keys, pin, transform, partial } = &batch.unwrap_or_default();
        let view = &self.views.for_peer(store, self.views.pin_of(pin))?;
        let wanted =
            Wanted { form: if rows { Form::Rows } else { Form::Values }, transform: transform.as_ref() };
        let (batch, mut values, mut gaps) = (
            Batch { view, keys, wanted, partial: *partial, share: None },
            Values::default(),
            Gaps::default(),
        );
        let max_bytes =
            if takes_gaps { MAX_ANSWER_BYTES.min(max_answer_bytes as usize) } else { MAX_ANSWER_BYTES };
        let elsewhere = self.local.read(batch, max_bytes, &mut values, &mut gaps, hold).await?;
        let gaps = gaps.into_sorted();
        view.store.metrics.peer_keys.inc_by((keys.len() - gaps.len()) as u64);
        if !takes_gaps && !gaps.is_empty() {
            return Err(answer_too_large());
        } else if values.total_bytes() > max_answer_bytes as usize {
            let lengths = values.iter().map(|value| value.map_or(0, <[u8]>::len) as u32).collect();
            return Ok(ReadResponse { lengths, ..ReadResponse::default() });
        }
        let batch = Some(BatchGetResponse { origin: None, values, gaps });
        let unanswered = elsewhere.into_iter().map(|position| position as u32).collect();
        Ok(ReadResponse { batch, unanswered, transformed: true, lengths: Vec::new() })
    }

    pub async fn absent_keys(
        &self,
        store: &str,
        digest: &str,
        keys: Vec<String>,
        hold: &mut Hold,
    ) -> Result<Vec<String>, Status> {
        let (view, mut values) =
            (self.views.choose(store, Pin::Digest(digest), &mut hold.waits).await?, Values::default());
        let (presence, asked) = (presence(), keys.iter().collect());
        let batch = Batch {
            view: &view,
            keys: &asked,
            wanted: Wanted::values(Some(&presence)),
            partial: None,
            share: None,
        };
        limits::check_keys(&asked)?;
        self.fill(batch, None, &mut values, hold).await?;
        let absent = keys.into_iter().zip(values.iter()).filter(|(_, value)| value.is_none());
        Ok(absent.map(|(key, _)| key).collect())
    }
}

/// Keeps nothing of a value, for reads that ask only whether it is there.
pub fn presence() -> Transform {
    Transform { bytes: Some(v1::Range { offset: 0, limit: Some(0) }), ..Transform::default() }
}
