//! From wishes to versions: which one is chosen, what each one names, and whether it is let in.

use std::collections::BTreeMap;

use crate::checks::inquiry::Inquiry;
use crate::checks::refusals::{Clearance, TablesStay};
use crate::coordinator::candidate::{Candidate, Role, Standing};
use crate::coordinator::gate::wait_for_cluster;
use crate::coordinator::room::refuse_oversize;
use crate::coordinator::staging::{Reports, assess};
use crate::coordinator::tables::for_each_table;
use crate::wording::some_of;
use crate::{
    Breach, Build, Cause, Comparison, Inspection, Nodes, Plan, Reason, Record, Served, Table, TableWish,
    Version, Wish,
};

pub(crate) struct Admission<'a, N> {
    pub inquiry: &'a Inquiry<'a, N>,
    pub store: &'a str,
    pub record: &'a Record,
    pub reports: &'a Reports,
}

impl<N: Nodes> Admission<'_, N> {
    /// One candidate for each wish, in order, and then one for the stand-in.
    ///
    /// Beside a push, the stand-in is held until the nodes have it, and then goes first. So neither can block the other.
    pub async fn admit<'w>(
        &self,
        wishes: &'w [Wish],
        stand_in: Option<&'w Wish>,
        now_ms: u64,
    ) -> Vec<Candidate<'w>> {
        let plan = &self.record.plan;
        let highest = |channel: &Option<String>| {
            let rivals = wishes.iter().filter(|wish| wish.channel == *channel && !wish.is_held(now_ms));
            rivals.map(|wish| wish.number).max()
        };
        let standing_in = stand_in.and_then(|wish| plan.find(wish.number));
        let goes_first = standing_in
            .is_some_and(|kept| assess(plan, &kept.shares(), self.reports, u16::MAX).obstacle.is_none());
        let mut plain = wishes.iter().filter(|wish| wish.channel.is_none() && !wish.is_held(now_ms));
        let is_reverted = plain.any(|wish| Some(wish.number) == highest(&None) && self.is_revert(wish));
        let mut candidates = Vec::new();
        for wish in wishes {
            let gives_way = goes_first && stand_in.is_some_and(|stand_in| stand_in.number != wish.number);
            let chosen = highest(&wish.channel);
            let role = match !wish.is_held(now_ms) && Some(wish.number) == chosen {
                true if wish.channel.is_some() => Role::OnChannel,
                true if !gives_way => Role::Chosen,
                _ if Some(wish.number) >= chosen => Role::Held,
                _ => Role::Superseded,
            };
            let waits = matches!(role, Role::Held | Role::OnChannel) && (goes_first || is_reverted);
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

    /// Whether it names a retained version that may serve. One that is refused must not keep others waiting.
    fn is_revert(&self, wish: &Wish) -> bool {
        let plan = &self.record.plan;
        plan.retained.iter().filter(|kept| kept.version.number == wish.number).any(|kept| {
            version_of(wish, &known(plan, wish))
                .is_some_and(|version| kept.is(&version) && self.refuse_barred(wish, Some(&version)).is_ok())
        })
    }

    /// One that `waits` for a rollback is not examined: reading a manifest can take as long as object storage's timeout.
    async fn consider<'w>(&self, wish: &'w Wish, role: Role, waits: bool) -> Candidate<'w> {
        let (record, mut tables) = (self.record, known(&self.record.plan, wish));
        let standing = match (role, self.refuse_foreign(wish)) {
            (Role::Superseded, _) => Ok(Standing::Unexamined),
            (_, Err(cause)) => Ok(Standing::Breaching(Breach::Source, cause)),
            _ if waits => self.recall(wish, version_of(wish, &tables)),
            _ => self.examine(wish, &mut tables).await,
        };
        let version = version_of(wish, &tables);
        tables.retain(|_| version.is_some());
        let goes_back = |version: &Version| {
            record.has_served(version) && record.served().next().is_some_and(|it| it.digest != version.digest)
        };
        Candidate {
            wish,
            role,
            comparisons: version
                .as_ref()
                .map(|it| self.known_comparisons(it, &tables, role))
                .unwrap_or_default(),
            is_rollback: role == Role::Chosen && version.as_ref().is_some_and(goes_back),
            standing: standing.unwrap_or_else(Standing::Blocked),
            version,
            tables,
        }
    }

    /// As far as they need no node.
    fn known_comparisons(
        &self,
        version: &Version,
        tables: &[Table],
        role: Role,
    ) -> BTreeMap<String, Comparison> {
        let plan = &self.record.plan;
        let kept = plan.find(version.number).filter(|kept| kept.is(version));
        let compare = |table: &Table| {
            let noted = kept.and_then(|kept| kept.table(&table.name)?.comparison.clone());
            let serving = plan.serving.as_ref()?;
            let against = serving.version.number;
            let is_on_channel =
                role == Role::OnChannel && plan.channels.values().any(|kept| kept.is(version));
            if role == Role::Superseded
                || is_on_channel && noted.as_ref().is_none_or(|it| it.against == against)
            {
                return noted;
            }
            if self.record.has_served(version) {
                // A rollback is compared with nothing, and the figures of its push are about another swap.
                return noted.filter(|_| version.number == against);
            }
            let before = &serving.table(&table.name)?.table;
            noted
                .filter(|noted| noted.against == against)
                .or(Some(Comparison::of_manifests(table, before, against)))
        };
        tables.iter().filter_map(|table| Some((table.name.clone(), compare(table)?))).collect()
    }

    fn earlier_clearance(&self, wish: &Wish, version: &Version) -> Option<Clearance> {
        let on_channel = || Clearance::of_channel(self.record, wish.channel.as_ref()?, version);
        Clearance::of_served(self.record, version).or_else(on_channel)
    }

    /// What the record alone says of it.
    fn recall(&self, wish: &Wish, version: Option<Version>) -> Result<Standing, Cause> {
        self.refuse_barred(wish, version.as_ref())?;
        wait_for_cluster(wish, self.record, self.reports)?;
        let passed = version.and_then(|known| self.earlier_clearance(wish, &known));
        passed.map(Standing::Cleared).ok_or_else(after_the_rollback)
    }

    /// `found` starts as the tables that the plan has for the wish, and ends as all that it names.
    async fn examine(&self, wish: &Wish, found: &mut Vec<Table>) -> Result<Standing, Cause> {
        let (served, serving) = (self.record.digest_of(wish.number), self.record.plan.serving.as_ref());
        let refuse_conflict = |digest: Option<&str>| match served.zip(digest) {
            Some((served, digest)) if served != digest => Err(conflict(wish.number, served, digest)),
            _ => Ok(()),
        };
        refuse_conflict(wish.digest().as_deref())?;
        self.refuse_barred(wish, version_of(wish, found).as_ref())?;
        wait_for_cluster(wish, self.record, self.reports)?;
        let unknown =
            wish.tables.iter().filter(|wished| !found.iter().any(|table| table.name == wished.name));
        let identify = |wished: &TableWish| {
            let (name, url, digest) = (wished.name.clone(), wished.url.clone(), wished.digest.clone());
            async move {
                let Inspection { digest, partitions, records, bytes, .. } =
                    self.identify(wish, &url, digest.as_deref()).await?;
                Ok(Table { name, url, digest, partitions, records, bytes })
            }
        };
        let calls = unknown.map(|wished| (&*wished.name, identify(wished))).collect();
        let identified = for_each_table(calls).await?;
        found.extend(identified);
        found.sort_by(|one, other| one.name.cmp(&other.name));
        let version = Version::of(wish.number, &*found);
        refuse_conflict(Some(&version.digest)).inspect_err(|_| found.clear())?;
        self.refuse_barred(wish, Some(&version))?;
        if let Some(clearance) = self.earlier_clearance(wish, &version) {
            return Ok(Standing::Cleared(clearance));
        }
        self.refuse_undone(wish, found)?;
        refuse_oversize(wish, found, self.reports.len())?;
        let stay = TablesStay::check(wish, (&version, found), serving)?;
        let mut calls = Vec::new();
        for (table, wished) in found.iter().filter_map(|table| Some((table, wish.table(&table.name)?))) {
            let before = serving.and_then(|kept| kept.table(&table.name)).map(|placed| &placed.table);
            calls.push((&*table.name, async move {
                let count = wished.checks.count(table, before)?;
                let inspect = self.inspect(&table.url, Some(&table.digest));
                Ok((count, wished.checks.schema(table, self.inquiry.baseline(before), inspect).await?))
            }));
        }
        Ok(Standing::Admitted(stay, for_each_table(calls).await?))
    }

    fn refuse_barred(&self, wish: &Wish, version: Option<&Version>) -> Result<(), Cause> {
        let build = version.map_or_else(|| Build::from(wish), |version| Served::from(version).into());
        let Some(barred) = self.record.bar_on(&build) else { return Ok(()) };
        let which = match barred.version {
            own if own == wish.number => format!("version {own}"),
            other => format!("version {other}, which has the same data"),
        };
        Err(self.barred(wish, &which))
    }

    fn refuse_undone(&self, wish: &Wish, tables: &[Table]) -> Result<(), Cause> {
        let digests = tables.iter().map(|table| (table.name.clone(), table.digest.clone())).collect();
        let Some(undone) = self.record.undone_in(&digests) else { return Ok(()) };
        let which =
            format!("version {}, whose table {} this one has too", undone.version, some_of(&undone.tables));
        Err(self.barred(wish, &which))
    }

    fn barred(&self, wish: &Wish, which: &str) -> Cause {
        let message = format!(
            "`lockstep rollback` has barred {which}; apply other data, or lift the bar with `lockstep rollback {} --to {}`",
            self.store, wish.number
        );
        Cause::new(Reason::RolledBack, message)
    }

    /// What has served may stay and come back, also once the tenant has lost that source.
    fn refuse_foreign(&self, wish: &Wish) -> Result<(), Cause> {
        let on_channels = self.record.plan.channels.values().filter(|_| wish.channel.is_some());
        let mut served = self.record.served().chain(on_channels.map(|kept| Served::from(&kept.version)));
        let mut has_served = || served.any(|it| (it.number, it.url) == (wish.number, &wish.url()));
        let why = wish.terms.as_ref().and_then(|terms| terms.foreign_url.as_ref()).filter(|_| !has_served());
        why.map_or(Ok(()), |why| Err(Cause::new(Reason::SourceNotAllowed, why)))
    }

    /// A node that is given a digest answers from its own files, whichever store they are for. So a tenant must show
    /// at its own URL any manifest that is new to this store.
    async fn identify(&self, wish: &Wish, url: &str, digest: Option<&str>) -> Result<Inspection, Cause> {
        let is_own = |digest: &str| {
            self.record.plan.tables().any(|placed| placed.table.digest == digest)
                || self.record.history.iter().flat_map(|entry| entry.sources()).any(|it| it.digest == digest)
        };
        let Some(claimed) = digest.filter(|digest| wish.terms.is_some() && !is_own(digest)) else {
            return self.inspect(url, digest).await;
        };
        let found = self.inspect(url, None).await?;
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
        let is_planned = self.record.plan.tables().any(|placed| Some(&*placed.table.digest) == digest);
        self.inquiry.inspect(url, digest, is_planned).await
    }
}

/// The tables of a wish that the plan has under its number. This is what pins a digest on first sight.
fn known(plan: &Plan, wish: &Wish) -> Vec<Table> {
    let planned =
        plan.find(wish.number).into_iter().flat_map(|kept| &kept.tables).map(|placed| &placed.table);
    let wished = |table: &Table| {
        let TableWish { url, digest, .. } = wish.table(&table.name)?;
        let is_same = digest.as_ref().map_or(table.url == *url, |digest| *digest == table.digest);
        is_same.then(|| Table { url: url.clone(), ..table.clone() })
    };
    planned.filter_map(wished).collect()
}

/// `None` unless these are all of its tables.
fn version_of(wish: &Wish, tables: &[Table]) -> Option<Version> {
    (tables.len() == wish.tables.len()).then(|| Version::of(wish.number, tables))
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

fn after_the_rollback() -> Cause {
    Cause::new(Reason::Switching, "a rollback goes first")
}

fn conflict(number: i64, taken: &str, offered: &str) -> Cause {
    let message =
        format!("version {number} already means {taken}, and this is {offered}; give it a new number");
    Cause::new(Reason::VersionConflict, message)
}
