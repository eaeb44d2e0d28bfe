//! One partition's records in stored order: those of the input, and in a merge those that the base keeps.

use std::cmp::Ordering;

use lockstep_format::{KeyHash, Record};

use crate::record::content::ContentType;
use crate::record::layout::StampPlace;
use crate::record::stamp;
use crate::sort::{Action, Item, Merge, Runs};
use crate::{Error, Fingerprint, Version, show_key};

/// What became of the input's keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    pub added: u64,
    pub replaced: u64,
    pub removed: u64,
    /// To be deleted, and not in the base.
    pub absent: u64,
    /// Rows that were left out, since the base has a newer one.
    pub outdated: u64,
    /// Likewise deletes.
    pub outdated_deletes: u64,
    /// Of all the new version's records, if the options ask for it.
    pub(crate) fingerprint: Fingerprint,
}

impl Tally {
    pub(super) fn add(&mut self, other: Self) {
        self.added += other.added;
        self.replaced += other.replaced;
        self.removed += other.removed;
        self.absent += other.absent;
        self.outdated += other.outdated;
        self.outdated_deletes += other.outdated_deletes;
        self.fingerprint.add(other.fingerprint);
    }
}

/// The version that a merge starts from.
pub(crate) struct Base<'a> {
    pub version: &'a Version,
    /// Where its values say how new they are.
    pub stamp_place: Option<StampPlace>,
    /// The changes are a table's own, which removes a row before it puts another in its place.
    pub is_earlier_snapshot: bool,
}

pub(super) enum Step<'a> {
    /// The base's next record stays.
    Keep,
    /// It goes.
    Remove,
    Put {
        item: Item<'a>,
        replaces: bool,
    },
}

pub(super) struct Overlay<'a> {
    runs: &'a Runs<'a>,
    merge: Merge<'a>,
    /// The merge's next hash, or its end, once it has been looked at.
    head: Option<Option<KeyHash>>,
    base: Option<&'a Base<'a>>,
    pub tally: Tally,
    /// What the typed rows that were kept need.
    pub content: ContentType,
    /// No kept row can need more.
    most_content: ContentType,
    buffers: [Vec<u8>; 2],
}

impl<'a> Overlay<'a> {
    pub fn new(
        runs: &'a Runs<'a>,
        base: Option<&'a Base<'a>>,
        number: u32,
        count: u32,
    ) -> Result<Self, Error> {
        let typed = base.map(|base| base.version.manifest()).filter(|manifest| manifest.row().is_some());
        let most_content =
            typed.and_then(|manifest| manifest.content_type().parse().ok()).unwrap_or_default();
        let (merge, (head, tally, content, buffers)) = (Merge::new(runs, number, count)?, Default::default());
        Ok(Self { runs, merge, head, base, tally, content, most_content, buffers })
    }

    /// `old` is the base's first record that no step has dealt with.
    #[inline]
    pub fn next(&mut self, old: Option<(KeyHash, Record<'_>)>) -> Result<Option<Step<'_>>, Error> {
        let old = old.zip(self.base);
        loop {
            let head = match self.head {
                Some(head) => head,
                None => *self.head.insert(self.merge.advance()?),
            };
            let same_key = match (old, head) {
                (None, None) => return Ok(None),
                (None, Some(_)) => None,
                (Some(((_, old), base)), None) => return self.keep(base, old),
                (Some(((hash, old), base)), Some(head)) => {
                    match hash.cmp(&head).then_with(|| old.key.cmp(self.merge.item().key())) {
                        Ordering::Less => return self.keep(base, old),
                        Ordering::Equal => Some((base, old)),
                        Ordering::Greater => None,
                    }
                }
            };
            self.head = None;
            let action = self.merge.item().action();
            let count = match (same_key, action) {
                (Some((base, old)), _) if self.is_outdated(base, old)? => {
                    let Tally { outdated, outdated_deletes, .. } = &mut self.tally;
                    *(if action == Action::Put { outdated } else { outdated_deletes }) += 1;
                    return self.keep(base, old);
                }
                (Some(_), Action::Put) => &mut self.tally.replaced,
                (None, Action::Put) => &mut self.tally.added,
                (Some(_), _) => {
                    self.tally.removed += 1;
                    return Ok(Some(Step::Remove));
                }
                (None, _) => {
                    self.tally.absent += u64::from(action == Action::Delete);
                    continue;
                }
            };
            *count += 1;
            let item = self.merge.item();
            if self.runs.options.fingerprint {
                self.tally.fingerprint.add(Fingerprint::of(item.hash(), item.value()));
            }
            return Ok(Some(Step::Put { item, replaces: same_key.is_some() }));
        }
    }

    #[inline]
    fn keep(&mut self, base: &Base<'_>, old: Record<'_>) -> Result<Option<Step<'static>>, Error> {
        if self.content < self.most_content
            && let Some(row_type) = base.version.row_type()
        {
            let [plain, shown] = &mut self.buffers;
            let kind = row_type.show(base.version.plain(old.value, plain)?, shown);
            let kind = kind.map_err(|cause| Error::file(base.version.url(), cause))?;
            self.content = self.content.max(ContentType::of(kind));
        }
        if self.runs.options.fingerprint {
            let plain = base.version.plain(old.value, &mut self.buffers[0])?;
            self.tally.fingerprint.add(Fingerprint::of(KeyHash::of(old.key), plain));
        }
        Ok(Some(Step::Keep))
    }

    /// A log that is replayed, or a row that comes late, must not put an older value in the place of a newer.
    fn is_outdated(&mut self, base: &Base<'_>, old: Record<'_>) -> Result<bool, Error> {
        let Some(place) = &base.stamp_place else { return Ok(false) };
        let (item, [plain, shown]) = (self.merge.item(), &mut self.buffers);
        let mut stamp_in = |value| match base.version.row_type() {
            Some(row_type) => row_type.show(value, shown).map_or(Vec::new(), |_| place.stamp_in(shown)),
            None => place.stamp_in(value),
        };
        let old = stamp_in(base.version.plain(old.value, plain)?);
        // From the value, which `--type` may have converted as it did the base's.
        let mut new = if item.action() == Action::Put { stamp_in(item.value()) } else { item.stamp().into() };
        if base.version.row_type().is_some() {
            stamp::adopt_zone(&mut new, &old);
        }
        if old.is_empty() || new.is_empty() && item.action() == Action::Delete {
            return Ok(false);
        }
        stamp::is_newer(&old, &new).map_err(|cause| Error::Undecided {
            key: show_key(item.key()),
            first: self.runs.place(item.action(), item.origin()),
            second: "its row in the base".into(),
            cause: cause.into(),
        })
    }
}
