//! The first pass over a version of a large file. It finds the runs, checks them, and learns their paths and numbering.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use xweir_query::{Error, Result};
use xweir_xml::{Kind, Malformed, NodeId, PathId, Segment, Summary, Union};
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use super::cutter::{Cutter, Failure, Found, Run, lines};
use super::text;
use crate::files::content::{Hashed, LargeFile};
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
    /// A hash of the files that it names.
    externals: u64,
}

pub struct Mapped {
    pub run: Run,
    /// Runs with equal ids parse to equal segments.
    pub id: u64,
    contents: Arc<RunContents>,
    /// The path of the innermost node that is open at its start.
    pub cut: PathId,
    /// The ordinals of the elements that are open at its start, and then that of its first own node.
    pub ordinals: Vec<u32>,
    /// Those on which it has nodes of its own.
    pub paths: Vec<PathId>,
}

/// What parsing tells of a run, wherever in a file it lies. Its nodes and paths count from its own start.
struct RunContents {
    summary: Arc<Summary>,
    /// The elements that are open at its start, and then its first own node.
    heads: Vec<NodeId>,
    node_count: u32,
    own_paths: Vec<PathId>,
    /// From the root down, and the path of the innermost.
    open_at_end: Vec<NodeId>,
    path_at_end: PathId,
}

impl RunContents {
    fn new(run: &Run, segment: &Segment) -> RunContents {
        let first = NodeId::from(run.start.depth() > 0);
        let next = |&element: &NodeId| Some(element + 1 + segment.attributes(element).count() as NodeId);
        let heads: Vec<NodeId> = std::iter::successors(Some(first), next).take(run.start.depth() + 1).collect();
        let mut own_counts = Vec::from_iter(segment.summary().ids().map(|path| segment.count_at(path)));
        let repeated = 0..heads[heads.len() - 1].min(segment.node_count());
        repeated.for_each(|node| own_counts[segment.path(node) as usize] -= 1);
        let open_at_end = open_at_end(segment, run.end.depth());
        RunContents {
            summary: segment.summary().shared(),
            heads,
            node_count: segment.node_count(),
            own_paths: segment.summary().ids().filter(|&path| own_counts[path as usize] > 0).collect(),
            path_at_end: open_at_end.last().map_or(0, |&element| segment.path(element)),
            open_at_end,
        }
    }
}

impl Mapped {
    /// In a segment that begins with this run, the nodes before this one have been in earlier runs.
    pub fn first_own(&self) -> NodeId {
        self.contents.heads.last().copied().unwrap_or(0)
    }

    /// Gives the nodes of a segment that begins with this run their positions in the file.
    pub fn place(&self, segment: &Segment) -> Arc<Segment> {
        Arc::new(segment.renumbered(&self.contents.heads, &self.ordinals))
    }

    /// `None` if the file has too many nodes to number.
    fn ordinal_of(&self, node: NodeId) -> Option<u32> {
        let (head, ordinal) = self.contents.heads.iter().zip(&self.ordinals).rfind(|(head, _)| **head <= node)?;
        ordinal.checked_add(node - head)
    }
}

/// The id of neighbouring runs that are parsed as one.
pub fn id_of(runs: &[Mapped]) -> u64 {
    let ids = runs.iter().map(|run| run.id);
    ids.reduce(|before, id| xxh3_64_with_seed(&id.to_le_bytes(), before)).unwrap_or(0)
}

/// `document` is the text of runs that begin with `first`.
pub fn parse(entry: &Entry, first: &Run, document: &[u8], externals: &Externals) -> Result<Segment> {
    content::parse(document, externals).map_err(|Malformed { line, cause }| {
        let line = (first.lines_before + line).saturating_sub(lines(&first.start.opening()));
        errors::malformed(entry, &Malformed { line, cause })
    })
}

impl FileSession<'_> {
    /// It parses only the runs that the `earlier` map of the file lacks.
    pub(super) fn map(&self, entry: &Entry, version: &Bytes, file: &LargeFile, earlier: Option<&Map>) -> Result<Map> {
        let LargeFile { bytes, externals } = file;
        let sizes = self.files.large.sizes;
        let externals_hash = externals.hash_with(0) as u64;
        let earlier = earlier.filter(|map| map.externals == externals_hash).map_or(&[][..], |map| &map.runs);
        let mut hasher = Xxh3::new();
        let opened: std::io::Result<(Box<dyn Read>, bool)> = match bytes {
            Some(bytes) => text::decoded(&bytes[..], 0),
            None => {
                entry.open().and_then(|(file, size, _)| text::decoded(Hashed(file.into_reader(), &mut hasher), size))
            }
        };
        let (text, is_direct) = opened.map_err(|error| errors::unopened(entry, &error))?;
        let weighed = |found: Result<Found, Failure>| {
            let weight = if let Ok(Found::New(_, document)) = &found { document.len() } else { 0 };
            (found, weight)
        };
        let read = |found: Result<Found, Failure>| match found {
            Ok(Found::Known(run, number)) => Ok((run, earlier[number].id, earlier[number].contents.clone())),
            Ok(Found::New(run, document)) => {
                let id = xxh3_64_with_seed(&document, externals_hash);
                let segment = parse(entry, &run, &document, externals)?;
                let contents = Arc::new(RunContents::new(&run, &segment));
                if sizes.keeps(&run) {
                    self.files.contents.keep(id, Arc::new(segment));
                }
                Ok((run, id, contents))
            }
            Err(Failure::Unreadable(error)) => Err(errors::unreadable(&entry.name, &error)),
            Err(Failure::Malformed(cause)) => Err(errors::malformed(entry, &cause)),
            Err(Failure::TooLong(line)) => {
                Err(sizes.refusal(entry, &format!("the markup after line {line}")).of_bad_file())
            }
        };
        let mut draft = Draft::new();
        let cutter = Cutter::new(text, sizes, earlier.iter().map(|mapped| &mapped.run));
        self.in_parallel(cutter.map(weighed), self.window(), read, &mut |(run, id, contents)| {
            draft.add(run, id, contents).ok_or_else(|| {
                Error::new(Error::LIMIT, format!("{} has over {} nodes, which is the limit", entry.name, u32::MAX))
                    .of_bad_file()
            })
        })?;
        let could_have_changed = bytes.is_none() && entry.body.path().is_some();
        if could_have_changed && source::version(externals.hash_with(hasher.digest128())) != version {
            return Err(errors::changed(&entry.name));
        }
        Ok(draft.finish(is_direct, externals_hash))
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

    /// `None` if the file has too many nodes to number.
    fn add(&mut self, run: Run, id: u64, contents: Arc<RunContents>) -> Option<()> {
        let numbers = self.union.add(&contents.summary);
        let paths = contents.own_paths.iter().map(|&path| numbers[path as usize]).collect();
        let ordinals = std::mem::take(&mut self.ordinals);
        let mapped = Mapped { run, id, contents, cut: self.cut, ordinals, paths };
        let RunContents { open_at_end, node_count, path_at_end, .. } = &*mapped.contents;
        self.ordinals =
            open_at_end.iter().chain([node_count]).map(|&node| mapped.ordinal_of(node)).collect::<Option<_>>()?;
        self.cut = numbers[*path_at_end as usize];
        self.runs.push(mapped);
        Some(())
    }

    fn finish(self, is_direct: bool, externals: u64) -> Map {
        let ((summary, ids), mut runs) = (self.union.finish(), self.runs);
        for mapped in &mut runs {
            mapped.paths.iter_mut().chain([&mut mapped.cut]).for_each(|path| *path = ids[*path as usize]);
        }
        Map { summary, runs, is_direct, externals }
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
