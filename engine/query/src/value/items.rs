//! A list of items.

use std::sync::Arc;

use xweir_xml::{NodeId, Segment};

use super::{FunctionItem, Item, ItemRef, NodeRef};
use crate::atomic::Atomic;
use crate::memory::{self, Charge};
use crate::{Error, Result};

/// Runs count in 32 bits.
const MAX_ITEMS: usize = 1 << 31;

#[derive(Clone, Debug, Default)]
pub struct Items {
    list: List,
    /// Of the strings and functions that lie outside their items.
    heap_bytes: usize,
    /// That of its deepest function item, and 0 if it has none.
    depth: u32,
    charge: Charge,
}

#[derive(Clone, Debug)]
enum List {
    /// Eight bytes a node: its segment's place in `segments`, and its id.
    Nodes {
        segments: Vec<Arc<Segment>>,
        ids: Vec<(u32, NodeId)>,
    },
    Mixed(Vec<Item>),
}

impl Default for List {
    fn default() -> List {
        List::Nodes { segments: Vec::new(), ids: Vec::new() }
    }
}

impl Items {
    pub fn of_atomics(atomics: impl IntoIterator<Item = Atomic>) -> Items {
        Items { list: List::Mixed(atomics.into_iter().map(Item::Atomic).collect()), ..Items::default() }
    }

    /// With room for so many nodes, or for as many items of the kind that comes first.
    pub fn with_capacity(count: usize) -> Items {
        Items { list: List::Nodes { segments: Vec::new(), ids: Vec::with_capacity(count) }, ..Items::default() }
    }

    #[inline]
    pub fn count(&self) -> u32 {
        match &self.list {
            List::Nodes { ids, .. } => ids.len() as u32,
            List::Mixed(items) => items.len() as u32,
        }
    }

    /// `false` may also be said of nodes.
    pub fn has_only_nodes(&self) -> bool {
        matches!(self.list, List::Nodes { .. })
    }

    #[inline(always)]
    pub fn get(&self, index: u32) -> ItemRef<'_> {
        match &self.list {
            List::Nodes { segments, ids } => {
                let (slot, id) = ids[index as usize];
                ItemRef::Node(NodeRef { segment: &segments[slot as usize], id })
            }
            List::Mixed(items) => items[index as usize].as_ref(),
        }
    }

    #[inline]
    pub fn push(&mut self, item: ItemRef) {
        match item {
            ItemRef::Node(node) => self.push_nodes(node.segment, &[node.id]),
            ItemRef::Atomic(atomic) => self.push_atomic(atomic.clone()),
            ItemRef::Function(function) => self.push_function(function),
        }
    }

    #[inline(never)]
    fn push_function(&mut self, function: &Arc<FunctionItem>) {
        self.depth = self.depth.max(function.depth());
        self.heap_bytes += size_of::<FunctionItem>();
        self.mixed().push(Item::Function(function.clone()));
    }

    pub(super) fn depth(&self) -> u32 {
        self.depth
    }

    #[inline]
    pub fn has_functions(&self) -> bool {
        self.depth > 0
    }

    #[inline(always)]
    pub fn push_nodes(&mut self, segment: &Arc<Segment>, nodes: &[NodeId]) {
        match &mut self.list {
            _ if nodes.is_empty() => {}
            List::Nodes { segments, ids } => {
                if !segments.last().is_some_and(|last| Arc::ptr_eq(last, segment)) {
                    segments.push(segment.clone());
                }
                let slot = segments.len() as u32 - 1;
                match nodes {
                    [only] => ids.push((slot, *only)),
                    _ => ids.extend(nodes.iter().map(|&id| (slot, id))),
                }
            }
            List::Mixed(items) => items.extend(nodes.iter().map(|&id| Item::Node(segment.clone(), id))),
        }
    }

    #[inline]
    pub fn push_atomic(&mut self, atomic: Atomic) {
        self.heap_bytes += atomic.heap_bytes();
        match &mut self.list {
            List::Mixed(items) => items.push(Item::Atomic(atomic)),
            List::Nodes { .. } => self.mixed().push(Item::Atomic(atomic)),
        }
    }

    fn mixed(&mut self) -> &mut Vec<Item> {
        if let List::Nodes { ids, .. } = &self.list {
            let mut items = Vec::with_capacity(ids.capacity());
            items.extend((0..self.count()).map(|index| self.get(index).to_owned()));
            self.list = List::Mixed(items);
        }
        match &mut self.list {
            List::Mixed(items) => items,
            List::Nodes { .. } => unreachable!("it has just been replaced"),
        }
    }

    /// Moves all of `other` to the end.
    pub fn append(&mut self, other: Items) -> Result<()> {
        self.check_room(other.count() as usize)?;
        (self.heap_bytes, self.depth) = (self.heap_bytes + other.heap_bytes, self.depth.max(other.depth));
        match (&mut self.list, other.list) {
            (List::Nodes { segments, ids }, List::Nodes { segments: more, ids: added }) => {
                ids.extend(added.iter().map(|&(slot, id)| (slot + segments.len() as u32, id)));
                segments.extend(more);
            }
            (_, List::Nodes { segments, ids }) => {
                ids.iter().for_each(|&(slot, id)| self.push_nodes(&segments[slot as usize], &[id]))
            }
            (_, List::Mixed(items)) => self.mixed().extend(items),
        }
        drop(other.charge);
        self.account()
    }

    /// The items at these places.
    pub fn picked(&self, places: impl Iterator<Item = u32>) -> Result<Items> {
        let mut picked = Items::default();
        match &self.list {
            // Nodes that come in a new order change their segment with each one, and each change would be a reference.
            List::Nodes { segments, ids } => {
                let ids = places.map(|place| ids[place as usize]).collect();
                picked.list = List::Nodes { segments: segments.clone(), ids };
            }
            List::Mixed(items) => places.for_each(|place| picked.push(items[place as usize].as_ref())),
        }
        picked.account().map(|()| picked)
    }

    #[inline]
    fn item_bytes(&self) -> usize {
        if self.has_only_nodes() { size_of::<(u32, NodeId)>() } else { size_of::<Item>() }
    }

    /// Charges the query for what has been added.
    #[inline(always)]
    pub fn account(&mut self) -> Result<()> {
        check_count(self.count() as usize)?;
        self.charge.follow(self.count() as usize * self.item_bytes() + self.heap_bytes)
    }

    /// Fails if there is no room for so many items more.
    #[inline]
    pub fn check_room(&self, more: usize) -> Result<()> {
        memory::check_room(more.saturating_mul(self.item_bytes()))?;
        check_count(more.saturating_add(self.count() as usize))
    }
}

#[inline]
pub fn check_count(count: usize) -> Result<()> {
    match count <= MAX_ITEMS {
        true => Ok(()),
        false => Err(too_many()),
    }
}

#[cold]
fn too_many() -> Error {
    Error::new(Error::LIMIT, format!("the query holds more than {MAX_ITEMS} items at once"))
}
