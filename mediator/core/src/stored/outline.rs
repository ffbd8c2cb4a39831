//! One path summary over all the chunks of a layer. It knows which chunks have each path, and how many nodes they have there.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;
use xweir_query::pattern::{Condition, Pattern, Step};
use xweir_query::{Result, parallel};
use xweir_store::Use;
use xweir_xml::{PathId, Summary};

use super::Document;
use crate::interrupt::Interrupt;

pub struct Outline {
    summary: Summary,
    paths: Vec<Path>,
    /// Chunks count through the whole layer.
    pub chunks: Vec<Outlined>,
    /// For each document the number of its first chunk, and then the number of chunks.
    first_chunks: Vec<u32>,
}

#[derive(Clone, Default)]
pub struct Path {
    pub nodes: u64,
    /// In order.
    pub chunks: SmallVec<[u32; 4]>,
}

pub struct Outlined {
    pub id: u64,
    pub document: usize,
    /// Among its document's chunks.
    pub place: usize,
    /// For each path of the chunk's own summary, the outline's path and the number of its nodes.
    pub paths: Vec<(PathId, u32)>,
}

impl Outline {
    /// It reads only the chunks that the `earlier` outlines lack.
    pub fn new(documents: &[Arc<Document>], earlier: &[Arc<Outline>], interrupt: &Interrupt) -> Result<Outline> {
        let earlier: Vec<&Outline> =
            earlier.iter().map(Arc::as_ref).filter(|outline| !outline.is_cluttered()).collect();
        let mut known: HashMap<u64, (usize, &Outlined)> = HashMap::default();
        for (number, outline) in earlier.iter().enumerate() {
            known.extend(outline.chunks.iter().map(|chunk| (chunk.id, (number, chunk))));
        }
        let (mut chunks, mut first_chunks) = (Vec::new(), vec![0]);
        for (document, held) in documents.iter().enumerate() {
            let outlined = |(place, id)| Outlined { id, document, place, paths: Vec::new() };
            chunks.extend(held.chunks.iter().map(|chunk| chunk.address.id).enumerate().map(outlined));
            first_chunks.push(chunks.len() as u32);
        }
        let new: Vec<&Outlined> = chunks.iter().filter(|chunk| !known.contains_key(&chunk.id)).collect();
        let new: Vec<(Arc<Summary>, Vec<u32>)> = parallel::map(new.len(), |at| {
            interrupt.check()?;
            let segment = &documents[new[at].document].load_for(Use::Passing, new[at].place)?.segment;
            Ok((segment.summary().clone(), segment.summary().ids().map(|path| segment.count_at(path)).collect()))
        })?;

        let (summary, ids) =
            Summary::union(new.iter().map(|chunk| &*chunk.0).chain(earlier.iter().map(|earlier| &earlier.summary)));
        let (mut paths, mut read) = (vec![Path::default(); summary.ids().len()], ids.iter().zip(&new));
        for (number, chunk) in (0..).zip(&mut chunks) {
            chunk.paths = match known.get(&chunk.id) {
                Some((outline, known)) => {
                    known.paths.iter().map(|&(path, nodes)| (ids[new.len() + outline][path as usize], nodes)).collect()
                }
                None => read
                    .next()
                    .into_iter()
                    .flat_map(|(ids, own)| ids.iter().copied().zip(own.1.iter().copied()))
                    .collect(),
            };
            for &(path, nodes) in &chunk.paths {
                let path = &mut paths[path as usize];
                path.nodes += u64::from(nodes);
                path.chunks.extend((path.chunks.last() != Some(&number)).then_some(number));
            }
        }
        Ok(Outline { summary, paths, chunks, first_chunks })
    }

    pub fn memory(&self) -> usize {
        let of_paths = self
            .paths
            .iter()
            .map(|path| size_of::<Path>() + if path.chunks.spilled() { size_of_val(&*path.chunks) } else { 0 });
        let of_chunks = self.chunks.iter().map(|chunk| size_of::<Outlined>() + size_of_val(&*chunk.paths));
        self.summary.memory() + size_of_val(&*self.first_chunks) + of_paths.chain(of_chunks).sum::<usize>()
    }

    /// Paths that have gone stay in the summary, until they are the most.
    fn is_cluttered(&self) -> bool {
        self.paths.iter().filter(|path| path.nodes == 0).count() * 2 > self.paths.len()
    }

    pub fn chunks_of(&self, documents: Range<usize>) -> Range<u32> {
        self.first_chunks[documents.start]..self.first_chunks[documents.end]
    }

    pub fn path(&self, path: PathId) -> &Path {
        &self.paths[path as usize]
    }

    pub fn nodes_on(&self, paths: &[PathId]) -> u64 {
        paths.iter().map(|&path| self.path(path).nodes).sum()
    }

    /// The paths of the document nodes.
    pub fn top(&self) -> Vec<PathId> {
        self.summary.ids().take(1).collect()
    }

    /// The paths that the step leads to, whatever its condition. They are sorted.
    pub fn step(&self, from: &[PathId], step: &Step) -> Vec<PathId> {
        let mut reached = Vec::new();
        from.iter().for_each(|&path| self.summary.step(path, step.axis, &step.test, |to| reached.push(to)));
        reached.sort();
        reached.dedup();
        reached
    }

    pub fn follow(&self, pattern: &Pattern) -> Vec<PathId> {
        pattern.steps.iter().fold(self.top(), |paths, step| self.step(&paths, step))
    }

    /// The nodes on the paths of `pattern` outside the `replaced` documents, if it has no condition. Each of those nodes
    /// must lie whole in one chunk.
    pub fn count(&self, pattern: &Pattern, replaced: &[u32]) -> Option<u64> {
        if pattern.steps.iter().any(|step| step.condition != Condition::TRUE) {
            return None;
        }
        let paths = self.follow(pattern);
        let replaced_chunks = replaced.iter().flat_map(|&number| self.chunks_of(number as usize..number as usize + 1));
        let replaced_paths = replaced_chunks.flat_map(|chunk| &self.chunks[chunk as usize].paths);
        let replaced_nodes = replaced_paths.filter(|(path, _)| paths.binary_search(path).is_ok());
        Some(self.nodes_on(&paths) - replaced_nodes.map(|(_, nodes)| u64::from(*nodes)).sum::<u64>())
    }
}
