//! From wishes to versions: which one is chosen, what each one names, and whether it is let in.

use crate::checks::inquiry::Inquiry;
use crate::checks::refusals::{Clearance, CountPassed, SchemaPassed};
use crate::checks::sampling::Sampling;
use crate::coordinator::coverage::Coverage;
use crate::coordinator::staging::{Reports, assess};
use crate::{Breach, Build, Cause, Comparison, Inspection, Nodes, Plan, Reason, Record, Version, Wish};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The highest version that is not held.
    Chosen,
    /// Held, and above the chosen one.
    Held,
    Superseded,
}

/// How far a version has come through its checks, in this pass.
#[derive(Clone, Debug)]
pub(crate) enum Standing {
    /// Superseded, so nothing was checked.
    Unexamined,
    /// Why it may not be staged or served.
    Blocked(Cause),
    /// The same, where a tenant's terms are the cause.
    Breaching(Breach, Cause),
    /// Its manifest passed, so it may be staged. The other checks need its files.
    Admitted(CountPassed, SchemaPassed),
    Cleared(Clearance),
}

#[derive(Clone, Debug)]
pub(crate) struct Candidate<'a> {
    pub wish: &'a Wish,
    pub role: Role,
    /// Known once a manifest has been read for it.
    pub version: Option<Version>,
    pub comparison: Option<Comparison>,
    pub standing: Standing,
    /// It is chosen, has served before, and has other data than what serves.
    pub is_rollback: bool,
}

impl Candidate<'_> {
    pub fn obstacle(&self) -> Option<&Cause> {
        match &self.standing {
            Standing::Blocked(cause) | Standing::Breaching(_, cause) => Some(cause),
            _ => None,
        }
    }

    pub fn breach(&self) -> Option<Breach> {
        if let Standing::Breaching(breach, _) = self.standing { Some(breach) } else { None }
    }

    pub fn is_barred(&self) -> bool {
        self.obstacle().is_some_and(|cause| cause.reason == Reason::RolledBack)
    }

    pub fn clearance(&self) -> Option<&Clearance> {
        if let Standing::Cleared(clearance) = &self.standing { Some(clearance) } else { None }
    }

    /// Whether the plan should have the version. A wait leaves alone what is there already.
    pub fn is_wanted(&self, plan: &Plan) -> bool {
        let is_planned = || plan.find(self.wish.number).map(|kept| &kept.version) == self.version.as_ref();
        self.role != Role::Superseded
            && self.version.is_some()
            && self.obstacle().is_none_or(|cause| cause.reason.is_wait() && is_planned())
    }
}

pub(crate) struct Admission<'a, N> {
    pub inquiry: &'a Inquiry<'a, N>,
    pub record: &'a Record,
}

impl<N: Nodes> Admission<'_, N> {
    /// One candidate for each wish, in order, and then one for the stand-in.
    ///
    /// Beside a push, the stand-in is held until the nodes have it, and then goes first. So neither can block the other.
    pub async fn admit<'w>(
        &self,
        wishes: &'w [Wish],
        stand_in: Option<&'w Wish>,
        reports: &Reports,
        now_ms: u64,
    ) -> Vec<Candidate<'w>> {
        let plan = &self.record.plan;
        let chosen = wishes.iter().filter(|wish| !wish.is_held(now_ms)).map(|wish| wish.number).max();
        let standing_in = stand_in.and_then(|wish| plan.find(wish.number));
        let goes_first = standing_in.is_some_and(|kept| {
            assess(plan, &kept.version, &kept.placement, reports, u16::MAX).obstacle.is_none()
        });
        let is_reverted = plan.retained.iter().any(|kept| Some(kept.version.number) == chosen);
        let mut candidates = Vec::new();
        for wish in wishes {
            let gives_way = goes_first && stand_in.is_some_and(|stand_in| stand_in.number != wish.number);
            let role = match wish.is_held(now_ms) {
                false if Some(wish.number) == chosen && !gives_way => Role::Chosen,
                _ if Some(wish.number) >= chosen => Role::Held,
                _ => Role::Superseded,
            };
            let waits = role == Role::Held && (goes_first || is_reverted);
            let mut candidate = self.consider(wish, role, waits).await;
            // It must not look Ready, as one does that is held and staged.
            if role == Role::Held && !wish.is_held(now_ms) && !candidate.is_barred() {
                candidate.standing = Standing::Blocked(after_the_rollback());
            }
            candidates.push(candidate);
        }
        if let Some(wish) = stand_in {
            let is_pushing = candidates.iter().any(|it| it.role == Role::Chosen && it.is_wanted(plan));
            candidates
                .push(self.consider(wish, if is_pushing { Role::Held } else { Role::Chosen }, false).await);
        }
        refuse_rivals(plan, &mut candidates);
        candidates
    }

    /// One that `waits` for a rollback is not examined: reading a manifest can take as long as object storage's timeout.
    async fn consider<'w>(&self, wish: &'w Wish, role: Role, waits: bool) -> Candidate<'w> {
        let (record, mut version) = (self.record, known(&self.record.plan, wish));
        let standing = match (role, self.refuse_foreign(wish)) {
            (Role::Superseded, _) => Ok(Standing::Unexamined),
            (_, Err(cause)) => Ok(Standing::Breaching(Breach::Source, cause)),
            _ if waits => self.refuse_barred(wish, version.as_ref()).and_then(|()| {
                let served = version.as_ref().and_then(|known| Clearance::of_served(record, known));
                served.map(Standing::Cleared).ok_or_else(after_the_rollback)
            }),
            _ => self.examine(wish, &mut version).await,
        };
        let goes_back = |version: &Version| {
            record.has_served(version) && record.served().next().is_some_and(|it| it.digest != version.digest)
        };
        Candidate {
            wish,
            role,
            comparison: version.as_ref().and_then(|version| self.known_comparison(version, role)),
            is_rollback: role == Role::Chosen && version.as_ref().is_some_and(goes_back),
            standing: standing.unwrap_or_else(Standing::Blocked),
            version,
        }
    }

    /// Runs the checks that read a version's files, once those are staged.
    pub async fn clear(&self, store: &str, reports: &Reports, candidates: &mut [Candidate<'_>], now_ms: u64) {
        for candidate in candidates.iter_mut() {
            let Candidate { wish, role, version: Some(version), comparison, standing, .. } = candidate else {
                continue;
            };
            let Standing::Admitted(count, schema) = &*standing else { continue };
            let staged = || {
                self.record.plan.kept().filter(|kept| kept.staged && kept.version.digest == version.digest)
            };
            let readable = staged().find(|kept| Coverage::new(kept, reports).is_complete());
            let Some(kept) = readable.or(staged().next()) else { continue };

            let sampling =
                Sampling { inquiry: self.inquiry, store, reports, max_unavailable: wish.max_unavailable };
            let mut sampled = None;
            if let Some(serving) = &self.record.plan.serving {
                let comparison =
                    comparison.get_or_insert(Comparison::of_manifests(version, &serving.version));
                let measure = sampling.compare(serving, kept, wish.checks.allow_schema_change, now_ms);
                let figures =
                    wish.checks.figures(comparison.sampled.clone(), *role == Role::Held, now_ms, measure);
                sampled = Some(figures.await.map(|figures| &*comparison.sampled.insert(figures)));
            }
            let absent = async {
                // Each node that was asked would wait for the missing replica, and the whole pass with it.
                if readable.is_none() {
                    let message = "checks.probeKeys waits for a partition that no answering node has";
                    return Err(Cause::new(Reason::WaitingForNode, message));
                }
                self.inquiry.absent_keys(store, version, &wish.checks.probe_keys).await
            };
            let cleared = async {
                let samples = wish.checks.samples(version, sampled)?;
                Ok(wish.checks.clear(count, schema, &wish.checks.probes(version, absent).await?, &samples))
            };
            match cleared.await {
                Ok(Some(clearance)) => *standing = Standing::Cleared(clearance),
                Ok(None) => {}
                Err(cause) => *standing = Standing::Blocked(cause),
            }
        }
        bind_twins(candidates);
    }

    /// As far as it needs no node.
    fn known_comparison(&self, version: &Version, role: Role) -> Option<Comparison> {
        let kept = self.record.plan.find(version.number).filter(|kept| kept.version.digest == version.digest);
        let noted = kept.and_then(|kept| kept.comparison.clone());
        let serving = &self.record.plan.serving.as_ref()?.version;
        if role == Role::Superseded {
            return noted;
        }
        if self.record.has_served(version) {
            // A rollback is compared with nothing, and the figures of its push are about another swap.
            return noted.filter(|_| version.number == serving.number);
        }
        noted
            .filter(|noted| noted.against == serving.number)
            .or(Some(Comparison::of_manifests(version, serving)))
    }

    /// `found` starts as the version that the plan has for the wish, and ends as the one that it names.
    async fn examine(&self, wish: &Wish, found: &mut Option<Version>) -> Result<Standing, Cause> {
        let served = self.record.digest_of(wish.number);
        if let Some((served, digest)) = served.zip(wish.digest.as_deref()).filter(|(old, new)| old != new) {
            return Err(conflict(wish.number, served, digest));
        }
        self.refuse_barred(wish, found.as_ref())?;
        let version = match found.take() {
            Some(version) => version,
            None => {
                let Inspection { digest, partitions, records, bytes, .. } = self.identify(wish).await?;
                Version { number: wish.number, url: wish.url.clone(), digest, partitions, records, bytes }
            }
        };
        if let Some(served) = served.filter(|&served| served != version.digest) {
            return Err(conflict(wish.number, served, &version.digest));
        }
        let version = &*found.insert(version);
        self.refuse_barred(wish, Some(version))?;
        if let Some(clearance) = Clearance::of_served(self.record, version) {
            return Ok(Standing::Cleared(clearance));
        }
        let serving = self.record.plan.serving.as_ref().map(|kept| &kept.version);
        let count = wish.checks.count(version, serving)?;
        let inspect = self.inspect(&version.url, Some(&version.digest));
        Ok(Standing::Admitted(
            count,
            wish.checks.schema(version, self.inquiry.baseline(serving), inspect).await?,
        ))
    }

    fn refuse_barred(&self, wish: &Wish, version: Option<&Version>) -> Result<(), Cause> {
        let digest = version.map(|version| version.digest.clone()).or(wish.digest.clone());
        let Some(barred) = self.record.bar_on(&Build { digest, ..wish.into() }) else { return Ok(()) };
        let which = match barred.version {
            own if own == wish.number => format!("version {own}"),
            other => format!("version {other}, which has the same data"),
        };
        let message = format!(
            "`lockstep rollback` has barred {which}; apply other data, or lift the bar with `lockstep rollback STORE --to {}`",
            wish.number
        );
        Err(Cause::new(Reason::RolledBack, message))
    }

    /// What has served may stay and come back, also once the tenant has lost that source.
    fn refuse_foreign(&self, wish: &Wish) -> Result<(), Cause> {
        let has_served = || self.record.served().any(|it| (it.number, it.url) == (wish.number, &wish.url));
        let why = wish.terms.as_ref().and_then(|terms| terms.foreign_url.as_ref()).filter(|_| !has_served());
        why.map_or(Ok(()), |why| Err(Cause::new(Reason::SourceNotAllowed, why)))
    }

    /// A node that is given a digest answers from its own files, whichever store they are for. So a tenant must show
    /// at its own URL any manifest that is new to this store.
    async fn identify(&self, wish: &Wish) -> Result<Inspection, Cause> {
        let is_own = |digest: &str| {
            self.record.plan.kept().any(|kept| kept.version.digest == digest)
                || self.record.served().any(|served| served.digest == digest)
        };
        let Some(claimed) = wish.digest.as_deref().filter(|digest| wish.terms.is_some() && !is_own(digest))
        else {
            return self.inspect(&wish.url, wish.digest.as_deref()).await;
        };
        let found = self.inspect(&wish.url, None).await?;
        if found.digest != claimed {
            let message = format!(
                "the manifest at source.url has the digest {}, and {claimed} was expected",
                found.digest
            );
            return Err(Cause::new(Reason::DigestMismatch, message));
        }
        Ok(found)
    }

    async fn inspect(&self, url: &str, digest: Option<&str>) -> Result<Inspection, Cause> {
        let is_planned = self.record.plan.kept().any(|kept| Some(&*kept.version.digest) == digest);
        self.inquiry.inspect(url, digest, is_planned).await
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
            candidate.standing = Standing::Blocked(conflict(version.number, &rival.digest, &version.digest));
        }
    }
}

/// Two chosen objects may name one version with different checks. It must pass those of both.
fn bind_twins(candidates: &mut [Candidate<'_>]) {
    let is_chosen = |candidate: &Candidate<'_>| candidate.role == Role::Chosen;
    let uncleared: Vec<_> =
        candidates.iter().filter(|c| is_chosen(c) && c.clearance().is_none()).cloned().collect();
    for candidate in candidates.iter_mut().filter(|c| is_chosen(c) && c.clearance().is_some()) {
        let named =
            |candidate: &Candidate<'_>| candidate.version.as_ref().map(|it| (it.number, it.digest.clone()));
        if let Some(twin) = uncleared.iter().find(|twin| named(twin) == named(candidate)) {
            candidate.standing = twin.standing.clone();
        }
    }
}

fn after_the_rollback() -> Cause {
    Cause::new(Reason::Switching, "a rollback goes first")
}

fn conflict(number: i64, taken: &str, offered: &str) -> Cause {
    let message =
        format!("version {number} already means {taken}, and this is {offered}; give it a new number");
    Cause::new(Reason::VersionConflict, message)
}
