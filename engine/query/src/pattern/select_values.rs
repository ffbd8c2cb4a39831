//! Value tests on the nodes of one path. Where much of the path is tested, each entry of its column is tested once.

use foldhash::HashSet;
use memchr::memmem::Finder;
use xweir_xml::{Column, Kind, NodeId, PathId};

use super::select::{Failure, Selector};
use super::sorted::{intersect, subtract, unite};
use super::{TextForm, TextOperator, ValueTest};

impl<'a> Selector<'a> {
    /// A pass over a column pays only where a fair part of the path is looked at.
    fn uses_columns(&self, path: PathId, nodes: &[NodeId]) -> bool {
        nodes.len() * 16 >= self.segment.count_at(path) as usize
    }

    /// The nodes of `path` that are or hold a leaf of `leaves` with one of these entries.
    fn holders(&self, path: PathId, leaves: PathId, column: Column, entries: Vec<u32>) -> Vec<NodeId> {
        let segment = self.segment;
        let mut found = column.places_of(entries, segment.count_at(leaves) as usize);
        if found.is_empty() {
            return found;
        }
        let is_one_each = segment.has_one_each(path, leaves);
        let list = segment.nodes_at(if is_one_each { path } else { leaves });
        found.iter_mut().for_each(|place| *place = list[*place as usize]);
        if is_one_each { found } else { self.relate(leaves, &found, path).into_owned() }
    }

    /// The `nodes` whose value passes. `find` gives the entries of a column that do, and `passes` tests one value.
    fn passing(
        &self,
        path: PathId,
        nodes: &[NodeId],
        find: impl FnOnce(Column) -> Vec<u32>,
        passes: impl Fn(&str) -> bool,
    ) -> Vec<NodeId> {
        let segment = self.segment;
        let leaves = self.uses_columns(path, nodes).then(|| segment.value_path(path)).flatten();
        let Some((leaves, column)) = leaves.and_then(|leaves| Some((leaves, segment.column(leaves)?))) else {
            return nodes.iter().copied().filter(|&node| passes(&segment.value(node))).collect();
        };
        let mut found = self.holders(path, leaves, column, find(column));
        if segment.count_at(leaves) < segment.count_at(path) && passes("") {
            found = unite(&found, &subtract(nodes, &self.relate(leaves, segment.nodes_at(leaves), path)));
        }
        if nodes.len() == segment.count_at(path) as usize { found } else { intersect(&found, nodes) }
    }

    fn with_number(&self, path: PathId, nodes: &[NodeId], passes: impl Fn(Option<f64>) -> bool) -> Vec<NodeId> {
        let find = |column: Column| column.entries_where(|entry| passes(column.double(entry)));
        self.passing(path, nodes, find, |text| passes(xweir_xml::chars::parse_double(text)))
    }

    fn with_text(&self, path: PathId, nodes: &[NodeId], passes: impl Fn(&str) -> bool) -> Vec<NodeId> {
        self.passing(path, nodes, |column| column.entries_where(|entry| column.with_text(entry, &passes)), &passes)
    }

    pub fn with_value(&mut self, test: &ValueTest, path: PathId, nodes: &[NodeId], on_error: bool) -> Vec<NodeId> {
        if let Some(text) = test.only_text() {
            return self.with_text_among(&[text], path, nodes);
        }
        match test {
            ValueTest::Number { .. } => {
                let has_failed = std::cell::Cell::new(false);
                let found = self.with_number(path, nodes, |number| {
                    test.holds_for_number(number).unwrap_or_else(|| {
                        has_failed.set(true);
                        on_error
                    })
                });
                if has_failed.get() {
                    let failed = self.with_number(path, nodes, |number| number.is_none());
                    self.failures.extend(failed.into_iter().map(|node| (node, Failure::NotANumber)));
                }
                found
            }
            ValueTest::Text { form: TextForm::EXACT, operator: TextOperator::Contains, value } if !value.is_empty() => {
                self.containing(value, path, nodes)
            }
            ValueTest::Text { form: TextForm::EXACT, operator, value } => {
                self.with_text(path, nodes, |text| operator.holds(text, value))
            }
            ValueTest::Text { .. } => self.with_text(path, nodes, |text| test.holds(text) == Some(true)),
        }
    }

    fn containing(&self, part: &str, path: PathId, nodes: &[NodeId]) -> Vec<NodeId> {
        let (segment, finder) = (self.segment, Finder::new(part));
        let contains = |text: &str| finder.find(text.as_bytes()).is_some();
        let is_mixed = segment.value_path(path).is_none() && self.uses_columns(path, nodes);
        let candidates = is_mixed.then(|| self.mixed_candidates(&finder, path)).flatten();
        let Some((certain, doubtful)) = candidates else {
            return self.passing(path, nodes, |column| column.entries_containing(&finder), contains);
        };
        let mut found = intersect(&subtract(&doubtful, &certain), nodes);
        found.retain(|&node| contains(&segment.value(node)));
        unite(&intersect(&certain, nodes), &found)
    }

    /// The nodes of `path` in which one text contains the needle, and those in which one ends with a start of it.
    fn mixed_candidates(&self, finder: &Finder, path: PathId) -> Option<(Vec<NodeId>, Vec<NodeId>)> {
        let (segment, needle) = (self.segment, finder.needle());
        let mut may_be_last = [false; 256];
        needle[..needle.len() - 1].iter().for_each(|&byte| may_be_last[usize::from(byte)] = true);
        let ends_with_start = |text: &str| (1..needle.len()).any(|length| text.as_bytes().ends_with(&needle[..length]));
        let (mut certain, mut doubtful) = (Vec::new(), Vec::new());
        for texts in segment.summary().below(path).filter(|&below| segment.summary().kind(below) == Kind::Text) {
            let column = segment.column(texts)?;
            certain.extend(self.holders(path, texts, column, column.entries_containing(finder)));
            let mut entries = column.entries_ending_in(&may_be_last);
            entries.retain(|&entry| column.with_text(entry as usize, ends_with_start));
            doubtful.extend(self.holders(path, texts, column, entries));
        }
        for nodes in [&mut certain, &mut doubtful] {
            nodes.sort();
            nodes.dedup();
        }
        Some((certain, doubtful))
    }

    pub fn with_number_among(&self, sorted: &[f64], path: PathId, nodes: &[NodeId]) -> Vec<NodeId> {
        if sorted.is_empty() {
            return Vec::new();
        }
        let is_listed = |number: f64| sorted.get(sorted.partition_point(|&listed| listed < number)) == Some(&number);
        self.with_number(path, nodes, |number| number.is_some_and(is_listed))
    }

    pub fn with_text_among(&self, texts: &[&str], path: PathId, nodes: &[NodeId]) -> Vec<NodeId> {
        const FEW: usize = 4;
        if texts.is_empty() {
            Vec::new()
        } else if texts.len() > FEW {
            let set: HashSet<&str> = texts.iter().copied().collect();
            self.with_text(path, nodes, |text| set.contains(text))
        } else {
            let find = |column: Column| {
                let found = texts.iter().map(|text| column.entries_equal_to(text));
                found.reduce(|all, more| unite(&all, &more)).unwrap_or_default()
            };
            self.passing(path, nodes, find, |text| texts.contains(&text))
        }
    }
}
