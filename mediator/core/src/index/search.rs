//! Narrows a pattern down to the chunks of one layer, and by indexes to the nodes, that could match.
//!
//! Of the conditions that must all hold, the one with the fewest candidates leads. An index gives its own count for a test
//! of values, and the outline that of all nodes on a path.

use std::ops::Range;
use std::sync::Arc;

use xweir_query::Result;
use xweir_query::pattern::{Condition, Lookups, Pattern, Step, ValueTest};
use xweir_xml::{NodeId, PathId};

use super::part::{Part, Spans, can_search};
use super::{AutomaticIndexes, Index, Searcher, State};
use crate::stored::{Layer, Outline};

/// A candidate from an index costs about as much as so many values in a pass over a column.
const VALUES_PER_CANDIDATE: u64 = 32;

/// It knows conditions by their addresses, so it fits only the pattern that it was made for.
pub struct Search {
    outline: Arc<Outline>,
    /// At least the chunks in which the pattern selects a node or fails, in order.
    chunks: Vec<u32>,
    found: Vec<Found>,
    leading: Vec<usize>,
    /// With the number of candidates that each gave.
    pub indexes: Vec<(Arc<Index>, u64)>,
}

/// What one index has for one condition on some of the outline's paths.
struct Found {
    condition: usize,
    paths: Vec<PathId>,
    /// For each node, its chunk and its path there. They are sorted.
    places: Vec<(u32, PathId)>,
    nodes: Vec<NodeId>,
}

/// A way to all the nodes for which a condition is not false: those that the probes give, and those of some paths.
#[derive(Default)]
struct Access {
    count: u64,
    probes: Vec<Probe>,
    unindexed: Vec<PathId>,
    /// The conditions on the way to the probes.
    leading: Vec<usize>,
    /// The paths whose values no index has.
    wishes: Vec<Pattern>,
}

struct Probe {
    condition: usize,
    index: Arc<Index>,
    state: Arc<State>,
    paths: Vec<PathId>,
    /// For each part of the state.
    spans: Vec<(Arc<Part>, Vec<Spans>)>,
}

fn address(condition: &Condition) -> usize {
    std::ptr::from_ref(condition).addr()
}

/// Lists of tests, such that a value that meets `condition` passes all of one list.
fn alternatives(condition: &Condition) -> Option<Vec<Vec<&ValueTest>>> {
    fn tests(condition: &Condition) -> Option<Vec<&ValueTest>> {
        let tests = condition
            .conjuncts()
            .iter()
            .filter_map(|part| if let Condition::Value(test) = part { Some(test) } else { None });
        Some(tests.filter(|test| can_search(test)).collect::<Vec<_>>()).filter(|tests| !tests.is_empty())
    }
    condition.disjuncts().iter().map(tests).collect::<Option<Vec<_>>>().filter(|lists| !lists.is_empty())
}

/// The tests that `conditions` make of a child or attribute with the name of `step`.
fn tests_beside<'a>(step: &Step, conditions: &'a [Condition]) -> Vec<&'a ValueTest> {
    let is_named = step.is_one_level() && step.test.uri().and(step.test.local()).is_some();
    let tests = |condition: &'a Condition| match condition {
        Condition::Has(other) if is_named && (other.axis, &other.test) == (step.axis, &step.test) => {
            alternatives(&other.condition).filter(|lists| lists.len() == 1)?.pop()
        }
        _ => None,
    };
    conditions.iter().filter_map(tests).flatten().collect()
}

struct AccessPlanner<'a> {
    terms: &'a Searcher<'a>,
    layer: &'a Layer,
    outline: &'a Arc<Outline>,
    indexes: Vec<Arc<Index>>,
    /// From the document to the nodes at hand.
    steps: Vec<&'a Step>,
}

impl Searcher<'_> {
    /// Also gives the paths whose values it has had to search with no index.
    pub(super) fn search_layer(
        &self,
        layer: &Layer,
        outline: &Arc<Outline>,
        pattern: &Pattern,
    ) -> (Search, Vec<Pattern>) {
        let indexes = self.declared.iter().cloned().chain(self.automatic.all()).collect();
        let mut accesses = AccessPlanner { terms: self, layer, outline, indexes, steps: Vec::new() }.plan(pattern);
        let wishes = accesses.iter_mut().flat_map(|access| access.wishes.drain(..)).collect();
        (Search::new(outline, accesses), wishes)
    }
}

impl<'a> AccessPlanner<'a> {
    /// An access for each step with a condition, and for the last.
    fn plan(&mut self, pattern: &'a Pattern) -> Vec<Access> {
        let (mut paths, mut accesses) = (self.outline.top(), Vec::new());
        for (at, step) in pattern.steps.iter().enumerate() {
            paths = self.outline.step(&paths, step);
            self.steps.push(step);
            if step.condition != Condition::TRUE || at + 1 == pattern.steps.len() {
                accesses.push(self.access(&step.condition, &paths, &[]));
            }
        }
        accesses
    }

    fn all_of(&self, paths: &[PathId]) -> Access {
        Access { count: self.outline.nodes_on(paths), unindexed: paths.to_vec(), ..Access::default() }
    }

    /// `also` are tests that the node must pass too, if it is the only one of its name under its parent.
    fn access(&mut self, condition: &'a Condition, paths: &[PathId], also: &[&ValueTest]) -> Access {
        let mut access = match (condition, alternatives(condition)) {
            (_, Some(alternatives)) => self.by_value(condition, &alternatives, paths, also),
            (Condition::Has(step), _) => self.below(step, paths, &[]),
            (Condition::Perhaps(inner), _) => self.access(inner, paths, &[]),
            (Condition::Any(operands), _) => {
                operands.iter().fold(Access::default(), |all, operand| all.or(self.access(operand, paths, &[])))
            }
            (Condition::All(operands), _) => self.best_of(operands, paths),
            _ => self.all_of(paths),
        };
        access.leading.extend(access.probes.first().map(|_| address(condition)));
        access
    }

    fn below(&mut self, step: &'a Step, paths: &[PathId], also: &[&ValueTest]) -> Access {
        if !step.axis.is_downward() {
            return self.all_of(paths);
        }
        self.steps.push(step);
        let access = self.access(&step.condition, &self.outline.step(paths, step), also);
        self.steps.pop();
        access
    }

    fn best_of(&mut self, operands: &'a [Condition], paths: &[PathId]) -> Access {
        let of_operand = |operand: &'a Condition| {
            let Condition::Has(step) = operand else { return self.access(operand, paths, &[]) };
            let mut access = self.below(step, paths, &tests_beside(step, operands));
            access.leading.extend(access.probes.first().map(|_| address(operand)));
            access
        };
        let mut accesses: Vec<Access> = operands.iter().map(of_operand).collect();
        accesses.sort_by_key(|access| (self.terms.is_eager && access.probes.is_empty(), access.count));
        let mut accesses = accesses.into_iter();
        let Some(mut best) = accesses.next() else { return self.all_of(paths) };
        if best.probes.is_empty() {
            best.wishes.extend(accesses.flat_map(|other| other.wishes));
        }
        best
    }

    fn by_value(
        &self,
        condition: &Condition,
        alternatives: &[Vec<&ValueTest>],
        paths: &[PathId],
        also: &[&ValueTest],
    ) -> Access {
        let (mut access, mut left) = (Access::default(), paths.to_vec());
        for index in &self.indexes {
            let is_related = self.steps.last().is_some_and(|step| step.test.overlaps(&index.pattern.target().test));
            let own = if is_related && !left.is_empty() { self.outline.follow(&index.pattern) } else { continue };
            let own: Vec<PathId> = left.extract_if(.., |path| own.binary_search(path).is_ok()).collect();
            let nodes = self.outline.nodes_on(&own);
            let probe = (nodes > 0).then(|| self.probe(index, condition, alternatives, &own, also)).flatten();
            access = access.or(match probe.map(|probe| (probe.count(), probe)) {
                Some((count, probe))
                    if self.terms.is_eager || count <= VALUES_PER_CANDIDATE.max(nodes / VALUES_PER_CANDIDATE) =>
                {
                    Access { count, probes: vec![probe], ..Access::default() }
                }
                _ => self.all_of(&own),
            });
        }
        let mut rest = self.all_of(&left);
        let chunks = left.iter().map(|&path| self.outline.path(path).chunks.len() as u64).max().unwrap_or(0);
        if self.terms.may_add_indexes && AutomaticIndexes::would_pay(rest.count, chunks, self.terms.store.hot_budget())
        {
            rest.wishes.push(Pattern {
                steps: self.steps.iter().map(|step| Step::new(step.axis, step.test.clone())).collect(),
            });
        }
        access.or(rest)
    }

    /// `None` if the index cannot be had for this layer. The search then does without.
    fn probe(
        &self,
        index: &Arc<Index>,
        condition: &Condition,
        alternatives: &[Vec<&ValueTest>],
        paths: &[PathId],
        also: &[&ValueTest],
    ) -> Option<Probe> {
        let Searcher { automatic, store, interrupt, .. } = self.terms;
        let state = index.state_on_demand(self.layer, store, interrupt)?;
        let also = if paths.iter().any(|path| state.repeating.contains(path)) { &[] } else { also };
        let search = |part: Arc<Part>| {
            let spans = alternatives.iter().map(|tests| part.find(&[tests, also].concat())).collect();
            (part, spans)
        };
        let spans =
            state.parts.iter().map(|part| part.load().map(search)).collect::<Result<_>>().inspect_err(|error| {
                index.forget(error, store);
                automatic.remove(|automatic| std::ptr::eq(automatic, &**index));
            });
        Some(Probe {
            condition: address(condition),
            index: index.clone(),
            spans: spans.ok()?,
            state,
            paths: paths.to_vec(),
        })
    }
}

impl Access {
    fn or(mut self, other: Access) -> Access {
        self.count += other.count;
        self.probes.extend(other.probes);
        self.unindexed.extend(other.unindexed);
        self.leading.extend(other.leading);
        self.wishes.extend(other.wishes);
        self
    }
}

impl Probe {
    /// On all the index's paths.
    fn count(&self) -> u64 {
        self.spans.iter().flat_map(|(part, spans)| spans.iter().map(|spans| part.count(spans) as u64)).sum()
    }

    fn fetch(self, outline: &Outline) -> Found {
        let mut hits: Vec<((u32, PathId), NodeId)> = Vec::new();
        for (placed, (part, spans)) in self.state.parts.iter().zip(&self.spans) {
            let if_wanted = |(place, node): (usize, NodeId)| {
                let (chunk, path) = (placed.numbers[place]?, placed.header.places[place].path);
                self.paths
                    .binary_search(&outline.chunks[chunk as usize].paths[path as usize].0)
                    .ok()
                    .map(|_| ((chunk, path), node))
            };
            hits.extend(spans.iter().flat_map(|spans| part.entries(spans)).filter_map(if_wanted));
        }
        hits.sort();
        hits.dedup();
        let (places, nodes) = hits.into_iter().unzip();
        Found { condition: self.condition, paths: self.paths, places, nodes }
    }
}

impl Search {
    fn new(outline: &Arc<Outline>, mut accesses: Vec<Access>) -> Search {
        let (chunks, found, leading, indexes) = Default::default();
        let mut search = Search { outline: outline.clone(), chunks, found, leading, indexes };
        accesses.sort_by_key(|access| access.count);
        for (at, Access { probes, unindexed, leading, .. }) in accesses.into_iter().enumerate() {
            let mut chunks = Vec::new();
            for probe in probes {
                let (index, found) = (probe.index.clone(), probe.fetch(outline));
                chunks.extend(found.places.chunk_by(|a, b| a.0 == b.0).map(|same| same[0].0));
                search.indexes.push((index, found.nodes.len() as u64));
                search.found.push(found);
            }
            search.leading.extend(leading);
            chunks.extend(unindexed.iter().filter(|_| at == 0).flat_map(|&path| &outline.path(path).chunks));
            chunks.sort();
            chunks.dedup();
            let has = |chunks: &[u32], chunk: &u32| chunks.binary_search(chunk).is_ok();
            match at {
                0 => search.chunks = chunks,
                _ => search.chunks.retain(|chunk| {
                    has(&chunks, chunk) || unindexed.iter().any(|&path| has(&outline.path(path).chunks, chunk))
                }),
            }
        }
        search
    }

    /// The document and the place there of each chunk to search, among these documents.
    pub fn chunks_of(&self, documents: Range<usize>) -> impl Iterator<Item = (usize, usize)> {
        let numbers = self.outline.chunks_of(documents);
        let [start, end] =
            [numbers.start, numbers.end].map(|bound| self.chunks.partition_point(|&chunk| chunk < bound));
        self.chunks[start..end]
            .iter()
            .map(|&chunk| &self.outline.chunks[chunk as usize])
            .map(|chunk| (chunk.document, chunk.place))
    }

    pub fn wants(&self, document: usize, place: usize) -> bool {
        self.chunks.binary_search(&self.in_chunk(document, place).chunk).is_ok()
    }

    pub fn in_chunk(&self, document: usize, place: usize) -> InChunk<'_> {
        InChunk { search: self, chunk: self.outline.chunks_of(document..document).start + place as u32 }
    }
}

pub struct InChunk<'a> {
    search: &'a Search,
    chunk: u32,
}

impl Lookups for InChunk<'_> {
    fn candidates(&self, condition: &Condition, path: PathId) -> Option<&[NodeId]> {
        let (Search { outline, found, .. }, place) = (self.search, (self.chunk, path));
        let has_path = |found: &&Found| {
            found.paths.binary_search(&outline.chunks[self.chunk as usize].paths[path as usize].0).is_ok()
        };
        let Found { places, nodes, .. } =
            found.iter().filter(|found| found.condition == address(condition)).find(has_path)?;
        Some(&nodes[places.partition_point(|&own| own < place)..places.partition_point(|&own| own <= place)])
    }

    fn leads(&self, condition: &Condition) -> bool {
        self.search.leading.contains(&address(condition))
    }
}
