//! Streams a scan's answer: document by document, the views' parts and the source's, in document order.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_query::Result;
use xweir_query::plan::Scan;
use xweir_xml::{Fragment, NodeId, Position};

use super::route::{Group, Route, Use};
use super::{Incoming, Run, cost};
use crate::catalog::Located;
use crate::source::Received;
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
    /// For each use with an outline, the chunks that could hold a match.
    wanted: Vec<Option<Vec<bool>>>,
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
}

impl Chunks {
    fn peek(&self, uses: &[Use]) -> Result<Option<Hot>> {
        self.load(uses, |document| {
            self.valid.get(self.next).map(|&place| document.load(&document.chunks[place])).transpose()
        })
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
    pub fn start(run: &'a Run<'a>, scan: &Scan) -> Result<Merge<'a>> {
        let route = run.route(scan)?;
        let reading = route.needs_source().then(|| run.read(&scan.scope, route.request(scan))).transpose()?;
        if let (None, false, Located::Source(source, _)) =
            (&reading, run.revisits, run.catalog.entries.locate(&scan.scope)?)
        {
            // A slow client must not keep a database's writers waiting.
            run.sessions.borrow().get(&source.name).into_iter().for_each(|session| session.close());
        }
        let wanted = |Use { contents, answer, .. }: &Use| {
            let is_local = !contents.documents.iter().any(|document| document.is_spanned_by(scan));
            Some(
                is_local
                    .then(|| contents.outline(&run.mediator.store))??
                    .chunks_for(&answer.as_ref()?.pattern, contents),
            )
        };
        Ok(Merge {
            wanted: route.uses.iter().map(wanted).collect(),
            run,
            scan: scan.clone(),
            listed: 0..route.group_of.len(),
            route,
            reading,
            received: None,
            feeds: Vec::new(),
        })
    }

    /// How many nodes the scan has. One view that is wholly current can tell from its outline.
    pub fn total(mut self) -> Result<u64> {
        if let ([used], Some(listing), false) =
            (self.route.uses.as_slice(), &self.route.listing, self.route.needs_source())
            && used.contents.digest() == listing.digest
            && self.wanted[0].is_some()
            && let Some(count) =
                used.contents.outline(&self.run.mediator.store).and_then(|outline| outline.count(&self.scan.pattern))
        {
            used.view.usage.saved_bytes.fetch_add(count * cost::SENT_BYTES_PER_NODE, Relaxed);
            return Ok(count);
        }
        xweir_query::count_nodes(self.run, &mut self)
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
            (None, None, _) => {
                let next = self.listed.clone().find(|&listed| self.is_wanted(listed));
                self.listed.start = next.map_or(self.listed.end, |listed| listed + 1);
                next
            }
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

    /// The first chunk from `chunks.next` on that could hold a match, or the document's number of chunks.
    fn next_wanted(&self, chunks: &Chunks) -> usize {
        let contents = &self.route.uses[chunks.used].contents;
        let (Some(wanted), Some(outline)) = (&self.wanted[chunks.used], contents.outline(&self.run.mediator.store))
        else {
            return chunks.next;
        };
        let wanted = &wanted[outline.chunks_of(chunks.document)];
        (chunks.next..chunks.valid.len()).find(|&next| wanted[chunks.valid[next]]).unwrap_or(chunks.valid.len())
    }

    /// Whether a view could have a match in this document of the listing.
    fn is_wanted(&self, listed: usize) -> bool {
        self.route.uses.iter().zip(&self.wanted).any(|(used, wanted)| {
            let pruned = wanted.as_ref().zip(used.contents.outline(&self.run.mediator.store)).zip(used.places[listed]);
            pruned.is_none_or(|((wanted, outline), document)| {
                wanted[outline.chunks_of(document as usize)].contains(&true)
            })
        })
    }

    fn next_of(&mut self, from: &mut From) -> Result<Option<Fragment>> {
        match from {
            From::View(chunks) => {
                let Use { view, contents, answer: Some(answer), .. } = &self.route.uses[chunks.used] else {
                    return Ok(None);
                };
                loop {
                    chunks.next = self.next_wanted(chunks);
                    let (uses, store) = (&self.route.uses, &self.run.mediator.store);
                    let (held, taken) = match contents.documents[chunks.document].is_spanned_by(&self.scan) {
                        true => (
                            chunks.load(uses, |document| document.stitched(&chunks.valid[chunks.next..], store))?,
                            chunks.valid.len() - chunks.next,
                        ),
                        false => (chunks.peek(uses)?, 1),
                    };
                    let Some(held) = held else { return Ok(None) };
                    chunks.next += taken;
                    let name = &contents.documents[chunks.document].name;
                    let placed = |error: xweir_query::Error| {
                        error.within(format_args!("source `{}`: {name}", self.scan.scope.split().0))
                    };
                    let selected = answer.select(&held).map_err(placed)?;
                    if !selected.is_empty() {
                        view.usage.saved_bytes.fetch_add(cost::bytes_to_send(&held, &selected), Relaxed);
                        return Ok(Some(Fragment { segment: held.segment.clone(), selected }));
                    }
                }
            }
            From::Source { document, filling } => {
                while self.peek_received()?.is_some_and(|received| received.document.name == *document) {
                    if let Some(fragment) = self
                        .received
                        .take()
                        .and_then(|received| received.fragment)
                        .filter(|sent| !sent.selected.is_empty())
                    {
                        return self.fill_holes(fragment, filling).map(Some);
                    }
                }
                Ok(None)
            }
        }
    }

    /// Stitches in the chunks that overlap `sent`. A table comes in many fragments, so `filling` moves along with it.
    fn fill_holes(&self, sent: Fragment, filling: &mut [Chunks]) -> Result<Fragment> {
        // A node's key begins those of all below it. A file has no keys, so there all chunks overlap.
        let top = |&node: &NodeId| sent.segment.ancestors(node).take(self.scan.rise as usize).last().unwrap_or(node);
        let keys =
            sent.selected.iter().filter(|_| !filling.is_empty()).map(|node| sent.segment.position(top(node)).key);
        let reaches = |last: &'_ [u8], key: &'_ [u8]| key.starts_with(last) || key < last;
        let (first, last) = (
            keys.clone().min(),
            keys.reduce(|last, key| if reaches(last, key) && !last.starts_with(key) { last } else { key }),
        );
        let (first, last, mut parts) = (first.unwrap_or_default(), last.unwrap_or_default(), Vec::new());
        for chunks in filling {
            let mut ahead = chunks.clone();
            while let Some(held) = ahead.peek(&self.route.uses)? {
                let key = |node: Option<&NodeId>| node.map_or(&[][..], |&node| held.segment.position(node).key);
                ahead.next += 1;
                if key(held.selected.last()) < first {
                    chunks.next = ahead.next;
                } else if reaches(last, key(held.selected.first())) {
                    self.route.uses[chunks.used]
                        .view
                        .usage
                        .saved_bytes
                        .fetch_add(cost::bytes_to_send(&held, &held.selected), Relaxed);
                    parts.push(Fragment { segment: held.segment.clone(), selected: Vec::new() });
                } else {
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
