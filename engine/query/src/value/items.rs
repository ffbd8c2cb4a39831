//! A list of items.

use std::sync::Arc;

use parking_lot::Mutex;
use xweir_xml::{NodeId, Segment};

use super::growing::Growing;
use super::{FunctionItem, Item, ItemRef, ItemType, NodeRef, Run};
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
    /// Whether it was made by putting a few items around a long sequence.
    was_extended: bool,
    checked: Checked,
    charge: Charge,
}

/// A run of items that are known to have a type. A recursion would otherwise check its long argument at each call.
#[derive(Debug, Default)]
struct Checked(Mutex<Option<Box<(ItemType, Run)>>>);

impl Clone for Checked {
    fn clone(&self) -> Checked {
        Checked::default()
    }
}

#[derive(Clone, Debug)]
enum List {
    /// Eight bytes a node: its segment's place in `segments`, and its id.
    Nodes {
        segments: Vec<Arc<Segment>>,
        ids: Vec<(u32, NodeId)>,
    },
    Mixed(Vec<Item>),
    Growing(Growing),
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
        // A lone item is seldom a node, and another kind needs another list.
        let count = if count > 1 { count } else { 0 };
        Items { list: List::Nodes { segments: Vec::new(), ids: Vec::with_capacity(count) }, ..Items::default() }
    }

    #[inline]
    pub fn count(&self) -> u32 {
        match &self.list {
            List::Nodes { ids, .. } => ids.len() as u32,
            List::Mixed(items) => items.len() as u32,
            List::Growing(items) => items.count(),
        }
    }

    /// `false` may also be said of nodes.
    pub fn has_only_nodes(&self) -> bool {
        matches!(self.list, List::Nodes { .. })
    }

    /// It gives up with `false` if the list is long beside the `rows` that use it.
    pub(super) fn has_only_atomics(&self, rows: usize) -> bool {
        matches!(&self.list, List::Mixed(items) if items.len() <= 8 * rows && items.iter().all(|item| matches!(item, Item::Atomic(_))))
    }

    #[inline(always)]
    pub fn get(&self, index: u32) -> ItemRef<'_> {
        match &self.list {
            List::Nodes { segments, ids } => {
                let (slot, id) = ids[index as usize];
                ItemRef::Node(NodeRef { segment: &segments[slot as usize], id })
            }
            List::Mixed(items) => items[index as usize].as_ref(),
            List::Growing(items) => items.get(index),
        }
    }

    #[inline(always)]
    pub fn push(&mut self, item: ItemRef) {
        match item {
            ItemRef::Node(node) => self.push_nodes(node.segment, &[node.id]),
            ItemRef::Atomic(&Atomic::Integer(number)) => self.push_atomic(Atomic::Integer(number)),
            ItemRef::Atomic(atomic) => self.push_atomic(atomic.clone()),
            ItemRef::Function(function) => self.push_function(function),
        }
    }

    #[inline(never)]
    fn push_function(&mut self, function: &Arc<FunctionItem>) {
        self.depth = self.depth.max(function.depth());
        self.heap_bytes += function.loose_bytes();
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
            _ => self.mixed().extend(nodes.iter().map(|&id| Item::Node(segment.clone(), id))),
        }
    }

    #[inline(always)]
    pub fn push_atomic(&mut self, atomic: Atomic) {
        self.heap_bytes += atomic.heap_bytes();
        match &mut self.list {
            List::Mixed(items) => items.push(Item::Atomic(atomic)),
            _ => self.mixed().push(Item::Atomic(atomic)),
        }
    }

    #[inline(never)]
    fn mixed(&mut self) -> &mut Vec<Item> {
        if !matches!(self.list, List::Mixed(_)) {
            let room = if let List::Nodes { ids, .. } = &self.list { ids.capacity() } else { 0 };
            let mut items = Vec::with_capacity(room);
            items.extend((0..self.count()).map(|index| self.get(index).to_owned()));
            self.list = List::Mixed(items);
        }
        match &mut self.list {
            List::Mixed(items) => items,
            _ => unreachable!("it has just been replaced"),
        }
    }

    /// Copies a run of another list to the end.
    #[inline]
    pub(super) fn push_run(&mut self, from: &Items, run: Run) {
        let places = run.start as usize..run.end as usize;
        match (&mut self.list, &from.list) {
            (List::Mixed(own), List::Mixed(items)) if from.heap_bytes == 0 && from.depth == 0 => {
                own.extend_from_slice(&items[places]);
            }
            (_, List::Nodes { segments, ids }) => {
                ids[places].iter().for_each(|&(slot, id)| self.push_nodes(&segments[slot as usize], &[id]));
            }
            _ => (run.start..run.end).for_each(|index| self.push(from.get(index))),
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
            (_, List::Growing(items)) => (0..items.count()).for_each(|index| self.push(items.get(index))),
        }
        drop(other.charge);
        self.account()
    }

    /// Its one item, if that is a function which nothing else holds.
    pub(super) fn unshared_function(&mut self) -> Option<&mut FunctionItem> {
        let List::Mixed(items) = &mut self.list else { return None };
        if let [Item::Function(function)] = &mut items[..] { Arc::get_mut(function) } else { None }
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
            _ => places.for_each(|place| picked.push(self.get(place))),
        }
        picked.account().map(|()| picked)
    }

    /// A list that has `run` with these items around it, and the place of all those in it. From the second such
    /// extension on, the items of the run are not copied.
    pub(super) fn extended(&self, run: Run, before: &[ItemRef], after: &[ItemRef]) -> Result<(Items, Run)> {
        let count = before.len() + run.count() as usize + after.len();
        check_count(count + run.start as usize)?;
        let added_depth = before.iter().chain(after).filter_map(|item| item.function()).map(|it| it.depth()).max();
        let depth = self.depth.max(added_depth.unwrap_or(0));
        let reaches_the_ends = (before.is_empty() || run.start == 0) && (after.is_empty() || run.end == self.count());
        // A queue leaves its old items behind, until they are the most.
        let is_mostly_used = run.count() >= self.count() / 4;
        // An item that holds a version of this list is deeper than the list, and would keep their store alive for ever.
        let may_share = reaches_the_ends && is_mostly_used && depth == self.depth;
        let growing = |list| Items { list: List::Growing(list), depth, was_extended: true, ..Items::default() };
        if let List::Growing(list) = &self.list
            && may_share
            && let Some(list) = list.extended(before, after)?
        {
            let extended = growing(list);
            let shift = before.len() as u32;
            *extended.checked.0.lock() = self.checked.0.lock().clone().map(|mut known| {
                known.1 = Run { start: known.1.start + shift, end: known.1.end + shift };
                known
            });
            return Ok((extended, Run { start: run.start, end: run.start + count as u32 }));
        }
        self.check_room(count)?;
        let own = (run.start..run.end).map(|index| self.get(index));
        let all = before.iter().copied().chain(own).chain(after.iter().copied());
        let mut copy = Items { was_extended: true, ..Items::default() };
        if self.was_extended && may_share {
            copy = Growing::new().extended(&[], &Vec::from_iter(all))?.map_or(copy, growing);
        } else {
            all.for_each(|item| copy.push(item));
            copy.account()?;
        }
        Ok((copy, Run { start: 0, end: count as u32 }))
    }

    /// Whether each item of a long run has the type. It remembers the answer.
    pub(super) fn all_match(&self, run: Run, expected: &ItemType) -> bool {
        let mut checked = self.checked.0.lock();
        let overlaps = |known: &Run| known.start <= run.end && run.start <= known.end;
        let known = checked.as_deref().filter(|(of, known)| overlaps(known) && of.is_subtype_of(expected));
        let known = known.map_or(Run { start: run.start, end: run.start }, |(_, known)| *known);
        if known.start <= run.start && run.end <= known.end {
            return true;
        }
        let mut unknown = (run.start..known.start).chain(known.end..run.end);
        let all_match = unknown.all(|index| expected.matches(self.get(index)));
        if all_match {
            let both = Run { start: known.start.min(run.start), end: known.end.max(run.end) };
            *checked = Some(Box::new((expected.clone(), both)));
        }
        all_match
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
