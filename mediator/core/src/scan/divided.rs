//! Streams documents that views and the source share: one by one, with their parts merged by position.

use std::cmp::Reverse;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_query::plan::Scan;
use xweir_query::{Result, memory};
use xweir_store::{Hot, Use};
use xweir_xml::{Fragment, NodeId, Segment};

use super::local::Selector;
use super::merge::{self, Pending};
use super::units::{Repeats, Unit};
use super::{Read, Surroundings};
use crate::index::ViewSearch;
use crate::planner::estimate::bytes_to_send;
use crate::planner::{DividedPart, Part, ScanPlan, ViewMatch};
use crate::source::{DocumentVersion, Received};
use crate::stored::{ChunkPlace, Document, Joins, ScanShape};

pub struct Divided<'a> {
    surroundings: &'a dyn Surroundings,
    scan: Scan,
    plan: Arc<ScanPlan>,
    /// Which of the plan's parts this is.
    part_number: usize,
    /// With a read, the source names the documents. Without one, the plan does.
    read: Option<Read<'a>>,
    received: Option<Received>,
    unvisited: std::ops::Range<usize>,
    /// One for each match.
    searches: Vec<ViewSearch>,
    /// The parts of the current document.
    feeds: Vec<Feed>,
}

struct Feed {
    supplier: Supplier,
    current: Option<Pending>,
}

enum Supplier {
    View(Chunks),
    Source { document: String, filling: Vec<Chunks> },
}

/// How far one view's chunks of one document have been read.
#[derive(Clone)]
struct Chunks {
    /// The number of the view's match.
    matched: usize,
    /// The document's first chunk.
    first: ChunkPlace,
    /// The places of those that hold for the version at hand, and how many of them have been passed.
    valid: Rc<[usize]>,
    next: usize,
    /// See [`Document::joins`].
    joins: Option<Joins>,
    repeats: Repeats,
}

impl Chunks {
    /// The next places that must be searched as one.
    fn joined(&self) -> &[usize] {
        let ahead = &self.valid[self.next..];
        let is_joined = |&&place: &&usize| self.joins.as_ref().is_some_and(|joins| joins[place]);
        &ahead[..ahead.len().min(1 + ahead.iter().skip(1).take_while(is_joined).count())]
    }
}

impl<'a> Divided<'a> {
    pub fn start(
        scan: &Scan,
        plan: Arc<ScanPlan>,
        part_number: usize,
        surroundings: &'a dyn Surroundings,
    ) -> Result<Divided<'a>> {
        let mut divided = Divided {
            surroundings,
            scan: scan.clone(),
            plan,
            part_number,
            read: None,
            received: None,
            unvisited: 0..0,
            searches: Vec::new(),
            feeds: Vec::new(),
        };
        if divided.part().needs_source() {
            divided.read = Some(Read::start(scan, &divided.plan.parts[part_number], surroundings)?);
        }
        let search = |matched: &ViewMatch| match &matched.answer {
            Some(answer) => surroundings.search(matched, &answer.pattern),
            None => Ok(ViewSearch::default()),
        };
        divided.searches = divided.part().matches.iter().map(search).collect::<Result<_>>()?;
        divided.unvisited = 0..divided.part().documents.len();
        Ok(divided)
    }

    fn part(&self) -> &DividedPart {
        let Part::Divided(part) = &self.plan.parts[self.part_number] else {
            unreachable!("it was started for such a part")
        };
        part
    }

    fn peek_received(&mut self) -> Result<Option<&Received>> {
        if let (None, Some(read)) = (&self.received, &mut self.read) {
            self.received = read.incoming.receive()?;
        }
        Ok(self.received.as_ref())
    }

    /// Sets up the feeds of the next document; `false` after the last.
    fn begin_document(&mut self) -> Result<bool> {
        let sent = self.peek_received()?.map(|received| received.document.clone());
        let listed = match &sent {
            Some(sent) => self.part().documents.binary_search_by(|(listed, _)| listed.name.cmp(&sent.name)).ok(),
            None if self.read.is_none() => self.unvisited.next(),
            None => None,
        };
        let (mut answering, mut filling) = (Vec::new(), Vec::new());
        if let Some((listed, group)) = listed.map(|number| &self.part().documents[number]) {
            // The document may have changed after the listing. The source then sends all that the views no longer have.
            let version = sent.as_ref().unwrap_or(listed);
            let group = &self.part().groups[*group];
            answering.extend(group.answering.iter().filter_map(|&matched| self.chunks_of(matched, version)));
            filling.extend(group.filling.iter().filter_map(|&matched| self.chunks_of(matched, version)));
        }
        let has_document = sent.is_some() || listed.is_some();
        let source = sent.map(|sent| Supplier::Source { document: sent.name, filling });
        let suppliers = answering.into_iter().map(Supplier::View).chain(source);
        self.feeds.extend(suppliers.map(|supplier| Feed { supplier, current: None }));
        Ok(has_document)
    }

    fn chunks_of(&self, matched: usize, version: &DocumentVersion) -> Option<Chunks> {
        let subtrees = self.part().matches[matched].contents.subtrees();
        let (layer, document) = subtrees.locate(&version.name)?;
        let first = ChunkPlace { layer, document, place: 0 };
        let held = subtrees.document_at(first);
        let valid = held.chunks_valid_for(version).into();
        Some(Chunks {
            matched,
            first,
            valid,
            next: 0,
            joins: held.spine.as_ref().and_then(|_| held.joins(&self.scan, &ScanShape::of(&self.scan))),
            repeats: Repeats::default(),
        })
    }

    fn document_of(&self, chunks: &Chunks) -> &Document {
        self.part().matches[chunks.matched].contents.subtrees().document_at(chunks.first)
    }

    /// Gives the view up if its chunks have turned out damaged.
    fn unless_damaged(&self, chunks: &Chunks, loaded: Result<Option<Hot>>) -> Result<Option<Hot>> {
        let ViewMatch { view, contents, .. } = &self.part().matches[chunks.matched];
        loaded.inspect_err(|error| view.stored.forget(contents, error, self.surroundings.store()))
    }

    fn load_next(&self, chunks: &Chunks) -> Result<Option<Hot>> {
        let loaded = chunks.valid.get(chunks.next).map(|&place| self.document_of(chunks).load(place));
        self.unless_damaged(chunks, loaded.transpose())
    }

    fn next_of(&mut self, supplier: &mut Supplier) -> Result<Option<Fragment>> {
        match supplier {
            Supplier::View(chunks) => self.next_of_view(chunks),
            Supplier::Source { document, filling } => self.next_of_source(document, filling),
        }
    }

    fn next_of_view(&self, chunks: &mut Chunks) -> Result<Option<Fragment>> {
        let matched = &self.part().matches[chunks.matched];
        let Some(answer) = &matched.answer else { return Ok(None) };
        let selector =
            Selector { scan: &self.scan, matched, answer, search: &self.searches[chunks.matched], overlay: None };
        while let joined @ &[place, ..] = chunks.joined() {
            let first = ChunkPlace { place, ..chunks.first };
            let unit = Unit { first, chunks: joined.len(), is_spanned: chunks.joins.is_some() };
            let is_wanted = unit.is_spanned || selector.search.wants(first);
            let mut found =
                if is_wanted { selector.select(unit, joined.iter().copied(), Use::Ordinary)? } else { None };
            chunks.next += unit.chunks;
            if unit.is_spanned {
                found = found.and_then(|found| chunks.repeats.drop_from(found));
            }
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    fn next_of_source(&mut self, document: &str, filling: &mut [Chunks]) -> Result<Option<Fragment>> {
        while self.peek_received()?.is_some_and(|received| received.document.name == document) {
            let sent = self.received.take().and_then(|received| received.fragment);
            if let Some(fragment) = sent.filter(|sent| !sent.selected.is_empty()) {
                let filled = self.fill_holes(fragment, filling)?;
                memory::hold(&filled.segment)?;
                return Ok(Some(filled));
            }
        }
        Ok(None)
    }

    /// Stitches in the chunks that overlap `sent`. A document may come in many fragments, so `filling` moves along.
    fn fill_holes(&self, sent: Fragment, filling: &mut [Chunks]) -> Result<Fragment> {
        let segment = &sent.segment;
        let top = |&node: &NodeId| segment.ancestors(node).take(self.scan.rise as usize).last().unwrap_or(node);
        let tops = sent.selected.iter().filter(|_| !filling.is_empty()).map(top);
        let last = tops.clone().max_by_key(|&top| (segment.after(top), Reverse(top)));
        let (Some(first), Some(last)) = (tops.min(), last) else { return Ok(sent) };
        let (first, last, mut parts) = (segment.position(first), segment.position(last), Vec::new());
        // The last subtree may end in a hole, so its end has no position here.
        let is_beyond = |held: &Segment, node: NodeId| {
            held.position(node) > last && held.ancestors(node).all(|above| held.position(above) != last)
        };
        for chunks in filling {
            let mut ahead = chunks.clone();
            while let Some(held) = self.load_next(&ahead)? {
                let end = held.segment.node_count() - 1;
                ahead.next += 1;
                if held.segment.position(end) < first {
                    chunks.next = ahead.next;
                    continue;
                } else if held.selected.first().is_some_and(|&node| !is_beyond(&held.segment, node)) {
                    let usage = &self.part().matches[chunks.matched].view.usage;
                    usage.saved_bytes.fetch_add(bytes_to_send(&held, &held.selected), Relaxed);
                    parts.push(Fragment { segment: held.segment.clone(), selected: Vec::new() });
                }
                if is_beyond(&held.segment, end) {
                    break;
                }
            }
        }
        Ok(Fragment::stitch(&sent, &parts)?)
    }

    /// The next run of nodes that come before the head of every other feed.
    fn next_run(&mut self) -> Result<Option<Fragment>> {
        loop {
            let mut feeds = std::mem::take(&mut self.feeds);
            for feed in feeds.iter_mut().filter(|feed| feed.current.is_none()) {
                feed.current = self.next_of(&mut feed.supplier)?.map(Pending::new);
            }
            feeds.retain(|feed| feed.current.is_some());
            self.feeds = feeds;
            if let Some(run) = merge::next_run(self.feeds.iter_mut().map(|feed| &mut feed.current)) {
                return Ok(Some(run));
            } else if self.feeds.is_empty() && !self.begin_document()? {
                return Ok(None);
            }
        }
    }
}

impl Iterator for Divided<'_> {
    type Item = Result<Fragment>;

    fn next(&mut self) -> Option<Result<Fragment>> {
        self.next_run().transpose()
    }
}
