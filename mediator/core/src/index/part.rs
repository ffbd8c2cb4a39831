//! The values of some chunks' nodes, in the order of their text and in that of their numbers.
//!
//! ```text
//! values, bounds     each distinct text, cut where all differ or at 256 bytes, in order
//! starts             for each text, its first entry
//! places, nodes      for each entry, which path of which chunk has it, and the node there
//! numbers, numbered  the entries whose values are numbers other than NaN, by number
//! not_numbers        the entries on which a comparison with a number fails
//! untidy             the entries whose values `normalize-space` changes
//! ```
//!
//! A search gives at least the entries that pass or fail. Each is tested again on its node, so bounds are inclusive.

use std::ops::Range;

use prost::Message;
use xweir_query::atomic::Comparison;
use xweir_query::parallel;
use xweir_query::pattern::{TextOperator, ValueTest};
use xweir_store::Decoded;
use xweir_xml::chars::{self, first_bytes};
use xweir_xml::{NodeId, PathId, Segment};

const KEY_BYTES: usize = 256;
/// Kept beyond what any two texts share, so that a text which is not there seldom passes for one that is.
const SPARE_KEY_BYTES: usize = 4;
const NEAR: usize = 4;

#[derive(Message)]
pub struct Part {
    #[prost(bytes = "vec", tag = "1")]
    values: Vec<u8>,
    #[prost(uint64, repeated, tag = "2")]
    bounds: Vec<u64>,
    #[prost(uint32, repeated, tag = "3")]
    starts: Vec<u32>,
    #[prost(uint32, repeated, tag = "4")]
    places: Vec<u32>,
    #[prost(uint32, repeated, tag = "5")]
    nodes: Vec<NodeId>,
    #[prost(double, repeated, tag = "6")]
    numbers: Vec<f64>,
    #[prost(uint32, repeated, tag = "7")]
    numbered: Vec<u32>,
    #[prost(uint32, repeated, tag = "8")]
    not_numbers: Vec<u32>,
    #[prost(uint32, repeated, tag = "9")]
    untidy: Vec<u32>,
    /// Where the texts are cut. A part of format 1 has none, and cuts them at [`KEY_BYTES`].
    #[prost(uint32, optional, tag = "10")]
    key_bytes: Option<u32>,
}

impl Decoded for Part {
    fn memory(&self) -> usize {
        let lists = [&self.starts, &self.places, &self.nodes, &self.numbered, &self.not_numbers, &self.untidy];
        self.values.len() + 8 * (self.bounds.len() + self.numbers.len()) + 4 * lists.map(Vec::len).iter().sum::<usize>()
    }
}

/// The values of one path in one chunk.
pub struct Values {
    keys: Vec<u8>,
    values: Vec<Value>,
}

struct Value {
    node: NodeId,
    key: Range<usize>,
    number: Option<f64>,
    is_tidy: bool,
}

fn cut(text: &[u8], bytes: usize) -> &[u8] {
    &text[..text.len().min(bytes)]
}

impl Values {
    pub fn of(segment: &Segment, path: PathId) -> Values {
        let mut keys = Vec::new();
        let read = |&node: &NodeId| {
            let (text, start) = (segment.value(node), keys.len());
            keys.extend_from_slice(cut(text.as_bytes(), KEY_BYTES));
            let is_tidy = chars::trim(&text) == text && !text.contains(['\t', '\n', '\r']) && !text.contains("  ");
            Value { node, key: start..keys.len(), number: chars::parse_double(&text), is_tidy }
        };
        Values { values: segment.nodes_at(path).iter().map(read).collect(), keys }
    }
}

/// Where the entries lie that one search has found.
pub struct Spans {
    by_text: Range<usize>,
    by_number: Range<usize>,
    with_not_numbers: bool,
    with_untidy: bool,
}

/// Whether an order of values narrows the test down.
pub fn can_search(test: &ValueTest) -> bool {
    match test {
        ValueTest::Text { form, .. } if form.lower_case => false,
        ValueTest::Text { operator: TextOperator::Compare(by), .. } | ValueTest::Number { operator: by, .. } => {
            *by != Comparison::Ne
        }
        ValueTest::Text { operator, .. } => *operator == TextOperator::StartsWith,
    }
}

/// The first place in `range` of which `is_before` is false.
fn boundary(Range { mut start, mut end }: Range<usize>, is_before: impl Fn(usize) -> bool) -> usize {
    while start < end {
        let middle = start.midpoint(end);
        (start, end) = if is_before(middle) { (middle + 1, end) } else { (start, middle) };
    }
    start
}

fn narrow(
    range: &mut Range<usize>,
    by: Comparison,
    is_below: impl Fn(usize) -> bool,
    is_above: impl Fn(usize) -> bool,
) {
    if !matches!(by, Comparison::Lt | Comparison::Le) {
        range.start = boundary(range.clone(), is_below);
    }
    if !matches!(by, Comparison::Gt | Comparison::Ge) {
        // Few values are equal, and a search from afar would miss the cache at each step.
        let near = range.start + NEAR;
        range.end = boundary(range.start..if near < range.end && is_above(near) { near } else { range.end }, |at| {
            !is_above(at)
        });
    }
}

impl Part {
    /// An entry's place is that of its values in `all`.
    pub fn new(all: &[Values]) -> Part {
        let value = |&(_, place, at): &(u64, u32, u32)| &all[place as usize].values[at as usize];
        let key = |entry: &(u64, u32, u32)| &all[entry.1 as usize].keys[value(entry).key.clone()];
        let unsorted = (0..).zip(all).flat_map(|(place, of)| (0..of.values.len() as u32).map(move |at| (0, place, at)));
        let mut entries: Vec<_> = unsorted.map(|entry| (first_bytes(key(&entry)), entry.1, entry.2)).collect();
        parallel::sort(&mut entries, |a, b| a.0.cmp(&b.0).then_with(|| key(a).cmp(key(b))));

        let shared_start = |pair: &[(u64, u32, u32)]| {
            let (a, b) = (key(&pair[0]), key(&pair[1]));
            if a == b { 0 } else { a.iter().zip(b).take_while(|(a, b)| a == b).count() }
        };
        let longest_shared = entries.windows(2).map(shared_start).max().unwrap_or(0);
        let key_bytes = (longest_shared + SPARE_KEY_BYTES).min(KEY_BYTES);
        let key = |entry| cut(key(entry), key_bytes);

        let mut part = Part { bounds: vec![0], key_bytes: Some(key_bytes as u32), ..Part::default() };
        let mut numbers = Vec::new();
        for (at, entry) in (0..).zip(&entries) {
            if at == 0 || key(entry) != part.key(part.starts.len() - 1) {
                part.values.extend_from_slice(key(entry));
                part.bounds.push(part.values.len() as u64);
                part.starts.push(at);
            }
            let Value { node, number, is_tidy, .. } = *value(entry);
            part.places.push(entry.1);
            part.nodes.push(node);
            part.untidy.extend((!is_tidy).then_some(at));
            part.not_numbers.extend(number.is_none().then_some(at));
            numbers.extend(number.filter(|number| !number.is_nan()).map(|number| (number, at)));
        }
        part.starts.push(entries.len() as u32);
        parallel::sort(&mut numbers, |a, b| a.0.total_cmp(&b.0));
        (part.numbers, part.numbered) = numbers.into_iter().unzip();
        part.values.shrink_to_fit();
        part.bounds.shrink_to_fit();
        [&mut part.starts, &mut part.places, &mut part.nodes, &mut part.not_numbers, &mut part.untidy]
            .into_iter()
            .for_each(Vec::shrink_to_fit);
        part
    }

    fn key(&self, at: usize) -> &[u8] {
        &self.values[self.bounds[at] as usize..self.bounds[at + 1] as usize]
    }

    /// For a value that must pass all `tests`. The first chooses the order, and those that use the other are left out.
    pub fn find(&self, tests: &[&ValueTest]) -> Spans {
        let is_by_text = matches!(tests[0], ValueTest::Text { .. });
        let (mut keys, mut by_number) =
            if is_by_text { (0..self.starts.len() - 1, 0..0) } else { (0..0, 0..self.numbers.len()) };
        let (mut with_not_numbers, mut with_untidy) = (false, false);
        for test in tests {
            match test {
                ValueTest::Text { form, operator, value } if is_by_text => {
                    let wanted = cut(value.as_bytes(), self.key_bytes.map_or(KEY_BYTES, |bytes| bytes as usize));
                    let is_prefix = *operator == TextOperator::StartsWith;
                    let is_above = |at| self.key(at) > wanted && !(is_prefix && self.key(at).starts_with(wanted));
                    let by = if let TextOperator::Compare(by) = operator { *by } else { Comparison::Eq };
                    narrow(&mut keys, by, |at| self.key(at) < wanted, is_above);
                    with_untidy |= form.normalize_space;
                }
                ValueTest::Number { operator, value, strict } if !is_by_text => {
                    narrow(&mut by_number, *operator, |at| self.numbers[at] < *value, |at| self.numbers[at] > *value);
                    with_not_numbers |= strict;
                }
                _ => {}
            }
        }
        let by_text = self.starts[keys.start] as usize..self.starts[keys.end] as usize;
        Spans { by_text, by_number, with_not_numbers, with_untidy }
    }

    fn listed(&self, spans: &Spans) -> [&[u32]; 3] {
        let if_wanted = |list, is_wanted: bool| if is_wanted { Vec::as_slice(list) } else { &[] };
        [
            &self.numbered[spans.by_number.clone()],
            if_wanted(&self.not_numbers, spans.with_not_numbers),
            if_wanted(&self.untidy, spans.with_untidy),
        ]
    }

    pub fn count(&self, spans: &Spans) -> usize {
        spans.by_text.len() + self.listed(spans).map(<[u32]>::len).iter().sum::<usize>()
    }

    /// The place and the node of each entry. One may come twice.
    pub fn entries(&self, spans: &Spans) -> impl Iterator<Item = (usize, NodeId)> {
        let listed = self.listed(spans).into_iter().flatten().map(|&entry| entry as usize);
        spans.by_text.clone().chain(listed).map(|entry| (self.places[entry] as usize, self.nodes[entry]))
    }
}
