//! Several reads as one request: one version of each store, one round of peers, and the limits of one batch.
//!
//! All reads run at once, each within its portion of the answer. One that needs more is read again afterwards, with
//! all the room that the others have left.

use std::sync::atomic::AtomicUsize;

use futures::future::try_join_all;
use lockstep_format::split_name;
use lockstep_proto::v1::{Gap, Partial};
use lockstep_proto::{Keys, MAX_ANSWER_BYTES, Values, too_much};
use lockstep_rollout::Pin;
use tonic::{Code, Status};

use super::limits::{check_answer, check_key_count, check_keys};
use super::visit::{Visit, take_turn};
use super::{Batch, Query, Reader, Unheard, View, count_read, first_failure};
use crate::budget::Hold;
use crate::tokens::Token;

/// So that a table of tiny records gets a portion too.
const LEAST_RECORD_BYTES: usize = 64;
/// Of `STORE/TABLE`. A reader may have made up a longer one.
const MAX_NAME_CHARS: usize = 127;
const AS_MUCH_AS_FITS: Partial = Partial { max_bytes: MAX_ANSWER_BYTES as u64, prompt: false };

pub struct Part<'a> {
    pub query: Query<'a>,
    pub keys: &'a Keys,
    pub partial: Option<Partial>,
    /// As in [`Manner`](super::Manner).
    pub view: Option<View>,
}

impl Part<'_> {
    /// Says which read of several is not valid. Other failures name their store already, or are of all together.
    #[cold]
    pub fn blame(&self, status: Status) -> Status {
        let is_of_size = status.message().ends_with(too_much("").message());
        if status.code() != Code::InvalidArgument || is_of_size {
            return status;
        }
        Status::invalid_argument(format!("{:.MAX_NAME_CHARS$}: {}", self.query.store, status.message()))
    }
}

pub struct Filled {
    pub view: View,
    pub values: Values,
    pub gaps: Vec<Gap>,
}

/// With the position of the part that it came from, unless it is of all together.
type Failure = (Option<usize>, Status);

impl Reader {
    /// Gives an answer for each part, or fails as a whole. For its reader it counts as one read.
    pub async fn read_many(
        &self,
        token: Option<Token>,
        parts: &[Part<'_>],
        unheard: Option<&Unheard>,
        hold: &mut Hold,
    ) -> Result<Vec<Filled>, Status> {
        let ((caller, known), keys) =
            (self.settings.identify(token, None), parts.iter().map(|it| it.keys.len()).sum());
        let first = parts.first().map_or("", |part| part.query.store);
        let (mut visit, mut views) =
            (Visit::begin(self, self.settings.callers.or_nameless(&caller), first, keys, hold), Vec::new());
        let read = async {
            visit.enter().await;
            known.and_then(|()| check_key_count(keys)).map_err(|status| (None, status))?;
            for at in 0..parts.len() {
                let view = self.view_for_part(parts, &views, visit.hold).await;
                views.push(view.map_err(|status| (Some(at), status))?);
            }
            visit.charge().map_err(|status| (None, status))?;
            self.fill_all(parts, &views, unheard, &mut visit).await
        };
        let mut answers = match read.await {
            Ok(answers) => answers,
            Err((Some(at), status)) => {
                return Err(self.fail(visit, parts[at].query.store, views.get(at), parts[at].blame(status)));
            }
            Err((None, status)) => return Err(self.fail(visit, first, None, status)),
        };
        for (part, (_, gaps)) in parts.iter().zip(&mut answers) {
            for gap in gaps {
                if let Some(status) = gap.failure() {
                    gap.message = part.blame(status).message().into();
                }
            }
        }
        let gaps = || answers.iter().map(|(_, gaps)| &gaps[..]);
        let time = visit
            .answered(keys.saturating_sub(gaps().map(<[Gap]>::len).sum()), gaps().find_map(first_failure));
        let filled =
            views.into_iter().zip(answers).map(|(view, (values, gaps))| Filled { view, values, gaps });
        Ok(filled.inspect(|it| count_read(&it.view, &it.values, &it.gaps, time)).collect())
    }

    /// For the first part that has none among `views`.
    async fn view_for_part(
        &self,
        parts: &[Part<'_>],
        views: &[View],
        hold: &mut Hold,
    ) -> Result<View, Status> {
        let Part { query, keys, view, .. } = &parts[views.len()];
        self.settings.authorize(query.token, Some(query.store))?;
        check_keys(keys)?;
        let is_sibling = |other: &Part<'_>| shares_version(query, &other.query);
        let sibling = || parts.iter().zip(views).find(|(other, _)| is_sibling(other)).map(|(_, view)| view);
        if let Some(earlier) = view.as_ref().or_else(sibling) {
            let mut view = self.view_for(query, Some(earlier.clone()), &mut hold.waits).await?;
            view.choice.waited = hold.waits.total();
            return Ok(view);
        }
        let pin = parts
            .iter()
            .filter(|other| is_sibling(other))
            .map(|other| other.query.pin)
            .fold(query.pin, stricter);
        self.view_for(&Query { pin, ..*query }, None, &mut hold.waits).await
    }

    async fn fill_all(
        &self,
        parts: &[Part<'_>],
        views: &[View],
        unheard: Option<&Unheard>,
        visit: &mut Visit<'_>,
    ) -> Result<Vec<(Values, Vec<Gap>)>, Failure> {
        let (share, work_bytes, branch) = (visit.share, [0, 0].map(AtomicUsize::new), visit.hold.branch());
        let batch = |at: usize, round: usize, room_bytes| Batch {
            partial: parts[at].partial,
            share,
            room_bytes,
            joint_work_bytes: Some(&work_bytes[round]),
            ..Batch::new(&views[at], parts[at].keys, parts[at].query.wanted)
        };
        let begin = |(at, room_bytes)| {
            let (batch, mut hold, mut values) =
                (batch(at, 0, room_bytes), branch.sibling(), Values::default());
            async move {
                if let Some(share) = share {
                    take_turn(share, &mut hold).await;
                }
                let partial = batch.partial.or(Some(AS_MUCH_AS_FITS));
                let gaps = self.fill(Batch { partial, ..batch }, unheard, &mut values, &mut hold).await;
                let gaps = gaps.map_err(|status| (Some(at), status))?;
                match gaps.iter().find_map(Gap::failure).filter(|_| batch.partial.is_none()) {
                    Some(status) => Err((Some(at), status)),
                    None => Ok(((values, gaps), hold)),
                }
            }
        };
        let running: Vec<_> = portions(parts, views).into_iter().enumerate().map(begin).collect();
        let (mut answers, mut holds): (Vec<_>, Vec<_>) = try_join_all(running).await?.into_iter().unzip();

        let mut used_bytes: usize = answers.iter().map(|(values, _)| values.total_bytes()).sum();
        for (at, ((values, gaps), hold)) in answers.iter_mut().zip(&mut holds).enumerate() {
            let others_bytes = used_bytes - values.total_bytes();
            let batch = batch(at, 1, MAX_ANSWER_BYTES.saturating_sub(others_bytes));
            let is_stuck = gaps.len() == values.len() && first_failure(gaps).is_none() && !batch.is_prompt();
            if !gaps.is_empty() && (batch.partial.is_none() || is_stuck) {
                *values = Values::default();
                hold.set(0);
                *gaps = Box::pin(self.advance(batch, unheard, values, hold))
                    .await
                    .map_err(|it| (Some(at), it))?;
                used_bytes = others_bytes + values.total_bytes();
            }
        }
        if parts.iter().all(|part| part.partial.is_none()) {
            check_answer(used_bytes, MAX_ANSWER_BYTES).map_err(|status| (None, status))?;
        }
        if let Some(longest) = holds.iter().map(|hold| hold.waits).max_by_key(|waits| waits.total()) {
            visit.hold.waits.add_all(longest);
        }
        holds.into_iter().for_each(|hold| visit.hold.absorb(hold));
        Ok(answers)
    }
}

/// Divides one answer's bytes among the parts, by what each is likely to need.
fn portions(parts: &[Part<'_>], views: &[View]) -> Vec<usize> {
    let weights = parts.iter().zip(views).map(|(part, view)| {
        part.keys.len() as u64 * view.record_bytes.clamp(LEAST_RECORD_BYTES, MAX_ANSWER_BYTES) as u64
    });
    let total = u128::from(weights.clone().sum::<u64>().max(1));
    weights.map(|weight| (MAX_ANSWER_BYTES as u128 * u128::from(weight) / total) as usize).collect()
}

fn shares_version(one: &Query<'_>, other: &Query<'_>) -> bool {
    split_name(one.store).0 == split_name(other.store).0
        && match (one.pin, other.pin) {
            (Pin::Serving { channel: one, .. }, Pin::Serving { channel: other, .. })
            | (Pin::Digest(one), Pin::Digest(other)) => one == other,
            (Pin::Version(one), Pin::Version(other)) => one == other,
            _ => false,
        }
}

/// Of two pins that share a version.
fn stricter<'a>(one: Pin<'a>, other: Pin<'a>) -> Pin<'a> {
    match (one, other) {
        (Pin::Serving { min_epoch: own, .. }, Pin::Serving { min_epoch, .. }) if min_epoch > own => other,
        _ => one,
    }
}
