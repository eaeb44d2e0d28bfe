//! A rollback by hand: where it goes, and what it bars.

use crate::model::bars::Digests;
use crate::{Bars, Build, Record, Source, TableWish, Undone, Wish};

/// Past so many, the oldest bar is lifted.
const MOST_BARRED: usize = 100;
const MOST_UNDONE: usize = 10;

impl From<&Wish> for Build {
    fn from(wish: &Wish) -> Self {
        Self { version: wish.number, url: wish.url(), digest: wish.digest() }
    }
}

/// What one rollback comes to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rollback {
    pub bars: Bars,
    pub goal: Build,
    /// What was not barred before.
    pub left: Vec<Build>,
    /// False if it only lifts the bar from a version that has never served, and that no wish chooses.
    pub will_serve: bool,
}

impl Record {
    /// Takes over the latest rollback that a wish brings.
    pub fn note_bars(&mut self, wishes: &[Wish]) {
        let brought = wishes.iter().filter_map(|wish| wish.bars.as_ref());
        self.bars = brought.chain(&self.bars).max_by_key(|bars| bars.at_ms).cloned();
    }

    /// While barred data serves: a wish for the version that is to take its place.
    pub fn stand_in(&self, wishes: &[Wish], now_ms: u64) -> Option<Wish> {
        self.bar_on(&self.served().next()?.into())?;
        let named = self.served().find(|served| self.bars.as_ref().is_some_and(|it| it.to == served.number));
        let goal = named.filter(|&it| self.bar_on(&it.into()).is_none())?;
        let unasked = || Wish { retain: self.plan.retained.len().max(1), ..Wish::default() };
        let model = chosen(wishes, now_ms).cloned().unwrap_or_else(unasked);
        let table = |Source { table: name, url, digest }| {
            // The retained versions have the serving one's counts.
            let mut known = self.plan.serving.iter().chain(self.plan.find(goal.number));
            let replicas = known.find_map(|kept| kept.table(&name)).and_then(|placed| placed.replicas);
            TableWish { name, url, digest: Some(digest), replicas, ..TableWish::default() }
        };
        let tables = self.sources_of(goal).into_iter().map(table).collect();
        Some(Wish { number: goal.number, tables, terms: None, ..model })
    }

    /// Goes back to version `to`, or else by one step. A wish should have its digest if that is known.
    ///
    /// `None` if there is no such version.
    pub fn roll_back(&self, wishes: &[Wish], to: Option<i64>, now_ms: u64) -> Option<Rollback> {
        let mut record = self.clone();
        record.note_bars(wishes);
        let (serving, chosen) =
            (record.served().next().map(Build::from), chosen(wishes, now_ms).map(Build::from));
        let is_coming = |build: &&Build| record.undone_in(&record.digests_of(build, wishes)).is_none();
        let goal = match to {
            Some(number) => record.named(number, wishes)?,
            None => record.step_back(serving.clone()?, chosen.as_ref().filter(is_coming))?,
        };
        let has_served = record.served().any(|served| Build::from(served) == goal);
        let is_chosen = chosen.as_ref().is_some_and(|chosen| chosen.has_data_of(&goal));
        // Undoing a rollback says nothing against the version that stood in.
        let only_lifts = !has_served || is_chosen && record.bar_on(&goal).is_some();

        // Calling off a push that repeats earlier data says nothing against the version that had it.
        let chosen = chosen.map(|chosen| {
            let repeats =
                record.predecessors().any(|it| it.number != chosen.version && chosen.has_data_of(&it.into()));
            Build { digest: chosen.digest.clone().filter(|_| !repeats || is_chosen), ..chosen }
        });
        let mut left: Vec<Build> = [serving, chosen].into_iter().flatten().collect();
        left.retain(|build| !only_lifts && !build.has_data_of(&goal) && record.bar_on(build).is_none());
        left.dedup_by(|chosen, serving| chosen.has_data_of(serving));
        let Bars { at_ms, barred, mut undone, .. } = record.bars.clone().unwrap_or_default();
        let tables = record.digests_of(&goal, wishes);
        undone.retain(|it| !it.is_in(&tables));
        let undo = |build: &Build| Undone::between(build.version, &record.digests_of(build, wishes), &tables);
        let undone = left.iter().filter_map(undo).chain(undone).take(MOST_UNDONE).collect();
        let staying = barred.into_iter().filter(|barred| !barred.has_data_of(&goal));
        let barred = left.iter().cloned().chain(staying).take(MOST_BARRED).collect();
        let bars = Bars { at_ms: now_ms.max(at_ms + 1), to: goal.version, barred, undone };
        Some(Rollback { bars, goal, left, will_serve: has_served || is_chosen })
    }

    /// The bar on some tables of a new version.
    pub(crate) fn undone_in(&self, version: &Digests) -> Option<&Undone> {
        self.bars.iter().flat_map(|bars| &bars.undone).find(|undone| undone.is_in(version))
    }

    /// Empty unless all are known.
    fn digests_of(&self, build: &Build, wishes: &[Wish]) -> Digests {
        if let Some(served) = self.served().find(|&served| Build::from(served) == *build) {
            return self.sources_of(served).into_iter().map(|source| (source.table, source.digest)).collect();
        }
        let tables =
            wishes.iter().filter(|&wish| Build::from(wish) == *build).take(1).flat_map(|wish| &wish.tables);
        tables
            .map(|table| Some((table.name.clone(), table.digest.clone()?)))
            .collect::<Option<_>>()
            .unwrap_or_default()
    }

    /// A version that has served, or that is barred.
    fn named(&self, number: i64, wishes: &[Wish]) -> Option<Build> {
        let wished = wishes.iter().map(Build::from).filter(|build| {
            self.bar_on(build).is_some() || self.undone_in(&self.digests_of(build, wishes)).is_some()
        });
        let barred = self.bars.iter().flat_map(|bars| bars.barred.clone());
        self.served().map(Build::from).chain(wished).chain(barred).find(|build| build.version == number)
    }

    /// If an earlier version is on its way back, that is the goal. A push is called off.
    fn step_back(&self, serving: Build, chosen: Option<&Build>) -> Option<Build> {
        let coming = chosen.filter(|chosen| !chosen.has_data_of(&serving) && self.bar_on(chosen).is_none());
        let mut earlier = self.predecessors().map(Build::from).peekable();
        let last = earlier.peek().cloned();
        let Some(coming) = coming else { return last };
        let called_off = self.bar_on(&serving).is_none().then_some(serving);
        earlier
            .find(|it| it.has_data_of(coming) && (it.version == coming.version || it.url == coming.url))
            .or(called_off)
            .or(last)
    }
}

fn chosen(wishes: &[Wish], now_ms: u64) -> Option<&Wish> {
    wishes
        .iter()
        .filter(|wish| wish.channel.is_none() && !wish.is_held(now_ms))
        .max_by_key(|wish| wish.number)
}
