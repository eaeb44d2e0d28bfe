//! A node's greetings, paced by the production [`Gossip`].

use futures::future::join_all;
use lockstep_rollout::{Gossip, KnownPlans, NodeId, cluster_size, known_plans, news};

use super::network::{Link, Reply, Request};
use super::node::Process;
use super::sabotage::Sabotage;
use super::tasks::Chore;
use super::world::{Event, World};

#[derive(Clone, Debug)]
pub struct Round {
    peers: Vec<NodeId>,
    size: NodeId,
    was_instructed: bool,
    was_confirmed: bool,
}

impl World {
    pub fn change_gossip(&mut self, id: NodeId, change: impl FnOnce(&mut Gossip)) {
        let now_ms = self.now_ms;
        let Process { gossip, round_at_ms, .. } = self.live(id);
        change(gossip);
        let due_ms = gossip.due_ms().max(now_ms);
        if round_at_ms.is_some_and(|set_ms| due_ms < set_ms) {
            *round_at_ms = Some(due_ms);
            self.after(due_ms - now_ms, Event::RoundDue(id));
        }
    }

    fn set_next_round(&mut self, id: NodeId) {
        self.live(id).round_at_ms = Some(u64::MAX);
        self.change_gossip(id, |_| {});
    }

    pub fn begin_round(&mut self, id: NodeId) {
        let (now_ms, never_backs_off) = (self.now_ms, self.is_sabotaged(Sabotage::NeverBackOff));
        let process = self.node(id).process.as_mut();
        let Some(process) = process.filter(|process| process.round_at_ms == Some(now_ms)) else { return };
        if never_backs_off {
            process.gossip.start_over();
        }
        let size = cluster_size(&process.followers, process.told, 0);
        let suspects = process.suspects;
        let peers = process.gossip.round(now_ms, process.start, size, |peer| suspects[usize::from(peer)]);
        let (was_instructed, was_confirmed) = (process.is_instructed(), process.start.is_confirmed());
        process.round_at_ms = None;
        peers.iter().for_each(|&peer| self.node(peer).greeted[usize::from(id)] += 1);
        self.begin(id, Chore::Greet(Round { peers, size, was_instructed, was_confirmed }));
        if was_confirmed {
            self.set_next_round(id);
        }
    }

    pub fn answer_greeting(&mut self, id: NodeId, from: NodeId, known: &KnownPlans) -> Reply {
        self.change_gossip(id, |gossip| gossip.heard_from(from));
        let Process { start, followers, .. } = self.live(id);
        let (vouches, instructions) = news(*start, &*followers, known);
        Reply::News(vouches, instructions)
    }

    fn end_round(&mut self, id: NodeId, round: &Round, answers: &[Option<bool>]) {
        let answer = |peer| answers[round.peers.iter().position(|&greeted| greeted == peer)?];
        let answers: Vec<_> = (0..round.size).filter(|&peer| peer != id).map(answer).collect();
        let process = self.live(id);
        let before = process.start;
        let start = before.after_round(round.was_instructed, (round.size > 0).then_some(&answers));
        process.start = start;
        self.set_next_round(id);
        if start != before {
            self.say(format_args!("node {id} has {start:?} after {answers:?}"));
            self.review_shares(id);
            self.store_ids().for_each(|store| self.witness_reads(store));
        }
    }
}

pub async fn greet(link: Link, id: NodeId, round: Round) -> Option<()> {
    let greet = async |&peer: &NodeId| {
        let known = link.with(|world| known_plans(&world.live(id).followers));
        let Reply::News(vouches, instructions) = link.call(peer, Request::Greet(known)).await? else {
            unreachable!()
        };
        link.with(|world| {
            world.change_gossip(id, |gossip| gossip.heard_from(peer));
            instructions.iter().try_for_each(|instruction| world.accept(id, instruction))
        })?;
        Some(vouches)
    };
    let answers = join_all(round.peers.iter().map(greet)).await;
    (!round.was_confirmed).then(|| link.with(|world| world.end_round(id, &round, &answers)))
}
