//! What a cluster needs to know and to do about the views on this node.

use std::collections::BTreeSet;
use std::sync::Arc;

use xweir_proto::v1;
use xweir_query::plan::{Expr, Op};
use xweir_query::{Plan, Result};

use super::Mediator;
use crate::catalog::{Catalog, View};
use crate::cluster::{CopySender, Stored};
use crate::index::Index;
use crate::interrupt::Interrupt;
use crate::query::{CacheMode, Request};
use crate::{maintain, planner};

/// Adds the views that `expr` would read, as far as their definitions tell.
fn add_wanted(expr: &Expr, catalog: &Catalog, wanted: &mut BTreeSet<String>) {
    let views = &catalog.entries.views;
    match &expr.op {
        Op::Stored { view, .. } => return wanted.extend(views.get(view.as_str()).map(|view| view.name().into())),
        Op::Scan(scan) => {
            let helping = planner::helping_views(scan, catalog, View::is_placed);
            wanted.extend(helping.iter().map(|matched| matched.view.name().into()));
            if helping.iter().any(|matched| matched.contains(scan)) {
                return;
            }
            if let Some(view) = views.get(scan.scope.split().0)
                && wanted.insert(view.name().into())
                && !view.is_stored()
            {
                view.plan.iter().flat_map(Plan::roots).for_each(|root| add_wanted(root, catalog, wanted));
            }
        }
        _ => {}
    }
    expr.children().for_each(|child| add_wanted(child, catalog, wanted));
}

impl Mediator {
    /// As [`Mediator::wanted_views`], if that has been worked out before. This does not block.
    pub fn known_wanted_views(&self, request: &Request) -> Option<Arc<[String]>> {
        let catalog = self.catalog();
        match request.cache {
            CacheMode::Off => Some(Arc::default()),
            _ => self.plans.get(request, &catalog)?.wanted.get(&catalog),
        }
    }

    /// The placed views that the request would read. One that does not compile has none, and says why when it runs.
    pub fn wanted_views(&self, request: &Request) -> Arc<[String]> {
        self.known_wanted_views(request).unwrap_or_else(|| {
            let (catalog, mut wanted) = (self.catalog(), BTreeSet::new());
            let Ok(compiled) = self.plans.get_or_compile(request, &catalog) else { return Arc::default() };
            compiled.plan.roots().for_each(|root| add_wanted(root, &catalog, &mut wanted));
            let placed = wanted.into_iter().filter(|name| catalog.entries.views[name].is_placed());
            let placed: Arc<[String]> = placed.collect();
            compiled.wanted.set(&catalog, placed.clone());
            placed
        })
    }

    pub fn placed_views(&self) -> Vec<Stored> {
        let stored = |view: &Arc<View>| Stored {
            name: view.name().into(),
            id: view.definition.id,
            bytes: view.is_filled().then(|| view.stored.contents().stored_bytes()),
            borrowed_unused_for: view.borrowed.lock().map(|used| used.elapsed()),
        };
        self.catalog().entries.views.values().filter(|view| view.is_placed()).map(stored).collect()
    }

    pub fn view_id(&self, name: &str) -> Option<u64> {
        self.catalog().entries.views.get(name).map(|view| view.definition.id)
    }

    pub fn send_view(&self, name: &str, id: u64, send: &mut dyn FnMut(v1::ViewPart) -> Result<()>) -> Result<()> {
        let view = self.catalog().entries.views.get(name).filter(|view| view.definition.id == id).cloned();
        let view = view.ok_or_else(|| crate::catalog::unknown("view", name, [].iter()))?;
        maintain::send_copy(&view, &self.services.store, CopySender(send))
    }

    /// Makes this node a holder of the view and its indexes: by a copy, or else from the sources.
    pub fn take_over(&self, name: &str, by_copy: bool, interrupt: &Interrupt) -> Result<()> {
        let view = self.catalog().entries.view(name)?.clone();
        *view.borrowed.lock() = None;
        self.making_room(|| {
            if by_copy || view.is_filled() {
                self.maintainer.copy(&view, interrupt)
            } else {
                self.maintainer.fill(&view, &self.catalog(), interrupt)
            }
        })?;
        let catalog = self.catalog();
        for index in catalog.entries.indexes_of(name) {
            maintain::build_index(&self.services, &catalog, &view, index, interrupt)?;
        }
        self.services.store.flush()
    }

    /// Frees what this node stores of the view. Only an automatic view loses its definition.
    pub fn let_go(&self, name: &str) -> Result<()> {
        self.change_catalog(|entries| {
            let Some(view) = entries.views.remove(name).filter(|view| !view.definition.automatic) else {
                return Ok(());
            };
            let emptied = Arc::new(View::define(view.definition.clone(), entries));
            entries.views.insert(name.into(), emptied);
            let emptied = |index: &mut Arc<Index>| *index = Arc::new(index.emptied());
            entries.indexes.get_mut(name).into_iter().flatten().for_each(emptied);
            Ok(())
        })
    }
}
