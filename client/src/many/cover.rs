//! Which nodes to ask first, so that few are asked. No I/O.

/// Gives each key one of its `choices`, which are not empty. Nodes are numbered from the best, up to `count`.
///
/// One node gets all keys if any can. Otherwise a node gets keys only if the others cannot do without it.
/// Going by rank, and not by how much each node holds, keeps the load even: the ranks turn with each read.
pub(super) fn cover(choices: &[&[usize]], count: usize) -> Vec<usize> {
    if let Some(only) = (0..count).find(|node| choices.iter().all(|nodes| nodes.contains(node))) {
        return vec![only; choices.len()];
    }
    let mut is_asked = vec![true; count];
    for node in (0..count).rev() {
        is_asked[node] = false;
        is_asked[node] = choices.iter().any(|nodes| !nodes.iter().any(|&other| is_asked[other]));
    }
    let best =
        |nodes: &&[usize]| nodes.iter().copied().filter(|&node| is_asked[node]).min().unwrap_or(nodes[0]);
    choices.iter().map(best).collect()
}
