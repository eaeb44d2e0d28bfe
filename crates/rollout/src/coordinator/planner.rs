//! The next plan, from the present one, the wishes and the nodes' reports.

use lockstep_format::join_name;

use crate::coordinator::candidate::{Candidate, Role};
use crate::coordinator::staging::{Reports, assess};
use crate::model::kept::Share;
use crate::{Cause, Comparison, EVERY_NODE, Kept, Placed, Placement, Plan, Reason, Table, Version, Wish};

#[derive(Clone, Copy)]
pub(crate) struct Planner<'a> {
    pub store: &'a str,
    /// The zone of each node that the spec asks for.
    pub zones: &'a [Option<String>],
    pub running: u16,
    pub candidates: &'a [Candidate<'a>],
}

impl Planner<'_> {
    /// What the nodes should hold. The live versions and their placements change only by a commit.
    pub fn arrange(&self, plan: &Plan) -> Plan {
        let mut next = Plan { target: None, held: Vec::new(), bound_for: Default::default(), ..plan.clone() };
        let mut wanted: Vec<_> =
            self.candidates.iter().filter(|candidate| candidate.is_wanted(plan)).collect();
        wanted.sort_by_key(|candidate| (candidate.wish.number, candidate.role));
        for candidate in wanted.iter().rev() {
            if let Some((name, kept)) = candidate.wish.channel.clone().zip(candidate.on_channel(plan)) {
                next.channels.insert(name, as_wished(kept, candidate));
            }
        }
        let is_serving =
            |wish: &Wish| plan.serving.as_ref().is_some_and(|it| it.version.number == wish.number);
        wanted
            .retain(|it| it.wish.channel.is_none() || it.on_channel(plan).is_none() && !is_serving(it.wish));
        // Of two objects for one version, the one that is not held counts.
        wanted.dedup_by_key(|candidate| candidate.wish.number);
        let mut retain = None;
        for candidate @ Candidate { wish, role, .. } in wanted {
            if let Some(serving) = next.serving.as_mut().filter(|_| is_serving(wish)) {
                *serving = as_wished(serving, candidate);
                retain = Some(wish.retain);
            } else if *role == Role::Chosen {
                // A retained version stays listed there too, in case the rollback is called off.
                next.target = self.keep(plan, candidate);
            } else if (*role == Role::OnChannel || plan.find_served(wish.number).is_none())
                && let Some(kept) = self.keep(plan, candidate)
            {
                next.held.push(kept);
                next.bound_for.extend(wish.channel.clone().map(|channel| (wish.number, channel)));
            }
        }
        let stays = |kept: &Kept| next.target.iter().chain(&next.held).any(|it| it.is(&kept.version));
        next.refused.retain(|&number| plan.find(number).is_some_and(stays));

        if let Some(count) = self.retain_now(plan).or(retain) {
            next.retain(count);
        }

        for placed in next.serving.iter_mut().flat_map(|serving| &mut serving.tables) {
            self.follow(placed, placed.replicas, None);
        }
        // Others wait for the serving version's placement, so that a partition has the same home in all.
        let serving = next.serving.as_ref();
        let model = |placed: &Placed| serving.and_then(|serving| model_in(serving, &placed.table));
        let others = next.target.iter_mut().chain(&mut next.held).chain(next.channels.values_mut());
        for placed in others.flat_map(|kept| &mut kept.tables) {
            self.follow(placed, placed.replicas, model(placed));
        }
        for placed in next.retained.iter_mut().flat_map(|kept| &mut kept.tables) {
            self.follow(placed, self.retained_replicas(serving, placed), model(placed));
        }
        next
    }

    /// A lower `retain` counts before the swap, since the push may need that disk. Not during a rollback, which needs
    /// what is retained.
    fn retain_now(&self, plan: &Plan) -> Option<usize> {
        let chosen = self.candidates.iter().filter(|candidate| candidate.role == Role::Chosen);
        let last = chosen.rev().find(|it| it.is_wanted(plan) || it.is_barred() || it.is_rollback)?;
        (!last.is_rollback || last.is_barred()).then_some(last.wish.retain)
    }

    /// Notes the versions that are staged, and ends the moves that are done.
    pub fn settle(&self, plan: &Plan, reports: &Reports) -> Plan {
        let mut next = plan.clone();
        for kept in next.target.iter_mut().chain(&mut next.held).chain(&mut next.retained) {
            for placed in &mut kept.tables {
                let is_staged = |&placement: &&Placement| {
                    self.is_staged(plan, &kept.version, &[(&placed.table, placement)], reports)
                };
                let Some(staged) = placed.placements().rev().find(is_staged).cloned() else { continue };
                placed.moving_to.take_if(|next| *next == staged);
                placed.placement = staged;
                placed.staged = true;
            }
        }
        next
    }

    /// Notes the samples and refusals of the versions that wait. The manifests' figures alone are not worth a new plan.
    pub fn annotate(&self, plan: &Plan) -> Plan {
        let mut next = plan.clone();
        for Kept { version, tables } in next.target.iter_mut().chain(&mut next.held) {
            for placed in tables {
                let sampled = self.comparison(version, &placed.table).filter(|it| it.sampled.is_some());
                placed.comparison = sampled.or(placed.comparison.take());
            }
            // A check that cannot run for the moment does not lift its refusal.
            let mut causes = self.wishing_for(version).filter_map(Candidate::obstacle);
            if causes.any(|cause| cause.reason == Reason::CheckFailed) {
                next.refused.insert(version.number);
            } else if self.wishing_for(version).any(|it| it.clearance().is_some()) {
                next.refused.remove(&version.number);
            }
        }
        next
    }

    pub fn wishing_for(&self, version: &Version) -> impl Iterator<Item = &Candidate<'_>> {
        self.candidates.iter().filter(move |candidate| candidate.version.as_ref() == Some(version))
    }

    pub fn comparison(&self, version: &Version, table: &Table) -> Option<Comparison> {
        let comparisons = self.wishing_for(version).filter_map(|other| other.comparisons.get(&table.name));
        comparisons.max_by_key(|it| it.sampled.as_ref().map(|sampled| sampled.at_ms)).cloned()
    }

    /// The chosen wish speaks for the whole store.
    pub fn ruling_wish(&self) -> Option<&Wish> {
        self.candidates
            .iter()
            .find(|candidate| candidate.role == Role::Chosen)
            .map(|candidate| candidate.wish)
    }

    /// A rollback waits only for the last replica of a partition. Of two objects for one version, the chosen one counts.
    pub fn max_unavailable(&self, version: &Version) -> u16 {
        if self.wishing_for(version).any(|other| other.is_rollback) {
            return u16::MAX;
        }
        let own = |it: &&Candidate<'_>| it.role != Role::Superseded && it.wish.number == version.number;
        let wish = self.candidates.iter().filter(own).min_by_key(|it| it.role).map(|it| it.wish);
        let wish = wish.or(self.ruling_wish());
        wish.map_or(0, |wish| wish.max_unavailable)
    }

    /// The replica count to plan for, or why the cluster cannot give it.
    pub fn replicas(&self, asked: Option<u8>, table: &str, partitions: u32) -> Result<u8, Cause> {
        let nodes = self.zones.len();
        if asked == Some(EVERY_NODE) && nodes > 0 {
            return Ok(Placement::most_replicas(nodes, partitions));
        }
        let replicas = asked.unwrap_or(if nodes > 1 { 2 } else { 1 }).max(1);
        if usize::from(replicas) <= nodes {
            return Ok(replicas);
        }
        let message = format!(
            "store {} has {replicas} replicas and the cluster's spec.nodes is {nodes}; \
             raise spec.nodes or lower replicas",
            join_name(self.store, table)
        );
        Err(Cause::new(Reason::TooFewNodes, message))
    }

    /// A retained table has the count of the serving one of its name. Without one, no wish could lower its count, so
    /// that gives way to the cluster's size.
    pub fn retained_replicas(&self, serving: Option<&Kept>, placed: &Placed) -> Option<u8> {
        let possible = |count: u8| if usize::from(count) > self.zones.len() { EVERY_NODE } else { count };
        serving
            .and_then(|kept| kept.table(&placed.table.name))
            .map_or(placed.replicas.map(possible), |it| it.replicas)
    }

    /// Every node's zone, or the wait for a node whose zone has never been seen.
    pub fn known_zones(&self) -> Result<Vec<String>, Cause> {
        let unscheduled =
            |node| Cause::new(Reason::WaitingForNode, format!("node {node} is not scheduled yet"));
        self.zones
            .iter()
            .enumerate()
            .map(|(node, zone)| zone.clone().ok_or_else(|| unscheduled(node)))
            .collect()
    }

    /// `None` if the table stays where it is. Asking for more replicas than there are nodes holds up no scaling.
    pub fn replicas_to_move_to(&self, placed: &Placed, asked: Option<u8>) -> Option<u8> {
        let possible = |asked| self.replicas(asked, &placed.table.name, placed.table.partitions).ok();
        let replicas = possible(asked).or_else(|| possible(Some(placed.placement.replicas())));
        replicas.filter(|&replicas| !self.has_shape(&placed.placement, replicas))
    }

    fn has_shape(&self, placement: &Placement, replicas: u8) -> bool {
        usize::from(placement.nodes()) == self.zones.len() && placement.replicas() == replicas
    }

    pub fn is_staged(&self, plan: &Plan, version: &Version, shares: &[Share<'_>], reports: &Reports) -> bool {
        assess(plan, shares, reports, self.max_unavailable(version)).obstacle.is_none()
    }

    /// A version keeps the placements that it has, so that going back to it needs no fetch.
    fn keep(&self, plan: &Plan, candidate: &Candidate<'_>) -> Option<Kept> {
        let (wish, version) = (candidate.wish, candidate.version.as_ref()?);
        if let Some(kept) = plan.find(wish.number).filter(|kept| kept.is(version)) {
            let mut kept = as_wished(kept, candidate);
            if plan.find_served(wish.number).is_some() {
                kept.tables.iter_mut().for_each(|placed| placed.comparison = None);
            }
            return Some(kept);
        }
        let place = |among: Self, table: &Table| {
            let replicas = wish.replicas_of(&table.name);
            let count = among.replicas(replicas, &table.name, table.partitions).ok()?;
            // Where the nodes have these files already, they need not be fetched or stored again.
            let twins =
                plan.tables().filter(|placed| placed.table.digest == table.digest).map(Placed::destination);
            let model = plan.serving.as_ref().and_then(|serving| model_in(serving, table));
            let placement = among.place(table, count, twins.chain(model), model)?;
            Some(Placed { replicas, ..Placed::new(table.clone(), placement) })
        };
        let place_all =
            |among: Self| candidate.tables.iter().map(|table| place(among, table)).collect::<Option<_>>();
        let tables = place_all(*self).or_else(|| place_all(self.without_unscheduled(plan, wish)?))?;
        Some(Kept::new(wish.number, tables))
    }

    /// A scale-up whose pods do not come must not hold up a push. The version moves on to them when they do.
    fn without_unscheduled(&self, plan: &Plan, wish: &Wish) -> Option<Self> {
        let scheduled = self.zones.iter().position(Option::is_none)?;
        let nodes = match &plan.serving {
            Some(serving) => serving.nodes().into(),
            None => Some(scheduled).filter(|&it| self.zones.len() - it <= wish.max_unavailable.into())?,
        };
        Some(Self { zones: self.zones.get(..nodes)?, ..*self })
    }

    /// Starts, redirects or calls off a move. Only the spec moves partitions: while the node and replica
    /// counts stand, so does the placement.
    fn follow(&self, placed: &mut Placed, replicas: Option<u8>, model: Option<&Placement>) {
        let replicas = self.replicas_to_move_to(placed, replicas);
        let under_way = placed.moving_to.take();
        let Some(replicas) = replicas else { return };
        placed.moving_to = under_way
            .filter(|next| self.has_shape(next, replicas))
            .or_else(|| self.place(&placed.table, replicas, model, Some(&placed.placement)));
        if let Some(next) = placed.moving_to.take_if(|_| !placed.staged) {
            placed.placement = next;
        }
    }

    /// The first of the `models` that fits, or else a new placement.
    fn place<'m>(
        &self,
        table: &Table,
        replicas: u8,
        models: impl IntoIterator<Item = &'m Placement>,
        previous: Option<&Placement>,
    ) -> Option<Placement> {
        let fits =
            |model: &&Placement| model.partitions() == table.partitions && self.has_shape(model, replicas);
        models.into_iter().find(fits).cloned().or_else(|| {
            // Tables that are on every node come out alike, so a `Store` holds their placement once.
            let is_everywhere = usize::from(replicas) == self.zones.len();
            let name = join_name(self.store, if is_everywhere { "" } else { &table.name });
            Some(Placement::plan(&name, table.partitions, replicas, &self.known_zones().ok()?, previous))
        })
    }
}

/// A kept version with the folders and the replica counts that its wish gives now.
pub(crate) fn as_wished(kept: &Kept, Candidate { wish, tables, .. }: &Candidate<'_>) -> Kept {
    let wished = |(placed, table): (&Placed, &Table)| Placed {
        table: table.clone(),
        replicas: wish.replicas_of(&table.name),
        ..placed.clone()
    };
    Kept::new(wish.number, kept.tables.iter().zip(tables).map(wished).collect())
}

fn model_in<'a>(serving: &'a Kept, table: &Table) -> Option<&'a Placement> {
    serving.table(&table.name).map(Placed::destination)
}
