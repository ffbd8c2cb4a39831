//! Refills a path view. Documents and ranges that have not changed keep their chunks.

use std::cell::RefCell;
use std::sync::Arc;

use foldhash::HashMap;
use xweir_proto::listing::{Difference, Listing};
use xweir_proto::v1;
use xweir_query::plan::Scan;
use xweir_query::{Error, ErrorKind, Result};
use xweir_xml::Format;

use super::fold::Fold;
use crate::catalog::Located;
use crate::query::QueryContext;
use crate::scan::Surroundings;
use crate::source::{DocumentVersion, Exception, Inventory, ReadRequest, Received, Spine, origin};
use crate::stored::{Contents, Document, Held, Label, NextCoverage};

pub struct Refill<'a> {
    pub context: &'a QueryContext<'a>,
    /// What the view stores.
    pub scan: &'a Scan,
    pub earlier: &'a Contents,
    /// It fails rather than take in more.
    pub most_bytes: u64,
    /// Whether the view's items are the children of its one document.
    pub counts_children: bool,
    /// Of the documents that have been sent so far.
    pub coverage: RefCell<NextCoverage>,
}

/// A document as it arrives.
enum Arriving {
    Unchanged(Arc<Document>),
    /// With the placement of each range, if it is a file.
    Changed(Box<Document>, Vec<v1::RangePlacement>),
}

impl Refill<'_> {
    /// `None` if the earlier contents are current.
    pub fn run(&self) -> Result<Option<Contents>> {
        let held = self.earlier.subtrees();
        let located = self.context.catalog.entries.locate(&self.scan.scope)?;
        let documents = if self.earlier.is_filled() {
            let inventory = self.context.snapshot.listing(&self.scan.scope)?;
            if held.documents.is_same_as(&inventory) {
                self.earlier.verify(self.context.began, &inventory.warnings);
                return Ok(None);
            }
            if matches!(located, Located::Source(source, _) if source.reads_files_by_name()) {
                self.with_changed_files(&inventory)?
            } else {
                let folded = self.with_overlays_folded(&inventory)?;
                if folded.is_same_as(&inventory) { folded } else { self.completed(&folded)? }
            }
        } else {
            // An overlay can begin only at a version that has been listed.
            if matches!(located, Located::Source(source, _) if source.is_database()) {
                self.context.snapshot.listing(&self.scan.scope)?;
            }
            self.completed(&held.documents)?
        };
        let mut items = self.earlier.items;
        for difference in held.documents.differences(&documents) {
            items += difference.new.map_or(0, |new| self.items_of(new));
            items = items.saturating_sub(difference.old.map_or(0, |old| self.items_of(old)));
        }
        let mut subtrees = held.changed_to(documents);
        let has_reports = matches!(located, Located::Source(source, _) if !source.is_database());
        if has_reports && (held.coverage.is_some() || held.documents.is_empty()) {
            subtrees.coverage = self.coverage.take().finish(held.coverage.as_ref());
        }
        let next = Held::Subtrees(self.scan.scope.clone(), Box::new(subtrees));
        Ok(Some(Contents::new(next, items, self.context.began, self.context.snapshot.query.warnings.all())))
    }

    /// Asks only for the files that differ from `listing`.
    fn with_changed_files(&self, listing: &Listing<DocumentVersion>) -> Result<Listing<Document>> {
        let held = &self.earlier.subtrees().documents;
        let mut documents = held.clone();
        let mut names: Vec<String> = Vec::new();
        for difference in held.differences(listing) {
            // A file that has gone bad since the listing is not sent, if its source skips those.
            documents.remove(difference.name);
            if difference.new.is_some() {
                names.push(difference.name.into());
            }
        }
        if !names.is_empty() {
            let in_ranges = names.iter().filter_map(|name| held.get(name)).filter(|held| !held.ranges.is_empty());
            let exceptions =
                vec![Exception { documents: in_ranges.map(|held| held.as_listed()).collect(), residual: None }];
            let request = ReadRequest { only: Some(names), exceptions, ..self.fill_request() };
            self.read(request, held)?.into_iter().for_each(|document| documents.insert(document));
        }
        Ok(documents)
    }

    fn with_overlays_folded(&self, inventory: &Inventory) -> Result<Listing<Document>> {
        let earlier = &self.earlier.subtrees().documents;
        let mut documents = earlier.clone();
        for Difference { name, old, new } in earlier.differences(inventory) {
            if let Some((held, listed)) = old.zip(new).filter(|(held, _)| !held.ranges.is_empty())
                && let Some(overlay) = &inventory.overlay_since(name, &held.version)
            {
                let (store, interrupt) = (&self.context.services.store, self.context.interrupt);
                documents.insert(Arc::new(
                    Fold { pattern: &self.scan.pattern, held, overlay, store, interrupt }.run(listed)?,
                ));
            }
        }
        Ok(documents)
    }

    /// Asks for all that `held` lacks, by telling the source what it has.
    fn completed(&self, held: &Listing<Document>) -> Result<Listing<Document>> {
        let documents = held.iter().map(|document| document.as_listed()).collect();
        let request = ReadRequest { exceptions: vec![Exception { documents, residual: None }], ..self.fill_request() };
        Ok(Listing::of_sorted(self.read(request, held)?))
    }

    fn fill_request(&self) -> ReadRequest {
        ReadRequest { with_versions: true, ..ReadRequest::of(&self.scan.pattern) }
    }

    fn read(&self, request: ReadRequest, held: &Listing<Document>) -> Result<Vec<Arc<Document>>> {
        let store = &self.context.services.store;
        let mut incoming = self.context.read(&self.scan.scope, request)?;
        let mut documents: Vec<Arriving> = Vec::new();
        let mut packer = store.packer();
        let mut bytes = 0;
        while let Some(received) = incoming.receive()? {
            let Received { document, fragment, bytes: encoded, range, spine, cut, items, placements, coverage, .. } =
                received;
            match documents.last().map(|last| last.name().cmp(&document.name)) {
                Some(std::cmp::Ordering::Equal) => {}
                Some(std::cmp::Ordering::Greater) => {
                    return Err(Error::new(ErrorKind::Contract, "an adapter has sent its documents out of order"));
                }
                _ => {
                    let arriving = self.begin_document(document, spine, placements, held);
                    if let Arriving::Changed(..) = arriving {
                        self.coverage.borrow_mut().add_document(coverage.as_ref());
                    }
                    documents.push(arriving);
                }
            }
            let (Some(fragment), Some(Arriving::Changed(document, _))) = (fragment, documents.last_mut()) else {
                continue;
            };
            let plain_bytes = fragment.segment.full_memory();
            bytes += plain_bytes as u64;
            if bytes > self.most_bytes {
                let message = format!("it is larger than the {} bytes that it may take", self.most_bytes);
                return Err(Error::new(ErrorKind::Store, message));
            }
            let items = match cut {
                // The adapter counts a node of a file's spine only where it begins.
                Some(_) => items,
                None if self.counts_children => fragment.segment.children(0).count() as u64,
                None => fragment.selected.len() as u64,
            };
            // An adapter of an earlier release sends another format.
            let is_current = Format::of(&encoded).is_ok_and(|format| format == Format::Columns);
            let encoded = if is_current { encoded } else { fragment.encode().into() };
            let chunk = packer.write(&encoded, plain_bytes)?;
            // Nothing tells yet which columns of a new view queries will want.
            if self.earlier.is_filled() || !chunk.address.loads_by_column() {
                chunk.offer(Arc::new(fragment));
            } else {
                drop(fragment);
                store.note_freed(plain_bytes as u64);
            }
            document.add(chunk, Label { range, items, cut, ..Label::default() });
        }
        packer.finish()?;
        Ok(documents.into_iter().map(Arriving::finish).collect())
    }

    /// The document at the version that is being sent, with the earlier chunks that still hold.
    fn begin_document(
        &self,
        sent: DocumentVersion,
        spine: Option<Spine>,
        placements: Vec<v1::RangePlacement>,
        held: &Listing<Document>,
    ) -> Arriving {
        let held = held.get(&sent.name);
        if let Some(same) = held.filter(|held| held.version == sent.version) {
            return Arriving::Unchanged(same.clone());
        }
        let mut document = Document::new(sent.name.clone(), sent.version.clone(), origin(&self.scan.scope, &sent.name));
        if let Some(held) = held {
            for place in held.chunks_valid_for(&sent) {
                document.chunks.push(held.chunks[place].clone());
                document.labels.push(held.labels[place].clone());
            }
        }
        document.ranges = sent.ranges;
        document.spine = spine;
        Arriving::Changed(Box::new(document), placements)
    }

    fn items_of(&self, document: &Document) -> u64 {
        match &document.spine {
            // The one selected node of a database's spine is in every chunk.
            Some(Spine::Names(names)) if !(self.counts_children && names.is_empty()) => 1,
            _ => document.labels.iter().map(|label| label.items).sum(),
        }
    }
}

impl Arriving {
    fn name(&self) -> &str {
        match self {
            Arriving::Unchanged(document) => &document.name,
            Arriving::Changed(document, _) => &document.name,
        }
    }

    /// Puts the new chunks among the kept ones.
    fn finish(self) -> Arc<Document> {
        let (mut document, placements) = match self {
            Arriving::Unchanged(document) => return document,
            Arriving::Changed(document, placements) => (document, placements),
        };
        let places: HashMap<u64, usize> = document.ranges.iter().copied().zip(0..).collect();
        let mut chunks: Vec<_> = document.chunks.drain(..).zip(document.labels.drain(..)).collect();
        chunks.sort_by_cached_key(|(_, label)| label.range.and_then(|id| places.get(&id)));
        for (_, label) in &mut chunks {
            if let Some(placement) = label.range.and_then(|id| placements.get(*places.get(&id)?)) {
                if label.written_ordinals.is_empty() {
                    label.written_ordinals.clone_from(&placement.ordinals);
                }
                label.ordinals.clone_from(&placement.ordinals);
                label.cut = placement.cut;
            }
        }
        (document.chunks, document.labels) = chunks.into_iter().unzip();
        document.chunks.shrink_to_fit();
        document.labels.shrink_to_fit();
        Arc::from(document)
    }
}
