//! What the StoreCluster's controller and the StatefulSet do between them, with the production [`Shrink`].

use futures::future::join_all;
use lockstep_rollout::{Gossip, NodeId, Shrink};

use super::network::{Link, Reply, Request};
use super::sabotage::Sabotage;
use super::world::{Event, STORES, World, store_named};

const PAUSE_MS: u64 = 400;

pub async fn scale(link: Link) -> Option<()> {
    loop {
        let (size, running, generation) = link.with(|world| (world.size, world.running, world.generation));
        let is_reckless = link.with(|world| world.is_sabotaged(Sabotage::ShrinkUnasked));
        if size >= running || is_reckless || may_shrink(&link, size, running, generation).await.is_some() {
            link.with(|world| world.run_nodes(size.min(world.quota), generation));
        }
        link.with(World::announce_size);
        link.sleep(PAUSE_MS).await;
    }
}

async fn may_shrink(link: &Link, nodes: NodeId, running: NodeId, generation: u64) -> Option<()> {
    let known: Vec<String> = link.with(|world| {
        let known = world.store_ids().filter(|&store| !world.stores[store].is_removed);
        known
            .map(|store| world.stores[store].record.fits(nodes).then(|| STORES[store].into()))
            .collect::<Option<_>>()
    })?;
    let listing = |reply| if let Some(Reply::Stores(names)) = reply { Some(names) } else { None };
    let replies = join_all((0..running).map(|node| link.call(node, Request::Stores))).await;
    let listings: Vec<_> = replies.into_iter().map(listing).collect();
    let shrink = Shrink { nodes };
    let names = shrink.stores_to_ask(&listings, known).ok()?;
    let seen: Vec<_> = link.with(|world| {
        let stores = world.stores.iter();
        stores
            .map(|store| (!store.is_removed).then(|| (store.record.clone(), store.settled_generation)))
            .collect()
    });
    for name in names {
        let store = store_named(&name);
        let reports =
            join_all((0..running).map(|node| link.call_for_report(node, Request::Report(store)))).await;
        let seen = seen[store].as_ref().map(|(record, settled)| (record, *settled == generation));
        shrink.check_store(&name, seen, &reports).ok()?;
    }
    Some(())
}

impl World {
    fn run_nodes(&mut self, size: NodeId, generation: u64) {
        for node in self.running..size {
            self.make_pod(node);
            self.after(10, Event::NodeStart(node));
        }
        if size < self.running && generation == self.generation {
            self.store_ids().for_each(|store| self.witness_shrink(store, size));
        }
        for node in size..std::mem::replace(&mut self.running, size) {
            self.say(format_args!("node {node} is scaled away"));
            self.stop(node);
            self.wipe(node);
        }
    }

    /// Sends the address book.
    fn announce_size(&mut self) {
        let running = self.running;
        for node in 0..running {
            if self.is_reachable(node) && std::mem::replace(&mut self.live(node).told, running) != running {
                self.change_gossip(node, Gossip::start_over);
            }
        }
    }
}
