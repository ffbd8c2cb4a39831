//! The members at one moment, and which of them own and hold each view.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use xweir_net::transport::Link;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Raised when nodes of two releases cannot work together.
pub const PROTOCOL: u32 = 1;

/// What a node says of itself in etcd. Of another protocol, only the first two fields mean anything.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Member {
    pub protocol: u32,
    pub version: String,
    pub has_tls: bool,
    /// Of the token that it shows the others, which it makes anew at each start.
    pub token_hash: String,
    pub replicas: usize,
    /// The bytes of each view that it holds, by the view's id.
    pub held: BTreeMap<u64, u64>,
}

pub struct Peer {
    /// `HOST:PORT`
    pub name: String,
    pub member: Member,
    pub link: Link,
    /// From a call that it did not answer until a ping that it does.
    pub is_suspect: Arc<AtomicBool>,
}

impl Peer {
    pub fn answers(&self) -> bool {
        !self.is_suspect.load(Relaxed)
    }
}

/// In the order of their names, this node included.
#[derive(Default)]
pub struct Roster(pub Vec<Arc<Peer>>);

/// Rendezvous hashing: a node that comes or goes changes no other node's weight for a view.
fn weight(node: &str, view: &str) -> u64 {
    xxh3_64_with_seed(node.as_bytes(), xxh3_64(view.as_bytes()))
}

impl Roster {
    pub fn named(&self, name: &str) -> Option<&Arc<Peer>> {
        self.0.iter().find(|peer| peer.name == name)
    }

    /// The first is the one that fills the view. While the nodes disagree on their number, the highest holds.
    pub fn owners(&self, view: &str) -> Vec<Arc<Peer>> {
        let mut ranked: Vec<_> = self.0.iter().collect();
        ranked.sort_by_cached_key(|peer| std::cmp::Reverse(weight(&peer.name, view)));
        ranked.into_iter().take(self.0.iter().map(|peer| peer.member.replicas).max().unwrap_or(1)).cloned().collect()
    }

    pub fn holders(&self, id: u64) -> impl Iterator<Item = &Arc<Peer>> {
        self.0.iter().filter(move |peer| peer.member.held.contains_key(&id))
    }

    /// The nodes that answer and hold more of the views' bytes than `own` does, the best first.
    pub fn better_than(&self, own: &str, views: &[(&str, u64)]) -> Vec<Arc<Peer>> {
        let mut scores = BTreeMap::<&str, u64>::new();
        for &(view, id) in views {
            let holders = self.holders(id).filter(|peer| peer.answers());
            let mut shares: Vec<_> = holders.map(|peer| (&*peer.name, peer.member.held[&id].max(1))).collect();
            if shares.is_empty() {
                // A query would have its owner fill it.
                let owner = self.owners(view).into_iter().find(|owner| owner.answers());
                shares.extend(owner.and_then(|owner| self.named(&owner.name)).map(|owner| (&*owner.name, 1)));
            }
            shares.into_iter().for_each(|(node, bytes)| *scores.entry(node).or_default() += bytes);
        }
        // Replicas differ a little in size, which must not send all queries to one of them.
        let score = |name: &str| scores.get(name).map_or(0, |bytes| 1 + (*bytes as f64).log(1.25) as u64);
        let mut better: Vec<_> = self.0.iter().filter(|peer| score(&peer.name) > score(own)).cloned().collect();
        fastrand::shuffle(&mut better);
        better.sort_by_key(|peer| std::cmp::Reverse(score(&peer.name)));
        better
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_node_takes_its_share_and_moves_nothing_else() {
        let nodes: Vec<String> = (0..101).map(|number| format!("10.0.0.{number}:7340")).collect();
        let owner = |count: usize, view: &str| (0..count).max_by_key(|&node| weight(&nodes[node], view)).unwrap();
        let views: Vec<String> = (0..10_100).map(|number| format!("view{number}")).collect();
        let moved: Vec<_> = views.iter().filter(|view| owner(100, view) != owner(101, view)).collect();
        assert!(moved.iter().all(|view| owner(101, view) == 100));
        assert!((70..130).contains(&moved.len()), "{}", moved.len());
    }
}
