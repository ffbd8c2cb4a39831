//! Per-path columns, built on first use: the nodes of a path, and their values as text, fingerprints and numbers.
//!
//! The nodes of one path lie far apart in a segment, so a pass over them misses the cache at each. A column pays that once.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::lists::NodeLists;
use crate::{Axis, Kind, NodeId, NodeTest, Origin, PathId, Segment, chars};

#[derive(Debug)]
pub(crate) struct PathColumns {
    counts: Vec<u32>,
    /// Of all nodes but text.
    lists: NodeLists,
    /// Apart, since a third of the nodes may be indentation, and few queries step to text.
    text_lists: OnceLock<NodeLists>,
    values: Vec<ValueColumns>,
    value_bytes: AtomicU64,
}

static COLUMN_BYTES: AtomicU64 = AtomicU64::new(0);

/// The memory of all columns of values in this process, which [`Segment::memory`] leaves out.
pub fn column_bytes() -> u64 {
    COLUMN_BYTES.load(Relaxed)
}

impl Drop for PathColumns {
    fn drop(&mut self) {
        COLUMN_BYTES.fetch_sub(*self.value_bytes.get_mut(), Relaxed);
    }
}

#[derive(Debug, Default)]
struct ValueColumns {
    texts: OnceLock<Option<Texts>>,
    fingerprints: OnceLock<Box<[u32]>>,
    numbers: OnceLock<Box<[Number]>>,
    /// About how many values have been read with no column.
    reads: AtomicU32,
}

/// The string values of one path's nodes, end to end.
#[derive(Debug)]
pub struct Texts {
    pub joined: Box<str>,
    /// Value `n` is `joined[bounds[n]..bounds[n + 1]]`.
    pub bounds: Box<[u32]>,
}

impl Texts {
    #[inline]
    pub fn get(&self, index: usize) -> &str {
        &self.joined[self.bounds[index] as usize..self.bounds[index + 1] as usize]
    }

    /// The [`first_bytes`] of a value.
    #[inline]
    pub fn start_of(&self, index: usize) -> u64 {
        let (start, end) = (self.bounds[index] as usize, self.bounds[index + 1] as usize);
        match self.joined.as_bytes()[start..].first_chunk() {
            Some(&bytes) => u64::from_be_bytes(bytes) & !u64::MAX.unbounded_shr(8 * (end - start).min(8) as u32),
            None => first_bytes(&self.joined.as_bytes()[start..end]),
        }
    }
}

/// A number that sorts as the text does, except that texts that begin alike share one.
#[inline]
pub fn first_bytes(text: &[u8]) -> u64 {
    u64::from_be_bytes(
        text.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| *text.get(at).unwrap_or(&0))),
    )
}

impl PathColumns {
    fn new(segment: &Segment) -> PathColumns {
        let mut counts = vec![0; segment.summary.paths.len()];
        segment.nodes.paths.iter().for_each(|&path| counts[path as usize] += 1);
        PathColumns {
            lists: NodeLists::new(segment, &counts, |kind| kind != Kind::Text),
            counts,
            text_lists: OnceLock::new(),
            value_bytes: AtomicU64::new(0),
            values: segment.summary.ids().map(|_| ValueColumns::default()).collect(),
        }
    }
}

/// A string value read as an `xs:double`, or the fact that it is none, in eight bytes.
#[derive(Clone, Copy, Debug)]
pub struct Number(u64);

impl Number {
    /// A NaN that parsing never gives.
    const NOT_A_NUMBER: u64 = u64::MAX;

    pub fn new(number: Option<f64>) -> Number {
        Number(number.map_or(Number::NOT_A_NUMBER, f64::to_bits))
    }

    pub fn parse(text: &str) -> Number {
        Number::new(chars::parse_double(text))
    }

    #[inline]
    pub fn get(self) -> Option<f64> {
        (self.0 != Number::NOT_A_NUMBER).then(|| f64::from_bits(self.0))
    }
}

/// A short hash that equal strings share within one process.
#[inline]
pub fn fingerprint(text: &str) -> u32 {
    use std::hash::BuildHasher;
    foldhash::fast::FixedState::default().hash_one(text) as u32
}

impl Segment {
    #[inline]
    fn columns(&self) -> &PathColumns {
        self.columns.get_or_init(|| PathColumns::new(self))
    }

    fn counted<T>(&self, column: Box<[T]>, more_bytes: usize) -> Box<[T]> {
        for counter in [&COLUMN_BYTES, &self.columns().value_bytes] {
            counter.fetch_add((size_of_val(&*column) + more_bytes) as u64, Relaxed);
        }
        column
    }

    /// How many nodes have each path.
    pub fn counts_by_path(&self) -> &[u32] {
        &self.columns().counts
    }

    /// The nodes that have `path`, in document order.
    #[inline]
    pub fn nodes_at(&self, path: PathId) -> &[NodeId] {
        let columns = self.columns();
        let list_texts = || NodeLists::new(self, &columns.counts, |kind| kind == Kind::Text);
        match columns.lists.get(path) {
            [] => columns.text_lists.get_or_init(list_texts).get(path),
            nodes => nodes,
        }
    }

    /// Each value, beside [`Segment::nodes_at`]. The values of nested elements repeat each other's text, so a path with
    /// elements below gets `None` once the columns have half the size of the XML.
    pub fn texts(&self, path: PathId) -> Option<&Texts> {
        let fill = || {
            let mut is_leaf = true;
            self.summary.step(path, Axis::Child, &NodeTest::of_kind(Kind::Element), |_| is_leaf = false);
            let mut joined = String::new();
            let end_of = |&node: &NodeId| {
                joined.push_str(&self.value(node));
                joined.len() as u32
            };
            let has_room = || self.columns().value_bytes.load(Relaxed) < self.nodes.text.len() as u64 / 2;
            let bounds = (is_leaf || has_room())
                .then(|| [0].into_iter().chain(self.nodes_at(path).iter().map(end_of)).collect())?;
            Some(Texts { bounds: self.counted(bounds, joined.len()), joined: joined.into() })
        };
        self.columns().values[path as usize].texts.get_or_init(fill).as_ref()
    }

    /// Counts one read of a value of `path`, and says whether they have come to as many as a column would take.
    #[inline]
    pub(crate) fn has_earned_column(&self, path: PathId) -> bool {
        let Some(columns) = self.columns.get().filter(|_| self.origin != Origin::Constructed) else { return false };
        let counter = &columns.values[path as usize].reads;
        let reads = counter.load(Relaxed);
        let has_earned = reads as usize > self.nodes_at(path).len();
        if !has_earned {
            // Threads may lose each other's counts, which only puts the column off.
            counter.store(reads + 1, Relaxed);
        }
        has_earned
    }

    /// Whether the node's value can be read with no look at the node.
    pub fn has_value_column(&self, node: NodeId) -> bool {
        let values = self.columns.get().map(|columns| &columns.values[self.path(node) as usize]);
        values.is_some_and(|values| matches!(values.texts.get(), Some(Some(_))) || values.numbers.get().is_some())
    }

    /// The [`fingerprint`] of each value, beside [`Segment::nodes_at`].
    pub fn fingerprints(&self, path: PathId) -> &[u32] {
        let fill = || self.counted(self.nodes_at(path).iter().map(|&node| fingerprint(&self.value(node))).collect(), 0);
        self.columns().values[path as usize].fingerprints.get_or_init(fill)
    }

    /// Each value as a number, beside [`Segment::nodes_at`].
    pub fn numbers(&self, path: PathId) -> &[Number] {
        let fill =
            || self.counted(self.nodes_at(path).iter().map(|&node| Number::parse(&self.value(node))).collect(), 0);
        self.columns().values[path as usize].numbers.get_or_init(fill)
    }
}
