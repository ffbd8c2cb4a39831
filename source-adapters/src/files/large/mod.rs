//! A file above a megabyte or so, read in runs.
//!
//! Take `doc("d/big.xml")/site/people/person[age > 30]`.
//!
//! 1. The first read of a version makes its [`map`]: the [`cutter`] cuts the [`text`] into runs of records. Between the
//!    start tags and the end tags of the elements around it, the spine, each run is a document. Runs that the last version
//!    had are not parsed again.
//! 2. The pattern is followed through the map's paths. It needs each `person` whole, so the runs on both sides of a cut
//!    inside one would be joined. Runs with no `person` are passed over.
//! 3. The others come from the cache, or are read again, checked against their hashes, and parsed on all threads. Their
//!    nodes get their positions in the file, and the pattern makes a fragment of each.
//!
//! To a view, the runs that make one fragment are a range, as a table's key ranges are. A refresh is sent only the
//! ranges that the view lacks, and the new place of all.

mod cutter;
mod map;
mod sizes;
mod text;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use xweir_proto::v1;
use xweir_query::pattern::{Cuts, Parts};
use xweir_query::{Error, Result};
use xweir_xml::Segment;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use map::{Map, Mapped};
pub use sizes::Sizes;
use text::Excerpts;

use super::content::LargeFile;
use super::entry::Entry;
use super::errors;
use super::session::FileSession;
use super::survey::Survey;
use super::unsent::Unsent;
use crate::read::{Read, bare_piece};
use crate::source::Reply;

const REMEMBERED_MAPS: usize = 4096;
/// How many runs are worked on at once, for each thread and at most.
const LOOKAHEAD: usize = 3;
const MOST_AHEAD: usize = 24;

type LatestMap = Option<(Bytes, Arc<Map>)>;

pub struct Large {
    pub sizes: Sizes,
    /// By the name of a file, the map that was made last, and its version. The lock is held while the next is made.
    maps: Cache<String, Arc<Mutex<LatestMap>>>,
}

impl Large {
    pub fn from_environment() -> Result<Large> {
        Ok(Large { sizes: Sizes::from_environment()?, maps: Cache::new(REMEMBERED_MAPS) })
    }
}

/// One version of a large file.
pub struct Document<'a> {
    session: &'a FileSession<'a>,
    entry: &'a Entry,
    file: LargeFile,
    map: Arc<Map>,
}

/// Neighbouring runs that are parsed as one, by their places in the map.
type Span = Range<usize>;

enum Content {
    Parsed(Arc<Segment>),
    Text(Vec<u8>),
}

impl FileSession<'_> {
    pub(super) fn large<'a>(&'a self, entry: &'a Entry, version: &Bytes, file: LargeFile) -> Result<Document<'a>> {
        let latest = self.files.large.maps.get_or_insert_with(&entry.name, || Ok::<_, Error>(Arc::default()))?;
        let mut latest = latest.lock();
        let map = match &*latest {
            Some((known, map)) if known == version => map.clone(),
            other => Arc::new(self.map(entry, version, &file, other.as_ref().map(|(_, map)| &**map))?),
        };
        *latest = Some((version.clone(), map.clone()));
        Ok(Document { session: self, entry, file, map })
    }

    /// How many bytes of XML are worked on at once.
    fn window(&self) -> usize {
        self.files.large.sizes.run * MOST_AHEAD.min(LOOKAHEAD * self.files.workers.current_num_threads())
    }
}

impl Document<'_> {
    pub fn read(&self, read: &Read, document: &v1::DocumentVersion, reply: &mut dyn Reply) -> Result<()> {
        let Some(residual) = read.residual_for(document) else { return reply.piece(bare_piece(document)) };
        // A view stores a node in parts, and a reader of its name alone is content with the first.
        let takes_content = !read.may_cut_nodes && read.parts != Parts::NAME;
        let mut cuts = Cuts::new(&self.map.summary, &residual.pattern, read.rise, takes_content);
        residual.holes.iter().for_each(|hole| drop(cuts.test(hole)));

        let continues = |first: &Mapped| read.may_cut_nodes && first.run.start.depth() > 0 && cuts.divides(first.cut);
        let (mut spans, mut end) = (Vec::new(), 0);
        for runs in self.map.runs.chunk_by(|_, next| !cuts.allows(next.cut)) {
            end += runs.len();
            if continues(&runs[0]) || runs.iter().flat_map(|run| &run.paths).any(|&path| cuts.may_select(path)) {
                self.check_size(runs, &cuts)?;
                spans.push(end - runs.len()..end);
            }
        }
        let has_spine = spans.iter().any(|span| continues(&self.map.runs[span.start]));
        let spine = has_spine.then(|| v1::Spine { paths: self.map.summary.encode().into(), ..Default::default() });
        let cut_of = |first: &Mapped| (has_spine && first.first_own() > 0).then_some(first.cut);
        let coverage = read
            .wants_coverage()
            .then(|| crate::coverage::of_large_file(&self.map.summary, &residual.pattern))
            .flatten();
        let mut head = v1::Piece { spine, coverage, ..bare_piece(document) };
        let mut ranges = vec![None; self.map.runs.len()];
        if read.takes_placements {
            let ids = self.range_ids(&spans);
            for (span, &id) in spans.iter().zip(&ids) {
                let first = &self.map.runs[span.start];
                head.placements.push(v1::RangePlacement { ordinals: first.ordinals.clone(), cut: cut_of(first) });
                ranges[span.start] = Some(id);
            }
            head.document = Some(v1::DocumentVersion { ranges: ids, ..document.clone() });
            if let Some(held) = read.ranges_held(document).filter(|held| held.rest.is_none()) {
                spans.retain(|span| ranges[span.start].is_none_or(|id| !held.ids.contains(&id)));
            }
        }
        reply.piece(head)?;
        let unsent_budget = &self.session.files.unsent;
        let piece = |place: usize, segment: Arc<Segment>| {
            let first = &self.map.runs[place];
            let piece = read.piece(document, residual, segment, first.first_own())?;
            Unsent::new(v1::Piece { cut: cut_of(first), range: ranges[place], ..piece }, unsent_budget)
        };
        self.each(spans, piece, &mut |piece| piece.send(reply))
    }

    /// A span that comes again in the file gets another id each time.
    fn range_ids(&self, spans: &[Span]) -> Vec<u64> {
        let mut taken = HashSet::default();
        let mut last = 0_u64;
        let id_of = |span: &Span| {
            let own = map::id_of(&self.map.runs[span.clone()]);
            last = if taken.insert(own) { own } else { xxh3_64_with_seed(&last.to_le_bytes(), own) };
            while last != own && !taken.insert(last) {
                last = xxh3_64_with_seed(&last.to_le_bytes(), own);
            }
            last
        };
        spans.iter().map(id_of).collect()
    }

    pub fn survey(&self, survey: &mut Survey) -> Result<()> {
        let spans = (0..self.map.runs.len()).map(|at| at..at + 1).collect();
        let with_start = |place: usize, segment: Arc<Segment>| Ok((self.map.runs[place].first_own(), segment));
        self.each(spans, with_start, &mut |(first_own, segment)| {
            survey.add(&segment, first_own);
            Ok(())
        })
    }

    fn check_size(&self, runs: &[Mapped], cuts: &Cuts) -> Result<()> {
        let sizes = self.session.files.large.sizes;
        match runs.get(1).and_then(|second| cuts.forbidder(second.cut)).filter(|_| bytes_in(runs) > sizes.limit) {
            None => Ok(()),
            Some(0) => Err(sizes.refusal(self.entry, "the document")),
            Some(path) => Err(sizes.refusal(self.entry, &format!("<{}>", self.map.summary.name(path)))),
        }
    }

    /// Runs `work` on the place of the first run and the segment of each span, and hands on the results in order.
    fn each<T: Send>(
        &self,
        spans: Vec<Span>,
        work: impl Fn(usize, Arc<Segment>) -> Result<T> + Sync,
        emit: &mut dyn FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let (files, mut excerpts) = (self.session.files, None);
        let tasks = spans.into_iter().map(|span| {
            let content = match files.contents.kept(map::id_of(&self.map.runs[span.clone()])) {
                Some(segment) => Ok(Content::Parsed(segment)),
                None => self.text_of(&self.map.runs[span.clone()], &mut excerpts).map(Content::Text),
            };
            let weight = bytes_in(&self.map.runs[span.clone()]) as usize;
            ((span, content), weight)
        });
        let parse = |(span, content): (Span, Result<Content>)| {
            let first = &self.map.runs[span.start];
            let segment = match content? {
                Content::Parsed(segment) => segment,
                Content::Text(text) => {
                    let segment = Arc::new(map::parse(self.entry, &first.run, &text, &self.file.externals)?);
                    if files.large.sizes.keeps(&self.map.runs[span.end - 1].run) {
                        files.contents.keep(map::id_of(&self.map.runs[span.clone()]), segment.clone());
                    }
                    segment
                }
            };
            work(span.start, first.place(&segment))
        };
        self.session.in_parallel(tasks, self.session.window(), parse, emit)
    }

    /// The runs as a document. Their hashes make sure that all of one read is of one version.
    fn text_of(&self, runs: &[Mapped], excerpts: &mut Option<Excerpts>) -> Result<Vec<u8>> {
        let failed = |error| errors::unopened(self.entry, &error);
        let excerpts = match excerpts {
            Some(open) => open,
            None => excerpts
                .insert(Excerpts::open(self.entry, self.file.bytes.clone(), self.map.is_direct).map_err(failed)?),
        };
        let mut text = runs[0].run.start.opening();
        text.reserve(bytes_in(runs) as usize + 1024);
        for Mapped { run, .. } in runs {
            self.session.stop.check()?;
            let start = text.len();
            match excerpts.read(run.range.clone(), &mut text) {
                Err(error) if errors::is_of_access(&error) => return Err(failed(error)),
                Ok(()) if xxh3_64(&text[start..]) == run.hash => {}
                // It unpacked and decoded well when it was mapped.
                _ => return Err(errors::changed(&self.entry.name)),
            }
        }
        runs[runs.len() - 1].run.end.close(&mut text);
        Ok(text)
    }
}

fn bytes_in(runs: &[Mapped]) -> u64 {
    runs.iter().map(|Mapped { run, .. }| run.range.end - run.range.start).sum()
}
