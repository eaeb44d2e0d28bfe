//! Computes a placement table: distinct nodes, distinct zones, even load, least movement.
//!
//! Each node gets a quota. Replicas that can stay do, gaps are filled, and then load flows from nodes
//! above their quota to nodes below it along the chains of moves that copy the fewest partitions.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};

use crate::NodeId;

/// `before` has each partition's present holders, or none. Returns the new rows, end to end.
pub(crate) fn table(before: &[&[NodeId]], replicas: usize, zones: &[String], seed: u64) -> Vec<NodeId> {
    let mut board = Board::new(before, replicas, zones, seed);
    board.keep_what_fits();
    board.set_quotas();
    board.drop_surplus();
    board.fill_gaps();
    board.level();
    board.rows.into_iter().flatten().map(|node| node as NodeId).collect()
}

struct Board<'a> {
    before: &'a [&'a [NodeId]],
    replicas: usize,
    seed: u64,
    zone_of: Vec<usize>,
    /// The most replicas of one partition in one zone: 1 wherever there are zones enough.
    zone_limit: usize,
    rows: Vec<Vec<usize>>,
    held: Vec<Vec<usize>>,
    quota: Vec<usize>,
    /// How much more quota each zone could take.
    zone_quota_left: Vec<usize>,
}

/// Passes one unit of excess on: by moving a partition or, with none, by trading quotas.
#[derive(Clone, Copy)]
struct Step {
    partition: Option<usize>,
    from: usize,
    to: usize,
}

struct Search {
    /// For each node, the fewest added copies that bring excess to it, and the last step of that way.
    cost: Vec<usize>,
    arrival: Vec<Option<Step>>,
    queue: VecDeque<usize>,
    /// The best node below its quota so far.
    end: Option<usize>,
}

impl<'a> Board<'a> {
    fn new(before: &'a [&'a [NodeId]], replicas: usize, zones: &[String], seed: u64) -> Self {
        // A zone is known by its first node.
        let zone_of: Vec<usize> =
            zones.iter().map(|zone| zones.iter().take_while(|other| *other != zone).count()).collect();
        let mut sizes = vec![0; zones.len()];
        zone_of.iter().for_each(|&zone| sizes[zone] += 1);
        let capacity = |limit: usize| sizes.iter().map(|&size| limit.min(size)).sum::<usize>();
        Self {
            before,
            replicas,
            seed,
            zone_of,
            zone_limit: (1..replicas).find(|&limit| capacity(limit) >= replicas).unwrap_or(replicas),
            rows: vec![Vec::new(); before.len()],
            held: vec![Vec::new(); zones.len()],
            quota: vec![0; zones.len()],
            zone_quota_left: Vec::new(),
        }
    }

    fn nodes(&self) -> std::ops::Range<usize> {
        0..self.zone_of.len()
    }

    fn excess(&self, node: usize) -> isize {
        self.held[node].len() as isize - self.quota[node] as isize
    }

    /// Ties fall differently for each partition, so a lost node's load spreads over all the others.
    fn tie_break(&self, partition: usize, node: usize) -> u64 {
        let mixed =
            (self.seed ^ ((partition as u64) << 16 | node as u64)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
    }

    fn fits(&self, partition: usize, node: usize, leaving: Option<usize>) -> bool {
        let row = &self.rows[partition];
        let shares_zone =
            |&&other: &&usize| Some(other) != leaving && self.zone_of[other] == self.zone_of[node];
        !row.contains(&node) && row.iter().filter(shares_zone).count() < self.zone_limit
    }

    fn had(&self, partition: usize, node: usize) -> bool {
        self.before[partition].contains(&(node as NodeId))
    }

    fn add(&mut self, partition: usize, node: usize) {
        self.rows[partition].push(node);
        self.held[node].push(partition);
    }

    fn remove(&mut self, partition: usize, node: usize) {
        self.rows[partition].retain(|&other| other != node);
        self.held[node].retain(|&other| other != partition);
    }

    fn keep_what_fits(&mut self) {
        for (partition, row) in self.before.iter().enumerate() {
            for node in row.iter().map(|&node| usize::from(node)) {
                if self.nodes().contains(&node) && self.fits(partition, node, None) {
                    self.add(partition, node);
                }
            }
        }
    }

    /// Deals out the replicas one by one. The odd ones go to the nodes that hold the most already.
    fn set_quotas(&mut self) {
        let partitions = self.rows.len();
        self.zone_quota_left = vec![self.zone_limit * partitions; self.zone_of.len()];
        let mut queue: BinaryHeap<_> = self
            .nodes()
            .map(|node| (Reverse(0), self.held[node].len(), self.tie_break(0, node), node))
            .collect();
        let mut left = partitions * self.replicas;
        while left > 0
            && let Some((Reverse(quota), load, tie, node)) = queue.pop()
        {
            let zone_left = &mut self.zone_quota_left[self.zone_of[node]];
            if quota < partitions && *zone_left > 0 {
                *zone_left -= 1;
                left -= 1;
                self.quota[node] += 1;
                queue.push((Reverse(quota + 1), load, tie, node));
            }
        }
    }

    fn drop_surplus(&mut self) {
        for partition in 0..self.rows.len() {
            while self.rows[partition].len() > self.replicas
                && let Some(&node) = self.rows[partition].iter().max_by_key(|&&node| self.excess(node))
            {
                self.remove(partition, node);
            }
        }
    }

    fn fill_gaps(&mut self) {
        for partition in 0..self.rows.len() {
            while self.rows[partition].len() < self.replicas {
                let mut best: Option<(isize, u64, usize)> = None;
                for node in self.nodes() {
                    let excess = self.excess(node);
                    if best.is_some_and(|(least, ..)| excess > least) {
                        continue;
                    }
                    let rank = (excess, self.tie_break(partition, node), node);
                    if best.is_none_or(|best| rank < best) && self.fits(partition, node, None) {
                        best = Some(rank);
                    }
                }
                let (.., node) = best.expect("the zone limit allows for every replica");
                self.add(partition, node);
            }
        }
    }

    fn level(&mut self) {
        let mut least_cost = 0;
        // Every chain lowers the excess by one, unless it trips over its own earlier step.
        for _ in 0..2 * self.rows.len() * self.replicas {
            let Some((cost, chain)) = self.cheapest_chain(least_cost) else { return };
            least_cost = cost;
            for Step { partition, from, to } in chain {
                match partition {
                    Some(partition)
                        if self.rows[partition].contains(&from) && self.fits(partition, to, Some(from)) =>
                    {
                        self.remove(partition, from);
                        self.add(partition, to);
                    }
                    None if self.can_trade_quotas(from, to) => {
                        self.quota.swap(from, to);
                        self.zone_quota_left[self.zone_of[to]] += 1;
                        self.zone_quota_left[self.zone_of[from]] -= 1;
                    }
                    _ => break,
                }
            }
        }
    }

    /// Which nodes take the odd replicas is arbitrary, so one may pass its odd one to another.
    fn can_trade_quotas(&self, taker: usize, giver: usize) -> bool {
        let zone = self.zone_of[taker];
        self.quota[taker] + 1 == self.quota[giver]
            && (zone == self.zone_of[giver] || self.zone_quota_left[zone] > 0)
    }

    /// A breadth-first search from every overloaded node, in which a step is free if it adds no copy: it
    /// redirects a planned copy, returns a partition to a node that has it, or trades quotas.
    /// Chains only get dearer as the cheap ones are used up, so one that costs `least_cost` ends the search.
    fn cheapest_chain(&self, least_cost: usize) -> Option<(usize, Vec<Step>)> {
        let mut search = Search {
            cost: self.nodes().map(|node| if self.excess(node) > 0 { 0 } else { usize::MAX }).collect(),
            arrival: vec![None; self.zone_of.len()],
            queue: self.nodes().filter(|&node| self.excess(node) > 0).collect(),
            end: None,
        };
        // Nodes of one quota and zone can all trade with the same others, so the first speaks for the rest.
        let mut traders = BTreeSet::new();
        'search: while let Some(from) = search.queue.pop_front() {
            if traders.insert((self.quota[from], self.zone_of[from])) {
                for to in self.nodes().filter(|&to| self.can_trade_quotas(from, to)) {
                    self.reach(&mut search, Step { partition: None, from, to }, 0);
                }
            }
            for &partition in &self.held[from] {
                let best = search.end.map_or(usize::MAX, |end| search.cost[end]);
                if search.cost[from].max(least_cost) >= best {
                    break 'search;
                }
                let price = usize::from(self.had(partition, from));
                let returns = self.before[partition].iter().map(|&node| (usize::from(node), 0));
                let copies = if search.cost[from] + price < best { self.nodes() } else { 0..0 };
                for (to, price) in returns.chain(copies.map(|node| (node, price))) {
                    self.reach(&mut search, Step { partition: Some(partition), from, to }, price);
                }
            }
        }
        let Search { arrival, end, cost, .. } = search;
        let mut chain: Vec<Step> = std::iter::successors(arrival[end?], |step| arrival[step.from]).collect();
        chain.reverse();
        Some((cost[end?], chain))
    }

    #[inline(always)]
    fn reach(&self, search: &mut Search, step: Step, price: usize) {
        let Step { partition, from, to } = step;
        let total = search.cost[from] + price;
        let is_cheaper = search.cost.get(to).is_some_and(|&known| total < known);
        if !is_cheaper || partition.is_some_and(|partition| !self.fits(partition, to, Some(from))) {
            return;
        }
        search.cost[to] = total;
        search.arrival[to] = Some(step);
        if price == 0 {
            search.queue.push_front(to);
        } else {
            search.queue.push_back(to);
        }
        let rank = |node: usize| {
            (search.cost[node], self.excess(node), self.tie_break(partition.unwrap_or(0), node))
        };
        if self.excess(to) < 0 && search.end.is_none_or(|end| rank(to) < rank(end)) {
            search.end = Some(to);
        }
    }
}
