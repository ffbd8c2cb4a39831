//! Value tests on the nodes of one path. Where much of the path is tested, they read its compact columns.

use foldhash::HashSet;
use memchr::memmem::Finder;
use xweir_xml::{NodeId, PathId, Texts, fingerprint, seek};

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
        let (list, mut next) = (segment.nodes_at(path), 0);
        let mut place_of = |node: NodeId| {
            next = seek(list, next, node) + 1;
            next - 1
        };
        let nodes_where =
            |passes: &mut dyn FnMut(NodeId) -> bool| nodes.iter().copied().filter(|&node| passes(node)).collect();
        match (
            test,
            by_column
                .then_some(test)
                .filter(|test| matches!(test, ValueTest::Text { .. }))
                .and_then(|_| segment.texts(path)),
        ) {
            (ValueTest::Number { .. }, _) if by_column => {
                let numbers = segment.numbers(path);
                nodes_where(&mut |node| decide(node, test.holds_for_number(numbers[place_of(node)])))
            }
            (ValueTest::Text { form: TextForm::EXACT, operator: TextOperator::Contains, value }, Some(texts))
                if !value.is_empty() =>
            {
                intersect(&containing(texts, value).map(|place| list[place]).collect::<Vec<_>>(), nodes)
            }
            (_, Some(texts)) => nodes_where(&mut |node| test.holds(texts.get(place_of(node))) == Some(true)),
            (_, None) => nodes_where(&mut |node| decide(node, test.holds(&segment.value(node)))),
        }
    }

    pub fn with_number_among(&self, sorted: &[f64], path: PathId, nodes: &[NodeId]) -> Vec<NodeId> {
        if sorted.is_empty() {
            return Vec::new();
        }
        let is_listed = |number: f64| sorted.get(sorted.partition_point(|&listed| listed < number)) == Some(&number);
        let column = self.segment.nodes_at(path).iter().zip(self.segment.numbers(path));
        let found: Vec<NodeId> =
            column.filter(|(_, number)| number.get().is_some_and(is_listed)).map(|(&node, _)| node).collect();
        intersect(&found, nodes)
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
