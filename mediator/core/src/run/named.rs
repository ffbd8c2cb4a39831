//! Views that a query asks for whole: by name, or by containing a computed view's definition.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_proto::code;
use xweir_proto::v1::Cache;
use xweir_query::pattern::Step;
use xweir_query::plan::Scan;
use xweir_query::value::Items;
use xweir_query::{Error, Fragments, Host, Result};
use xweir_xml::{Axis, Builder, Fragment, NodeTest, Origin, Segment};

use super::Run;
use crate::catalog::Located;
use crate::view::{Contents, Inputs, Kind, Split, View};

impl Run<'_> {
    /// The view, if the scan is of its whole document and no path view has a part in it.
    pub(super) fn view_to_build(&self, scan: &Scan) -> Result<Option<&Arc<View>>> {
        Ok(match self.catalog.entries.locate(&scan.scope)? {
            Located::View(view) => Some(view),
            Located::Virtual(view) => Some(view).filter(|_| self.choose_views(scan).0.is_empty()),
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
        self.note(|| format!("scan {scan}, the view as a document"));
        if !self.recorders.borrow().is_empty() {
            self.listing(&scan.scope)?;
        }
        let segment = self.document_of(view)?;
        // The indexes of a path view are of its stored chunks.
        let contents = view.contents_of_document(&segment).filter(|_| view.stored_scan().is_none());
        let search = contents.map(|contents| self.search(view, &contents, &scan.pattern)).transpose()?.flatten();
        let lookups = search.as_ref().map(|search| search.in_chunk(0, 0));
        let selected = scan.pattern.select_within(&segment, None, lookups.as_ref().map(|lookups| lookups as _))?;
        Ok(Box::new(std::iter::once(Ok(Fragment { selected, segment }))))
    }

    pub(super) fn document_of(&self, view: &Arc<View>) -> Result<Arc<Segment>> {
        let known = self.documents.borrow().get(view.name()).cloned();
        match known {
            Some(None) => {
                return Err(Error::new(
                    code::BAD_DEFINITION,
                    format!("the view `{}` needs itself, which is a cycle", view.name()),
                ));
            }
            // A result that will be kept must learn what the document was built from.
            Some(Some(segment)) if self.recorders.borrow().is_empty() => return Ok(segment),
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
        if self.cache == Cache::Off || !view.is_stored() {
            return self.build_document(view);
        }
        view.borrowed.lock().iter_mut().for_each(|used| *used = std::time::Instant::now());
        let (kept, contents) = (view.kept_document(), view.contents());
        let skips_check = self.may_skip_check(&contents);
        let is_usable = |inputs: &Inputs| match skips_check {
            true => contents.inputs.iter().flatten().all(|(scope, digest)| inputs.get(scope) == Some(digest)),
            false => self.are_current(inputs) && self.is_current(&contents),
        };
        if let Some((_, held)) = kept.filter(|(inputs, _)| is_usable(inputs)) {
            if skips_check {
                self.note_skipped_check();
            }
            self.note_use(view);
            view.usage.saved_bytes.fetch_add(view.contents().stored_bytes(), Relaxed);
            return Ok(held.segment.clone());
        } else if skips_check {
            return self.build_document(view);
        }
        let (segment, inputs) = self.recording(|| self.build_document(view))?;
        view.keep_document(&segment, inputs, &self.mediator.store).map(|()| segment)
    }

    /// A path view's definition is a scan, which finds the stored view like any other.
    fn build_document(&self, view: &Arc<View>) -> Result<Arc<Segment>> {
        let items = match self.usable_contents(view, 0)? {
            Some(contents) => self.stored_items(view, &contents)?,
            None => self.evaluate(view)?,
        };
        Ok(Arc::new(xweir_query::document_of(items, Origin::Document(view.name().into()))?))
    }

    /// The current contents of a computed view, refreshed if need be. `None` if its definition must run instead.
    pub(super) fn usable_contents(&self, view: &Arc<View>, rise: u32) -> Result<Option<Arc<Contents>>> {
        let decline = |reason: &str| {
            self.note(|| format!("view {} is not used: {reason}", view.name()));
            Ok(None)
        };
        let looks_too_high = |contents: &Contents| rise > 0 && contents.has_source_nodes();
        match view.kind {
            Kind::Unstored(reason) => return decline(reason),
            Kind::Path(_) | Kind::Computed { split: Split::ByKey { .. }, .. } | Kind::Virtual { .. } => {
                return Ok(None);
            }
            Kind::Computed { .. } if self.cache == Cache::Off => return Ok(None),
            Kind::Computed { .. } if !self.is_at_hand(view) => return decline("no node that holds it answers"),
            Kind::Computed { .. } => {}
        }
        let mut contents = view.contents();
        if !looks_too_high(&contents) && self.may_skip_check(&contents) {
            self.note_skipped_check();
        } else if !looks_too_high(&contents) && !self.is_current(&contents) {
            if self.cache == Cache::Only {
                return decline("it is out of date");
            }
            self.note(|| format!("view {} is out of date, and is refreshed first", view.name()));
            self.waited.set(self.waited.get() || self.is_dry);
            if !self.is_dry && !self.try_refresh(view)? {
                return decline("it cannot be refreshed");
            }
            contents = view.contents();
            // Another query, which saw an earlier state, may have published since.
            if !self.is_dry && !self.is_current(&contents) {
                return decline("it is out of date");
            }
        }
        if looks_too_high(&contents) {
            return decline("the query looks at parents or siblings that the view does not hold");
        }
        self.note(|| format!("view {} holds the whole result of its definition", view.name()));
        self.note_use(view);
        Ok(Some(contents))
    }

    /// The items of a computed view that is stored as a document.
    pub(super) fn scan_of_items(&self, view: &View) -> Option<Scan> {
        let Kind::Computed { split: Split::ByKey { scan, .. }, .. } = &view.kind else { return None };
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

    pub(super) fn stored_items(&self, view: &View, contents: &Arc<Contents>) -> Result<Items> {
        view.usage.saved_bytes.fetch_add(contents.stored_bytes(), Relaxed);
        contents.to_items().inspect_err(|error| view.forget(contents, error))
    }
}
