//! The one read path under all three protocols: choose the version, look up, forward the rest.
//!
//! A read is given a [`Hold`], and adds twice the size of its values to it: the caller has yet to encode them.

mod admission;
mod choosing;
mod copies;
mod describe;
mod forward;
mod internal;
mod limits;
mod local;
mod many;
mod measure;
mod scan;
mod slow;
mod top;
mod view;
mod visit;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lockstep_proto::v1::{self, Gap, Partial, Transform};
use lockstep_proto::{Gaps, Keys, MAX_ANSWER_BYTES, Values, answer_too_large};
pub use lockstep_read::{Form, MAX_FIELDS, Wanted};
use lockstep_rollout::Pin;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

pub use self::choosing::Views;
pub use self::copies::{Copies, chunks_of};
pub use self::describe::standing;
use self::forward::Forwarder;
pub use self::forward::Unheard;
pub use self::limits::{WAIT_LIMIT, check_channel, check_read_count};
use self::local::Local;
pub use self::many::{Filled, Part};
pub use self::view::View;
use self::visit::Visit;
use crate::budget::{Awaited, Hold};
use crate::callers::Share;
use crate::metrics::Metrics;
use crate::settings::Settings;
use crate::tokens::Token;

pub struct Query<'a> {
    pub token: Option<Token>,
    /// With its table, if it has any.
    pub store: &'a str,
    pub pin: Pin<'a>,
    pub wanted: Wanted<'a>,
}

impl<'a> Query<'a> {
    /// For whole values.
    pub fn new(token: Option<Token>, store: &'a str, pin: Pin<'a>) -> Self {
        Self { token, store, pin, wanted: Wanted::WHOLE }
    }
}

/// How a read may differ from one that chooses its version, and answers every key or fails.
#[derive(Default)]
pub struct Manner<'a> {
    /// What an earlier read of the same request and store was given. Its version counts, and not the pin.
    pub view: Option<View>,
    pub partial: Option<Partial>,
    pub unheard: Option<&'a Unheard>,
}

/// What one request asks of one table.
#[derive(Clone, Copy)]
struct Batch<'a> {
    view: &'a View,
    keys: &'a Keys,
    wanted: Wanted<'a>,
    partial: Option<Partial>,
    /// Its reader's, while other readers use the node too.
    share: Option<&'a Share>,
    /// What the request's other batches leave of its answer.
    room_bytes: usize,
    /// The work of all of them so far, if there are any.
    joint_work_bytes: Option<&'a AtomicUsize>,
}

impl<'a> Batch<'a> {
    #[inline]
    fn new(view: &'a View, keys: &'a Keys, wanted: Wanted<'a>) -> Self {
        let (room_bytes, joint_work_bytes) = (MAX_ANSWER_BYTES, None);
        Self { view, keys, wanted, partial: None, share: None, room_bytes, joint_work_bytes }
    }

    fn max_bytes(&self) -> usize {
        self.partial.map_or(self.room_bytes, |partial| self.room_bytes.min(partial.max_bytes as usize))
    }

    #[inline]
    fn joint_work_bytes(&self) -> usize {
        self.joint_work_bytes.map_or(0, |bytes| bytes.load(Relaxed))
    }

    #[inline]
    fn add_joint_work(&self, bytes: usize) {
        self.joint_work_bytes.inspect(|joint| _ = joint.fetch_add(bytes, Relaxed));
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
            (Local::new(views.shelf.clone()), Forwarder::new(views.stores.clone(), views.peers.clone()));
        Self { settings: views.settings.clone(), views, local, forwarder, metrics, closing }
    }

    /// Fills `values`. Gives the version that they come from, and the gaps, which only a partial read has.
    pub async fn read(
        &self,
        Manner { view, partial, unheard }: Manner<'_>,
        query: &Query<'_>,
        keys: &Keys,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<(View, Vec<Gap>), Status> {
        let (caller, allowed) = self.settings.identify(query.token, Some(query.store));
        let mut visit =
            Visit::begin(self, self.settings.callers.or_nameless(&caller), query.store, keys.len(), hold);
        let view = match visit.admit(allowed.and_then(|()| limits::check_keys(keys)), query, view).await {
            Ok(view) => view,
            Err(status) => return Err(self.fail(visit, query.store, None, status)),
        };
        let batch = Batch { partial, share: visit.share, ..Batch::new(&view, keys, query.wanted) };
        let gaps = match self.advance(batch, unheard, values, visit.hold).await {
            Ok(gaps) => gaps,
            Err(status) => return Err(self.fail(visit, query.store, Some(&view), status)),
        };
        let time = visit.answered(keys.len().saturating_sub(gaps.len()), first_failure(&gaps));
        count_read(&view, values, &gaps, time);
        Ok((view, gaps))
    }

    #[cold]
    fn fail(&self, visit: Visit<'_>, name: &str, view: Option<&View>, status: Status) -> Status {
        // A limit that holds is no failure of the store, and must page nobody.
        if !visit.is_over_limit {
            match view {
                Some(view) => view.counts().iter().for_each(|counts| counts.errors.count(status.code())),
                None => self.count_failure(name, status.code()),
            }
        }
        visit.failed(status.code());
        status
    }

    fn count_failure(&self, name: &str, code: Code) {
        let table = self.views.stores.table(name);
        table.as_ref().map_or(&self.metrics.stray_errors, |table| &table.metrics.reads.errors).count(code);
    }

    /// Empty for a name that a reader may have made up.
    fn known_name<'a>(&self, name: &'a str) -> &'a str {
        if self.views.stores.table(name).is_some() { name } else { "" }
    }

    /// Answers one key at least, if any can be.
    #[inline]
    async fn advance(
        &self,
        mut batch: Batch<'_>,
        unheard: Option<&Unheard>,
        values: &mut Values,
        hold: &mut Hold,
    ) -> Result<Vec<Gap>, Status> {
        loop {
            let gaps = self.fill(batch, unheard, values, hold).await?;
            let Some(enlarged) = batch.enlarged_for(&gaps) else { return Ok(gaps) };
            batch = enlarged;
        }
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
}

#[inline]
fn first_failure(gaps: &[Gap]) -> Option<Code> {
    gaps.iter().find_map(Gap::failure).map(|status| status.code())
}

#[inline]
fn count_read(view: &View, values: &Values, gaps: &[Gap], time: Duration) {
    let (hits, failure) = (values.hits(), first_failure(gaps));
    for counts in view.counts() {
        counts.count(hits, values.len().saturating_sub(gaps.len() + hits), time);
        failure.inspect(|&code| counts.errors.count(code));
    }
}

/// Keeps nothing of a value, for reads that ask only whether it is there.
pub fn presence() -> Transform {
    Transform { bytes: Some(v1::Range { offset: 0, limit: Some(0) }), ..Transform::default() }
}
