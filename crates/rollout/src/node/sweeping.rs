//! What a node keeps on its volume. Everything else is deleted.

use std::collections::BTreeMap;

use crate::{Follower, Placement, Purpose, Start, Want};

/// Without its manifest, nobody can tell which files are a version's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    Here,
    /// It is being fetched, so far without trouble.
    Coming,
    Unobtainable,
}

#[derive(Clone, Debug, Default)]
pub struct Keep {
    /// By digest: the manifest, and the node's partitions under the placement.
    pub shares: Vec<(String, Placement)>,
    /// Whether to keep the files that the node found at its start and that no manifest has listed since.
    pub unlisted: bool,
}

/// Decides each store by itself, so that a sick one holds on to nothing but its own files.
#[derive(Clone, Debug, Default)]
pub struct Sweeper {
    /// What the last sweep kept for each store.
    kept: BTreeMap<String, Vec<(String, Placement)>>,
}

impl Sweeper {
    /// `None` while the node may not know all that it should keep.
    pub fn decide<'a>(
        &mut self,
        start: Start,
        followers: impl IntoIterator<Item = &'a Follower>,
        listing: impl Fn(&Want<'_>) -> Listing,
    ) -> Option<Keep> {
        if !start.were_peers_asked() || !start.knows_every_store() {
            return None;
        }
        let (mut before, mut keep) = (std::mem::take(&mut self.kept), Keep::default());
        for follower in followers {
            let (store, mut shares, mut is_coming) = (&follower.instruction().store, Vec::new(), false);
            for want in follower.wants() {
                shares.push((want.table.digest.clone(), want.placement.clone()));
                match (listing(&want), want.purpose) {
                    (Listing::Here, _) | (_, Purpose::Grace) => {}
                    (Listing::Coming, _) => is_coming = true,
                    (Listing::Unobtainable, purpose) => keep.unlisted |= purpose == Purpose::Serving,
                }
            }
            if is_coming {
                // The new version may share files with one that has just left the plan.
                let mut earlier = before.remove(store).unwrap_or_default();
                earlier.retain(|share| !shares.contains(share));
                shares.extend(earlier);
                keep.unlisted = true;
            }
            keep.shares.extend(shares.iter().cloned());
            self.kept.insert(store.clone(), shares);
        }
        Some(keep)
    }
}
