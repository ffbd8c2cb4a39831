//! The first pass over a version of a large file. It finds the runs, checks them, and learns their paths and numbering.

use std::fs::File;

use bytes::Bytes;
use xweir_query::{Error, Result};
use xweir_xml::{Kind, Malformed, NodeId, PathId, Segment, Summary, Union};
use xxhash_rust::xxh3::Xxh3;

use super::cutter::{Cutter, Failure, Run, lines};
use super::text;
use crate::files::content::Hashed;
use crate::files::dtd::Externals;
use crate::files::entry::Entry;
use crate::files::session::FileSession;
use crate::files::{content, errors};
use crate::source;

pub struct Map {
    /// Of the whole file.
    pub summary: Summary,
    pub runs: Vec<Mapped>,
    /// Whether the file's text is just its bytes.
    pub is_direct: bool,
}

pub struct Mapped {
    pub run: Run,
    /// The path of the innermost node that is open at its start.
    pub cut: PathId,
    /// The ordinals of the elements that are open at its start, and then that of its first own node.
    ordinals: Vec<u32>,
    /// Those on which it has nodes of its own.
    pub paths: Vec<PathId>,
}

impl Mapped {
    /// In a segment that begins with this run: the elements that are open at its start, and then its first own node.
    fn heads(&self, segment: &Segment) -> impl Iterator<Item = NodeId> {
        let first = NodeId::from(self.run.start.depth() > 0);
        let next = |&element: &NodeId| Some(element + 1 + segment.attributes(element).count() as NodeId);
        std::iter::successors(Some(first), next).take(self.ordinals.len())
    }

    pub fn first_own(&self, segment: &Segment) -> NodeId {
        self.heads(segment).last().unwrap_or(0)
    }

    /// Gives the nodes of a segment that begins with this run their positions in the file.
    pub fn place(&self, mut segment: Segment) -> Segment {
        let heads: Vec<NodeId> = self.heads(&segment).collect();
        segment.renumber(heads.into_iter().zip(self.ordinals.iter().copied()));
        segment
    }
}

/// `document` is the text of runs that begin with `first`.
pub fn parse(entry: &Entry, first: &Run, document: &[u8], externals: &Externals) -> Result<Segment> {
    content::parse(document, externals).map_err(|Malformed { line, cause }| {
        let line = (first.lines_before + line).saturating_sub(lines(&first.start.opening()));
        errors::malformed(entry, &Malformed { line, cause })
    })
}

impl FileSession<'_> {
    pub(super) fn map(&self, entry: &Entry, version: &Bytes, externals: &Externals) -> Result<Map> {
        let (large, mut hasher) = (&self.files.large, Xxh3::new());
        let open = File::open(&entry.path).and_then(|file| Ok((file.metadata()?.len(), file)));
        let open = open.and_then(|(size, file)| text::decoded(Hashed(file, &mut hasher), size));
        let (text, is_direct) = open.map_err(|error| errors::unopened(entry, &error))?;
        let weighed = |found: Result<(Run, Vec<u8>), Failure>| {
            let weight = found.as_ref().map_or(0, |found| found.1.len());
            (found, weight)
        };
        let read = |found: Result<(Run, Vec<u8>), Failure>| match found {
            Ok((run, document)) => parse(entry, &run, &document, externals).map(|segment| (run, segment)),
            Err(Failure::Unreadable(error)) => Err(errors::unreadable(&entry.name, &error)),
            Err(Failure::Malformed(cause)) => Err(errors::malformed(entry, &cause)),
            Err(Failure::TooLong(line)) => Err(large.sizes.refusal(entry, &format!("the markup after line {line}"))),
        };
        let (mut draft, mut kept) = (Draft::new(), Vec::new());
        let cutter = Cutter::new(text, large.sizes).map(weighed);
        self.in_parallel(cutter, self.window(), read, &mut |(run, segment)| {
            let is_kept = large.sizes.keeps(&run);
            let segment = draft.add(run, segment).ok_or_else(|| {
                Error::new(Error::LIMIT, format!("{} has over {} nodes, which is the limit", entry.name, u32::MAX))
            })?;
            kept.extend(is_kept.then_some(segment));
            Ok(())
        })?;
        if source::version(externals.hash_with(hasher.digest128())) != version {
            return Err(errors::changed(&entry.name));
        }
        for (at, segment) in kept.into_iter().enumerate() {
            self.files.contents.keep(version, &(at..at + 1), segment.into());
        }
        Ok(draft.finish(is_direct))
    }
}

/// A map of the runs so far. Its paths have the union's numbers until it is finished.
struct Draft {
    union: Union,
    runs: Vec<Mapped>,
    /// The `cut` and the `ordinals` of the next run.
    cut: PathId,
    ordinals: Vec<u32>,
}

impl Draft {
    fn new() -> Draft {
        Draft { union: Union::default(), runs: Vec::new(), cut: 0, ordinals: vec![0] }
    }

    /// Returns the segment with its positions in the file. `None` if the file has too many nodes to number.
    fn add(&mut self, run: Run, segment: Segment) -> Option<Segment> {
        let mut mapped = Mapped { run, cut: self.cut, ordinals: std::mem::take(&mut self.ordinals), paths: Vec::new() };
        let (numbers, segment) = (self.union.add(segment.summary()), mapped.place(segment));
        let first_own = mapped.first_own(&segment);
        let is_own = |&path: &PathId| segment.nodes_at(path).last().is_some_and(|&node| node >= first_own);
        mapped.paths = segment.summary().ids().filter(is_own).map(|path| numbers[path as usize]).collect();

        let open = open_at_end(&segment, mapped.run.end.depth());
        let after = segment.position(first_own).ordinal.checked_add(segment.node_count() - first_own)?;
        self.ordinals = open.iter().map(|&element| segment.position(element).ordinal).chain([after]).collect();
        self.cut = open.last().map_or(0, |&element| numbers[segment.path(element) as usize]);
        self.runs.push(mapped);
        Some(segment)
    }

    fn finish(self, is_direct: bool) -> Map {
        let ((summary, ids), mut runs) = (self.union.finish(), self.runs);
        for mapped in &mut runs {
            mapped.paths.iter_mut().chain([&mut mapped.cut]).for_each(|path| *path = ids[*path as usize]);
        }
        Map { summary, runs, is_direct }
    }
}

/// The elements that only the end of a run has closed, from the root down.
fn open_at_end(segment: &Segment, depth: usize) -> Vec<NodeId> {
    let last = segment.node_count() - 1;
    let around = std::iter::once(last).chain(segment.ancestors(last));
    let mut open: Vec<NodeId> = around.filter(|&node| segment.kind(node) == Kind::Element).collect();
    open.reverse();
    open.truncate(depth);
    open
}
