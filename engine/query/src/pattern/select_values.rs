//! Value tests on the nodes of one path. Where much of the path is tested, they read its compact columns.

use std::cmp::Ordering;

use foldhash::HashSet;
use memchr::memmem::Finder;
use xweir_xml::{NodeId, Number, PathId, Texts, fingerprint, first_bytes, seek};

use super::select::{Failure, Selector};
use super::sorted::{intersect, unite};
use super::{TextForm, TextOperator, ValueTest};

impl Selector<'_> {
    /// A column is built once and kept, which pays only where a fair part of the path is looked at.
    fn uses_column(&self, path: PathId, nodes: &[NodeId]) -> bool {
        nodes.len() * 16 >= self.segment.nodes_at(path).len()
    }

    pub fn with_value(&mut self, test: &ValueTest, path: PathId, nodes: &[NodeId], on_error: bool) -> Vec<NodeId> {
        let segment = self.segment;
        if let Some(text) = test.only_text() {
            return self.with_text_among(&[text], path, nodes);
        }
        let by_column = self.uses_column(path, nodes);
        let mut decide = |node: NodeId, outcome: Option<bool>| {
            outcome.unwrap_or_else(|| {
                self.failures.push((node, Failure::NotANumber));
                on_error
            })
        };
        let list = segment.nodes_at(path);
        match (test, (by_column && matches!(test, ValueTest::Text { .. })).then(|| segment.texts(path)).flatten()) {
            (ValueTest::Number { .. }, _) if by_column => {
                let numbers = segment.numbers(path);
                keep(list, nodes, |place| decide(list[place], test.holds_for_number(numbers[place])))
            }
            (ValueTest::Text { form: TextForm::EXACT, operator: TextOperator::Contains, value }, Some(texts))
                if !value.is_empty() =>
            {
                intersect(&containing(texts, value).map(|place| list[place]).collect::<Vec<_>>(), nodes)
            }
            (ValueTest::Text { form: TextForm::EXACT, operator: TextOperator::Compare(by), value }, Some(texts)) => {
                let passes = [Ordering::Less, Ordering::Equal, Ordering::Greater].map(|order| by.holds(Some(order)));
                let (value, start) = (value.as_bytes(), first_bytes(value.as_bytes()));
                keep(list, nodes, |place| {
                    let order = texts.start_of(place).cmp(&start);
                    // XML has no NUL, so a short text that begins like another is that other.
                    let is_open = value.len() >= size_of::<u64>() && order.is_eq();
                    let order = if is_open { texts.get(place).as_bytes().cmp(value) } else { order };
                    passes[(order as i8 + 1) as usize]
                })
            }
            (_, Some(texts)) => keep(list, nodes, |place| test.holds(texts.get(place)) == Some(true)),
            (_, None) => nodes.iter().copied().filter(|&node| decide(node, test.holds(&segment.value(node)))).collect(),
        }
    }

    pub fn with_number_among(&self, sorted: &[f64], path: PathId, nodes: &[NodeId]) -> Vec<NodeId> {
        if sorted.is_empty() {
            return Vec::new();
        }
        let is_listed = |number: f64| sorted.get(sorted.partition_point(|&listed| listed < number)) == Some(&number);
        if !self.uses_column(path, nodes) {
            let is_found = |&node: &NodeId| Number::parse(&self.segment.value(node)).get().is_some_and(is_listed);
            return nodes.iter().copied().filter(is_found).collect();
        }
        let numbers = self.segment.numbers(path);
        keep(self.segment.nodes_at(path), nodes, |place| numbers[place].get().is_some_and(is_listed))
    }

    pub fn with_text_among(&self, texts: &[&str], path: PathId, nodes: &[NodeId]) -> Vec<NodeId> {
        const FEW: usize = 4;
        let segment = self.segment;
        let listed = |&node: &NodeId| texts.contains(&segment.value(node).as_ref());
        if texts.is_empty() {
            Vec::new()
        } else if texts.len() > FEW {
            let set: HashSet<&str> = texts.iter().copied().collect();
            match self.uses_column(path, nodes).then(|| segment.texts(path)).flatten() {
                Some(column) => {
                    let places =
                        segment.nodes_at(path).iter().enumerate().filter(|(place, _)| set.contains(column.get(*place)));
                    intersect(&places.map(|(_, &node)| node).collect::<Vec<_>>(), nodes)
                }
                None => nodes.iter().copied().filter(|&node| set.contains(segment.value(node).as_ref())).collect(),
            }
        } else if self.uses_column(path, nodes) {
            let (list, prints) = (segment.nodes_at(path), segment.fingerprints(path));
            let mut found = Vec::new();
            for wanted in texts.iter().map(|text| fingerprint(text)) {
                // `contains` is vectorized, so blocks with no match pass quickly.
                let blocks = prints.chunks(64).zip(list.chunks(64)).filter(|(prints, _)| prints.contains(&wanted));
                let hits = blocks.flat_map(|(prints, list)| prints.iter().zip(list)).filter(|hit| *hit.0 == wanted);
                found = unite(&found, &hits.map(|hit| *hit.1).filter(listed).collect::<Vec<_>>());
            }
            intersect(&found, nodes)
        } else {
            nodes.iter().copied().filter(listed).collect()
        }
    }
}

/// The `nodes` whose places in `list` pass. No branch depends on the outcome, which is hard to predict.
#[inline]
fn keep(list: &[NodeId], nodes: &[NodeId], mut passes: impl FnMut(usize) -> bool) -> Vec<NodeId> {
    let (mut kept, mut count, mut next) = (vec![0; nodes.len()], 0, 0);
    for &node in nodes {
        next = 1 + if nodes.len() == list.len() { next } else { seek(list, next, node) };
        kept[count] = node;
        count += usize::from(passes(next - 1));
    }
    kept.truncate(count);
    kept
}

/// The places of the values that contain `part`, by one search through all of them.
fn containing(texts: &Texts, part: &str) -> impl Iterator<Item = usize> {
    let (finder, mut from, mut next) = (Finder::new(part), 0, 0);
    std::iter::from_fn(move || {
        loop {
            let start = from + finder.find(&texts.joined.as_bytes()[from..])?;
            next = seek(&texts.bounds, next, start as u32 + 1);
            // A match that runs into the next value is none, and no later one fits in this value either.
            from = texts.bounds[next] as usize;
            if start + part.len() <= from {
                return Some(next - 1);
            }
        }
    })
}
