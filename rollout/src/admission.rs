//! From wishes to versions: which one is chosen, what each one names, and whether it is let in.

use crate::{Cause, Inspection, NodeId, Nodes, Plan, Reason, Version, Wish, checks};

/// How many nodes are asked before a call counts as unanswered.
pub(crate) const MOST_ASKED: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The highest version that is not held.
    Chosen,
    /// Held, and above the chosen one.
    Held,
    Superseded,
}

#[derive(Clone, Debug)]
pub(crate) struct Candidate<'a> {
    pub wish: &'a Wish,
    pub role: Role,
    /// Known once a manifest has been read for it.
    pub version: Option<Version>,
    /// Why it may not be staged or served.
    pub obstacle: Option<Cause>,
}

impl Candidate<'_> {
    /// Whether the plan should have the version. A wait leaves alone what is there already.
    pub fn is_wanted(&self, plan: &Plan) -> bool {
        let is_planned = || plan.find(self.wish.number).map(|kept| &kept.version) == self.version.as_ref();
        self.role != Role::Superseded
            && self.version.is_some()
            && self.obstacle.as_ref().is_none_or(|cause| cause.reason.is_wait() && is_planned())
    }
}

pub(crate) struct Admission<'a, N> {
    pub nodes: &'a N,
    /// The nodes that answered a moment ago.
    pub live: &'a [NodeId],
    pub plan: &'a Plan,
}

impl<N: Nodes> Admission<'_, N> {
    /// One candidate for each wish, in order.
    pub async fn admit<'w>(&self, wishes: &'w [Wish], now_ms: u64) -> Vec<Candidate<'w>> {
        let chosen = wishes.iter().filter(|wish| !wish.is_held(now_ms)).map(|wish| wish.number).max();
        let is_retained = |number| self.plan.retained.iter().any(|kept| kept.version.number == number);
        let is_rolling_back = chosen.is_some_and(is_retained);
        let mut candidates = Vec::new();
        for wish in wishes {
            let role = match wish.is_held(now_ms) {
                false if Some(wish.number) == chosen => Role::Chosen,
                true if Some(wish.number) >= chosen => Role::Held,
                _ => Role::Superseded,
            };
            let mut candidate = Candidate { wish, role, version: None, obstacle: None };
            if role == Role::Superseded {
                candidate.version = known(self.plan, wish);
            } else if role == Role::Held && is_rolling_back {
                // Reading a manifest can take as long as object storage's timeout.
                candidate.version = known(self.plan, wish);
                candidate.obstacle = Some(Cause::new(Reason::Switching, "a rollback goes first"));
            } else {
                candidate.obstacle = self.examine(&mut candidate).await.err();
            }
            candidates.push(candidate);
        }
        refuse_rivals(self.plan, &mut candidates);
        candidates
    }

    async fn examine(&self, candidate: &mut Candidate<'_>) -> Result<(), Cause> {
        let wish = candidate.wish;
        let served = self.plan.find_served(wish.number).map(|kept| &kept.version);
        if let Some((served, digest)) =
            served.zip(wish.digest.as_ref()).filter(|(old, new)| old.digest != **new)
        {
            return Err(conflict(wish.number, &served.digest, digest));
        }
        let version = match known(self.plan, wish) {
            Some(version) => version,
            None => {
                let found = self.inspect(&wish.url, wish.digest.as_deref()).await?;
                let Inspection { digest, partitions, records, bytes, .. } = found;
                Version { number: wish.number, url: wish.url.clone(), digest, partitions, records, bytes }
            }
        };
        match served {
            Some(served) if served.digest != version.digest => {
                Err(conflict(wish.number, &served.digest, &version.digest))
            }
            // It passed its checks when it first served, and nothing may delay a rollback.
            Some(_) => {
                candidate.version = Some(version);
                Ok(())
            }
            None => self.check(wish, candidate.version.insert(version)).await,
        }
    }

    async fn check(&self, wish: &Wish, version: &Version) -> Result<(), Cause> {
        // An earlier version is often smaller and has fewer fields; going back to it is no mistake.
        let serving =
            self.plan.serving.as_ref().map(|kept| &kept.version).filter(|old| old.number < wish.number);
        wish.checks.count(version.records, serving.map(|serving| serving.records))?;
        let Some(serving) = serving.filter(|_| !wish.checks.allow_schema_change) else { return Ok(()) };
        let before = match self.inspect(&serving.url, Some(&serving.digest)).await {
            Ok(before) => before,
            Err(cause) if matches!(cause.reason, Reason::WaitingForNode | Reason::SourceUnavailable) => {
                return Err(cause);
            }
            // The serving version is lost everywhere, and a push is the remedy.
            Err(_) => return Ok(()),
        };
        checks::schema(&before, &self.inspect(&version.url, Some(&version.digest)).await?)
    }

    async fn inspect(&self, url: &str, digest: Option<&str>) -> Result<Inspection, Cause> {
        let mut failure =
            Cause::new(Reason::WaitingForNode, "no node answers, so none can read the manifest");
        for &node in self.live.iter().take(MOST_ASKED) {
            match self.nodes.inspect(node, url, digest).await {
                Some(Ok(found)) => return Ok(found),
                // Another node may have a copy of its own.
                Some(Err(cause)) if self.plan.kept().any(|kept| Some(&*kept.version.digest) == digest) => {
                    failure = cause;
                }
                Some(Err(cause)) => return Err(cause),
                None => {}
            }
        }
        Err(failure)
    }
}

/// The version that a wish names, if the plan has it. This is what pins a digest on first sight.
fn known(plan: &Plan, wish: &Wish) -> Option<Version> {
    let version = &plan.find(wish.number)?.version;
    let is_same = wish.digest.as_ref().map_or(version.url == wish.url, |digest| *digest == version.digest);
    is_same.then(|| Version { url: wish.url.clone(), ..version.clone() })
}

/// Of wishes that give one number different digests, only one whose digest is in the plan stands.
fn refuse_rivals(plan: &Plan, candidates: &mut [Candidate<'_>]) {
    let is_active = |candidate: &Candidate<'_>| candidate.role != Role::Superseded;
    let claims: Vec<Version> =
        candidates.iter().filter(|c| is_active(c)).filter_map(|c| c.version.clone()).collect();
    for candidate in candidates.iter_mut().filter(|candidate| is_active(candidate)) {
        let Some(version) = &candidate.version else { continue };
        let is_planned = plan.find(version.number).is_some_and(|kept| kept.version.digest == version.digest);
        let rival =
            claims.iter().find(|other| other.number == version.number && other.digest != version.digest);
        if let Some(rival) = rival.filter(|_| !is_planned) {
            candidate.obstacle = Some(conflict(version.number, &rival.digest, &version.digest));
        }
    }
}

fn conflict(number: i64, taken: &str, offered: &str) -> Cause {
    let message =
        format!("version {number} already means {taken}, and this is {offered}; give it a new number");
    Cause::new(Reason::VersionConflict, message)
}
