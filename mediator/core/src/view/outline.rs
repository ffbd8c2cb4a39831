//! One path summary over all of a view's chunks, so that a scan visits only the chunks that could match.
//!
//! It knows which chunks have each path and how many nodes they have there. For a path that is searched by equality it
//! also learns which chunks have each value. It is built on first use, and lives as long as the contents.

use std::ops::Range;
use std::sync::OnceLock;

use xweir_query::Result;
use xweir_query::pattern::{Condition, Pattern, Step};
use xweir_xml::{PathId, Summary, fingerprint};

use super::Contents;
use crate::store::Hot;

pub struct Outline {
    summary: Summary,
    paths: Vec<Path>,
    /// For each document, the number of its first chunk. Chunks count through the whole view.
    first_chunks: Vec<usize>,
    chunks: usize,
}

#[derive(Default)]
struct Path {
    nodes: u64,
    /// Each chunk that has the path, and the path's id there.
    places: Vec<(u32, PathId)>,
    /// Sorted pairs of a value's fingerprint and a chunk that has it. `None` if a chunk could not be read.
    values: OnceLock<Option<Vec<(u32, u32)>>>,
}

/// A flag for each chunk.
type Chunks = Vec<bool>;

impl Outline {
    pub fn new(contents: &Contents) -> Result<Outline> {
        let held: Vec<Hot> = contents
            .documents
            .iter()
            .flat_map(|document| document.chunks.iter().map(|chunk| document.load(chunk)))
            .collect::<Result<_>>()?;
        let (summary, merged_ids) = Summary::union(held.iter().map(|chunk| chunk.segment.summary()));
        let mut paths: Vec<Path> = summary.ids().map(|_| Path::default()).collect();
        for (chunk, (held, merged_ids)) in held.iter().zip(merged_ids).enumerate() {
            for (own, merged) in held.segment.summary().ids().zip(merged_ids) {
                paths[merged as usize].nodes += held.segment.nodes_at(own).len() as u64;
                paths[merged as usize].places.push((chunk as u32, own));
            }
        }
        let counts = contents.documents.iter().map(|document| document.chunks.len());
        let first_chunks = counts.scan(0, |next, count| Some(std::mem::replace(next, *next + count))).collect();
        Ok(Outline { summary, paths, first_chunks, chunks: held.len() })
    }

    pub fn chunks_of(&self, document: usize) -> Range<usize> {
        self.first_chunks[document]..self.first_chunks.get(document + 1).copied().unwrap_or(self.chunks)
    }

    fn step(&self, from: &[PathId], step: &Step) -> Vec<PathId> {
        let mut reached = Vec::new();
        from.iter().for_each(|&path| self.summary.step(path, step.axis, &step.test, |to| reached.push(to)));
        reached.sort();
        reached.dedup();
        reached
    }

    /// The nodes on the paths of `pattern`, if it has no condition. The view must have each of them whole in one chunk.
    pub fn count(&self, pattern: &Pattern) -> Option<u64> {
        let paths = pattern.steps.iter().fold(vec![0], |paths, step| self.step(&paths, step));
        let is_plain = pattern.steps.iter().all(|step| step.condition == Condition::TRUE);
        is_plain.then(|| paths.iter().map(|&path| self.paths[path as usize].nodes).sum())
    }

    /// At least the chunks in which `pattern` selects a node or fails.
    pub fn chunks_for(&self, pattern: &Pattern, contents: &Contents) -> Chunks {
        let (mut chunks, mut paths) = (vec![true; self.chunks], vec![0]);
        for (at, step) in pattern.steps.iter().enumerate() {
            paths = self.step(&paths, step);
            if step.condition != Condition::TRUE || at + 1 == pattern.steps.len() {
                combine(&mut chunks, &self.possible(&step.condition, &paths, contents), true);
            }
        }
        chunks
    }

    /// At least the chunks with a node on one of `paths` for which `condition` is not false.
    fn possible(&self, condition: &Condition, paths: &[PathId], contents: &Contents) -> Chunks {
        let is_and = matches!(condition, Condition::All(_));
        let mut chunks = vec![is_and && *condition != Condition::TRUE; self.chunks];
        match condition {
            Condition::All(operands) | Condition::Any(operands) if !operands.is_empty() => {
                operands
                    .iter()
                    .for_each(|operand| combine(&mut chunks, &self.possible(operand, paths, contents), is_and));
            }
            Condition::Has(step) => return self.possible(&step.condition, &self.step(paths, step), contents),
            _ => {
                let wanted =
                    if let Condition::Value(test) = condition { test.only_text().map(fingerprint) } else { None };
                for path in paths.iter().map(|&path| &self.paths[path as usize]) {
                    match wanted.and_then(|wanted| Some((wanted, path.values(contents)?))) {
                        Some((wanted, values)) => {
                            let from = &values[values.partition_point(|entry| entry.0 < wanted)..];
                            from.iter()
                                .take_while(|entry| entry.0 == wanted)
                                .for_each(|entry| chunks[entry.1 as usize] = true);
                        }
                        None => path.places.iter().for_each(|place| chunks[place.0 as usize] = true),
                    }
                }
            }
        }
        chunks
    }
}

impl Path {
    fn values(&self, contents: &Contents) -> Option<&[(u32, u32)]> {
        let build = || {
            let chunks: Vec<_> = contents
                .documents
                .iter()
                .flat_map(|document| document.chunks.iter().map(move |chunk| (document, chunk)))
                .collect();
            let mut values = Vec::new();
            for &(number, path) in &self.places {
                let (document, chunk) = chunks[number as usize];
                values
                    .extend(document.load(chunk).ok()?.segment.fingerprints(path).iter().map(|&print| (print, number)));
            }
            values.sort_unstable();
            values.dedup();
            values.shrink_to_fit();
            Some(values)
        };
        self.values.get_or_init(build).as_deref()
    }
}

fn combine(chunks: &mut Chunks, other: &Chunks, is_and: bool) {
    chunks.iter_mut().zip(other).for_each(|(kept, &other)| *kept = if is_and { *kept & other } else { *kept | other });
}
