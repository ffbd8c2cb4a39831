//! Puts the nodes of several streams into document order.

use std::cmp::Ordering;

use xweir_query::{Fragments, Result};
use xweir_xml::{Fragment, NodeId, Segment, compare};

/// A fragment that is being handed on, and how many of its selected nodes have gone. At least one is left.
pub struct Pending {
    fragment: Fragment,
    gone: usize,
}

impl Pending {
    pub fn new(fragment: Fragment) -> Pending {
        Pending { fragment, gone: 0 }
    }

    fn head(&self) -> (&Segment, NodeId) {
        (&self.fragment.segment, self.fragment.selected[self.gone])
    }
}

/// Hands on the next `count` nodes.
fn take(slot: &mut Option<Pending>, count: usize) -> Option<Fragment> {
    let Pending { fragment, gone } = slot.as_mut()?;
    if count == fragment.selected.len() {
        return slot.take().map(|whole| whole.fragment);
    }
    let run =
        Fragment { segment: fragment.segment.clone(), selected: fragment.selected[*gone..*gone + count].to_vec() };
    *gone += count;
    slot.take_if(|pending| pending.gone == pending.fragment.selected.len());
    Some(run)
}

/// The nodes of one slot that come before those of all others. `None` if it has only dropped a node that two slots had.
/// Each stream that has not ended must have a fragment in its slot.
pub fn next_run<'a>(slots: impl Iterator<Item = &'a mut Option<Pending>>) -> Option<Fragment> {
    let mut slots: Vec<&mut Option<Pending>> = slots.filter(|slot| slot.is_some()).collect();
    slots.sort_by(|a, b| a.as_ref().zip(b.as_ref()).map_or(Ordering::Equal, |(a, b)| compare(a.head(), b.head())));
    let (first, others) = slots.split_first_mut()?;
    let Pending { fragment, gone } = first.as_ref()?;
    let left = &fragment.selected[*gone..];
    let count = match others.first().and_then(|second| second.as_ref()) {
        Some(second) => left.partition_point(|&node| compare((&fragment.segment, node), second.head()).is_lt()),
        None => left.len(),
    };
    take(first, count.max(1)).filter(|_| count > 0)
}

struct Merged<'a> {
    /// Those that have not ended.
    streams: Vec<(Fragments<'a>, Option<Pending>)>,
}

pub fn merged<'a>(mut streams: Vec<Fragments<'a>>) -> Fragments<'a> {
    if streams.len() == 1 {
        return streams.remove(0);
    }
    Box::new(Merged { streams: streams.into_iter().map(|stream| (stream, None)).collect() })
}

impl Merged<'_> {
    fn next_fragment(&mut self) -> Result<Option<Fragment>> {
        while !self.streams.is_empty() {
            for (stream, slot) in self.streams.iter_mut().filter(|(_, slot)| slot.is_none()) {
                *slot = stream.next().transpose()?.map(Pending::new);
            }
            self.streams.retain(|(_, slot)| slot.is_some());
            if let Some(run) = next_run(self.streams.iter_mut().map(|(_, slot)| slot)) {
                return Ok(Some(run));
            }
        }
        Ok(None)
    }
}

impl Iterator for Merged<'_> {
    type Item = Result<Fragment>;

    fn next(&mut self) -> Option<Result<Fragment>> {
        self.next_fragment().transpose()
    }
}
