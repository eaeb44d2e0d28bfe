//! Which nodes to ask first, so that few are asked. No I/O.

/// For each key, the nodes that are equally good for it. Nodes are numbered from the best.
pub(crate) struct Choices {
    nodes: Vec<usize>,
    /// Where each key's end.
    ends: Vec<usize>,
}

impl Choices {
    pub fn for_keys(count: usize) -> Self {
        Self { nodes: Vec::with_capacity(2 * count), ends: Vec::with_capacity(count) }
    }

    /// `push` must add a node at least.
    #[inline]
    pub fn add_key(&mut self, push: impl FnOnce(&mut Vec<usize>)) {
        push(&mut self.nodes);
        self.ends.push(self.nodes.len());
    }

    fn of_each_key(&self) -> impl Iterator<Item = &[usize]> {
        self.ends.iter().scan(0, |start, &end| Some(&self.nodes[std::mem::replace(start, end)..end]))
    }

    /// Gives each key one of its choices, among `count` nodes.
    ///
    /// One node gets all keys if any can. Otherwise a node gets keys only if the others cannot do without it.
    /// Going by rank, and not by how much each node holds, keeps the load even: the ranks turn with each read.
    pub fn cover(&self, count: usize) -> Vec<usize> {
        if let Some(only) = (0..count).find(|node| self.of_each_key().all(|nodes| nodes.contains(node))) {
            return vec![only; self.ends.len()];
        }
        let mut is_asked = vec![true; count];
        for node in (0..count).rev() {
            is_asked[node] = false;
            is_asked[node] = self.of_each_key().any(|nodes| !nodes.iter().any(|&other| is_asked[other]));
        }
        let best =
            |nodes: &[usize]| nodes.iter().copied().filter(|&node| is_asked[node]).min().unwrap_or(nodes[0]);
        self.of_each_key().map(best).collect()
    }
}
