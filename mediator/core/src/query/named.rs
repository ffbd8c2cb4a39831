//! A view that a query asks for by its name, as a document.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_query::pattern::Step;
use xweir_query::plan::Scan;
use xweir_query::value::Items;
use xweir_query::{Error, ErrorKind, Fragments, Host, Result};
use xweir_xml::{Axis, Builder, Fragment, NodeTest, Origin, Segment};

use super::{CacheMode, Event, QueryContext};
use crate::catalog::{Located, Split, View, ViewKind};
use crate::index::ViewSearch;
use crate::stored::ChunkPlace;

impl QueryContext<'_> {
    /// The view, if the scan is of its whole document and no path view has a part in it.
    pub fn view_to_build(&self, scan: &Scan) -> Result<Option<&Arc<View>>> {
        Ok(match self.catalog.entries.locate(&scan.scope)? {
            Located::View(view) => Some(view),
            Located::Virtual(view) => Some(view).filter(|_| self.choose(scan).is_empty()),
            Located::Source(..) => None,
        })
    }

    pub(super) fn scan_view<'a>(&self, view: &Arc<View>, scan: &Scan) -> Result<Fragments<'a>> {
        if !scan.scope.split().1.is_empty() {
            return Err(Error::new(
                "FODC0002",
                format!("`{}` is a view, which is one document with no files in it", view.name()),
            ));
        }
        self.trace(|| Event::Document(scan.clone()));
        self.snapshot.record(&scan.scope)?;
        let segment = self.document_of(view)?;
        // The indexes of a path view are of its stored chunks.
        let search = match view.stored.searchable_document(&segment) {
            Some(document) if view.stored_scan().is_none() => self.search_view(view, &document, &scan.pattern)?,
            _ => ViewSearch::default(),
        };
        let lookups = search.lookups(ChunkPlace { layer: 0, document: 0, place: 0 });
        let selected = scan.pattern.select_within(&segment, None, lookups.as_ref().map(|lookups| lookups as _))?;
        Ok(Box::new(std::iter::once(Ok(Fragment { selected, segment }))))
    }

    pub fn document_of(&self, view: &Arc<View>) -> Result<Arc<Segment>> {
        let known = self.documents.borrow().get(view.name()).cloned();
        match known {
            Some(None) => {
                return Err(Error::new(
                    ErrorKind::BadDefinition,
                    format!("the view `{}` needs itself, which is a cycle", view.name()),
                ));
            }
            // A result that will be kept must learn what the document was built from.
            Some(Some(segment)) if !self.snapshot.is_recording() => return Ok(segment),
            _ => {}
        }
        self.documents.borrow_mut().insert(view.name().into(), None);
        let built = self.kept_document(view).map_err(|error| self.in_view(view, error));
        let mut documents = self.documents.borrow_mut();
        match &built {
            Ok(segment) => documents.insert(view.name().into(), Some(segment.clone())),
            Err(_) => documents.remove(view.name()),
        };
        built
    }

    /// The place of an error is in the view's text, which the query's caret cannot show.
    fn in_view(&self, view: &View, error: Error) -> Error {
        self.interrupt.check().err().unwrap_or_else(|| error.within(format_args!("in the view `{}`", view.name())))
    }

    /// The document, from the hot tier if nothing has changed since it was built.
    fn kept_document(&self, view: &Arc<View>) -> Result<Arc<Segment>> {
        if self.cache == CacheMode::Off || !view.is_stored() {
            return self.build_document(view);
        }
        let contents = view.stored.contents();
        let inputs = contents.inputs();
        let skips_check = self.may_skip_check(view, &contents);
        if !skips_check && self.check_inputs(view, &inputs).is_err() {
            return self.build_document(view);
        }
        if let Some((built_from, held)) = view.stored.kept_document() {
            let is_usable = if skips_check {
                inputs.iter().all(|(scope, digest)| built_from.get(scope) == Some(digest))
            } else {
                self.snapshot.are_current(&built_from) && self.is_current(&contents)
            };
            if is_usable {
                self.record.is_stale.update(|is_stale| is_stale || skips_check);
                self.snapshot.query.warnings.add(&contents.warnings());
                self.record.note_view(view);
                view.usage.saved_bytes.fetch_add(contents.stored_bytes(), Relaxed);
                return Ok(held.segment.clone());
            }
        }
        if skips_check {
            return self.build_document(view);
        }
        let (segment, built_from) = self.snapshot.recording(|| self.build_document(view))?;
        view.stored.keep_document(&segment, built_from, &self.services.store).map(|()| segment)
    }

    /// A path view's definition is a scan, which finds the stored view like any other.
    fn build_document(&self, view: &Arc<View>) -> Result<Arc<Segment>> {
        let items = self.stored_result(view, 0)?.map_or_else(|| self.evaluate(view), Ok)?;
        Ok(Arc::new(xweir_query::document_of(items, Origin::Document(view.name().into()))?))
    }

    /// The items of a computed view that is stored as a document.
    pub fn scan_of_items(&self, view: &View) -> Option<Scan> {
        let ViewKind::Computed { split: Split::ByKey { scan, .. }, .. } = &view.kind else { return None };
        let mut children = Scan::clone(scan);
        children.pattern.push(Step::new(Axis::Child, NodeTest::ANY));
        Some(children)
    }

    /// The scan's nodes as new ones with no parent.
    pub(super) fn copies(&self, scan: &Scan) -> Result<Items> {
        let mut items = Items::default();
        for fragment in self.scan(scan)? {
            let (Fragment { segment, selected }, mut builder) = (fragment?, Builder::default());
            selected.iter().for_each(|&node| builder.copy(&segment, node));
            let copies = Arc::new(builder.finish(Origin::Constructed)?);
            items.push_nodes(&copies, &copies.roots().collect::<Vec<_>>());
        }
        Ok(items)
    }
}
