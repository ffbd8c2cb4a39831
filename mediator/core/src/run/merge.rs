//! Streams a scan's answer: document by document, the views' parts and the source's, in document order.

use std::cmp::Reverse;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_query::plan::Scan;
use xweir_query::{Result, memory};
use xweir_xml::{Fragment, NodeId, Position, Segment};

use super::alone::Holding;
use super::route::{Group, Route};
use super::uses::Use;
use super::{Run, cost};
use crate::index::Search;
use crate::source::{Incoming, Received};
use crate::store::Hot;
use crate::view::Document;

pub struct Merge<'a> {
    run: &'a Run<'a>,
    scan: Scan,
    route: Route,
    /// With a reading, the source names the documents. Without one, the listing does.
    reading: Option<Incoming>,
    received: Option<Received>,
    listed: std::ops::Range<usize>,
    /// For each use that answers, with a search if its view has an outline.
    holdings: Vec<Option<(Holding, Option<Search>)>>,
    /// The parts of the current document.
    feeds: Vec<Feed>,
}

struct Feed {
    from: From,
    /// The fragment being handed on, and how many of its selected nodes have gone.
    current: Option<(Fragment, usize)>,
}

enum From {
    View(Chunks),
    Source { document: String, filling: Vec<Chunks> },
}

/// How far one view's chunks of one document have been read.
#[derive(Clone)]
struct Chunks {
    used: usize,
    document: usize,
    /// The places of those that hold for the version at hand, and how many of them have been passed.
    valid: Rc<[usize]>,
    next: usize,
    /// See [`Document::joins`].
    joins: Option<Rc<[bool]>>,
    /// Of the last node that was found in them.
    last_ordinal: Option<u32>,
}

impl Chunks {
    fn peek(&self, uses: &[Use]) -> Result<Option<Hot>> {
        self.load(uses, |document| {
            self.valid.get(self.next).map(|&place| document.load(&document.chunks[place])).transpose()
        })
    }

    /// The next places that must be searched as one.
    fn joined(&self) -> &[usize] {
        let ahead = &self.valid[self.next..];
        let is_joined = |&&place: &&usize| self.joins.as_ref().is_some_and(|joins| joins[place]);
        &ahead[..ahead.len().min(1 + ahead.iter().skip(1).take_while(is_joined).count())]
    }

    /// Each chunk that has a part of a node finds it, and only the first counts.
    fn without_repeats(&mut self, mut found: Fragment) -> Option<Fragment> {
        if self.joins.is_some() {
            let ordinal = |node: &NodeId| Some(found.segment.position(*node).ordinal);
            found.selected.drain(..found.selected.partition_point(|node| ordinal(node) <= self.last_ordinal));
            self.last_ordinal = ordinal(found.selected.last()?);
        }
        Some(found)
    }

    fn load(&self, uses: &[Use], load: impl FnOnce(&Document) -> Result<Option<Hot>>) -> Result<Option<Hot>> {
        let Use { view, contents, .. } = &uses[self.used];
        load(&contents.documents[self.document]).inspect_err(|error| view.forget(contents, error))
    }
}

impl Feed {
    fn head(&self) -> Option<Position<'_>> {
        self.current.as_ref().map(|(fragment, gone)| fragment.segment.position(fragment.selected[*gone]))
    }

    /// Hands on the next `count` nodes.
    fn take(&mut self, count: usize) -> Option<Fragment> {
        let (fragment, gone) = self.current.as_mut()?;
        if count == fragment.selected.len() {
            return self.current.take().map(|(whole, _)| whole);
        }
        let run =
            Fragment { segment: fragment.segment.clone(), selected: fragment.selected[*gone..*gone + count].to_vec() };
        *gone += count;
        self.current.take_if(|(fragment, gone)| *gone == fragment.selected.len());
        Some(run)
    }
}

impl<'a> Merge<'a> {
    pub fn start(run: &'a Run<'a>, scan: &Scan, route: Route) -> Result<Merge<'a>> {
        let reading = route.needs_source().then(|| run.read(&scan.scope, route.request(scan))).transpose()?;
        let searched = |holding: Holding| {
            let Holding { view, contents, answer, .. } = &holding;
            let search =
                (!contents.is_spanned_by(scan)).then(|| run.search(view, contents, &answer.pattern)).transpose()?;
            Ok((holding, search.flatten()))
        };
        let holdings =
            route.uses.iter().map(|used| used.holding(0..used.contents.documents.len()).map(searched).transpose());
        Ok(Merge {
            holdings: holdings.collect::<Result<_>>()?,
            run,
            scan: scan.clone(),
            listed: 0..route.group_of.len(),
            route,
            reading,
            received: None,
            feeds: Vec::new(),
        })
    }

    fn peek_received(&mut self) -> Result<Option<&Received>> {
        if let (None, Some(reading)) = (&self.received, &mut self.reading) {
            self.received = reading.receive()?;
        }
        Ok(self.received.as_ref())
    }

    /// Sets up the feeds of the next document; `false` after the last.
    fn begin_document(&mut self) -> Result<bool> {
        let sent = self.peek_received()?.map(|received| received.document.clone());
        let listed = match (&sent, &self.reading, &self.route.listing) {
            (Some(sent), _, Some(listing)) => {
                listing.documents.binary_search_by(|listed| listed.name.cmp(&sent.name)).ok()
            }
            (None, None, _) => self.listed.next(),
            _ => None,
        };
        let Route { uses, groups, group_of, listing } = &self.route;
        // The document may have changed after the listing. The source then sends all that the views no longer have.
        let now = sent.as_ref().or(listing.as_ref().zip(listed).map(|(listing, listed)| &listing.documents[listed]));
        let chunks = |of: fn(&Group) -> &[usize]| -> Vec<Chunks> {
            let place = |&used: &usize| {
                let document = uses[used].places[listed?]? as usize;
                Some(Chunks {
                    used,
                    document,
                    valid: uses[used].contents.documents[document].chunks_valid_for(now?).into(),
                    next: 0,
                    joins: uses[used].contents.documents[document].joins(&self.scan).map(Into::into),
                    last_ordinal: None,
                })
            };
            listed.iter().flat_map(|&listed| of(&groups[group_of[listed]])).filter_map(place).collect()
        };
        let (answering, filling) = (chunks(|group| &group.answering), chunks(|group| &group.filling));
        let has_document = sent.is_some() || listed.is_some();
        let from_source = sent.map(|sent| From::Source { document: sent.name, filling });
        self.feeds
            .extend(answering.into_iter().map(From::View).chain(from_source).map(|from| Feed { from, current: None }));
        Ok(has_document)
    }

    fn next_of(&mut self, from: &mut From) -> Result<Option<Fragment>> {
        match from {
            From::View(chunks) => {
                let Some((holding, search)) = &self.holdings[chunks.used] else { return Ok(None) };
                let (uses, store) = (&self.route.uses, &self.run.mediator.store);
                while let joined @ &[place, ..] = chunks.joined() {
                    let held = match search {
                        _ if joined.len() > 1 => {
                            holding.contents.documents[chunks.document].check_room_for(joined)?;
                            chunks.load(uses, |document| document.stitched(joined, store))?
                        }
                        Some(search) if !search.wants(chunks.document, place) => None,
                        _ => chunks.peek(uses)?,
                    };
                    chunks.next += joined.len();
                    let found =
                        held.map(|held| holding.select(&self.scan, &held, search.as_ref(), (chunks.document, place)));
                    if let Some(found) = found.transpose()?.flatten().and_then(|found| chunks.without_repeats(found)) {
                        return Ok(Some(found));
                    }
                }
                Ok(None)
            }
            From::Source { document, filling } => {
                while self.peek_received()?.is_some_and(|received| received.document.name == *document) {
                    if let Some(fragment) = self
                        .received
                        .take()
                        .and_then(|received| received.fragment)
                        .filter(|sent| !sent.selected.is_empty())
                    {
                        let filled = self.fill_holes(fragment, filling)?;
                        return memory::hold(&filled.segment).map(|()| Some(filled));
                    }
                }
                Ok(None)
            }
        }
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
            while let Some(held) = ahead.peek(&self.route.uses)? {
                let end = held.segment.node_count() - 1;
                ahead.next += 1;
                if held.segment.position(end) < first {
                    chunks.next = ahead.next;
                    continue;
                } else if held.selected.first().is_some_and(|&node| !is_beyond(&held.segment, node)) {
                    self.route.uses[chunks.used]
                        .view
                        .usage
                        .saved_bytes
                        .fetch_add(cost::bytes_to_send(&held, &held.selected), Relaxed);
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
                feed.current = self.next_of(&mut feed.from)?.map(|fragment| (fragment, 0));
            }
            feeds.retain(|feed| feed.current.is_some());
            feeds.sort_by(|a, b| a.head().cmp(&b.head()));
            self.feeds = feeds;
            let Some((first, others)) = self.feeds.split_first_mut() else {
                if self.begin_document()? { continue } else { return Ok(None) }
            };
            let Some((fragment, gone)) = &first.current else { continue };
            let (left, bound) = (&fragment.selected[*gone..], others.first().and_then(Feed::head));
            match bound
                .map_or(left.len(), |bound| left.partition_point(|&node| fragment.segment.position(node) < bound))
            {
                // Another feed has the same node.
                0 => drop(first.take(1)),
                count => return Ok(first.take(count)),
            }
        }
    }
}

impl Iterator for Merge<'_> {
    type Item = Result<Fragment>;

    fn next(&mut self) -> Option<Result<Fragment>> {
        self.next_run().transpose()
    }
}

impl Drop for Merge<'_> {
    fn drop(&mut self) {
        if let Some(Incoming::Sent(reading)) = &self.reading {
            self.run.note_read(&self.scan, reading);
        }
    }
}
