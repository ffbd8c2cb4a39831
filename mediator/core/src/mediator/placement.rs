//! What a cluster needs to know and to do about the views on this node.

use std::collections::BTreeSet;
use std::sync::Arc;

use xweir_proto::v1::{self, Cache};
use xweir_query::plan::{Expr, Op};
use xweir_query::{Plan, Result};

use super::{Mediator, Request};
use crate::catalog::Catalog;
use crate::index::Index;
use crate::matching::{self, Answer};
use crate::run::Run;
use crate::view::View;
use crate::{Interrupt, Stored};

/// Adds the views that `expr` would read, as far as their definitions tell.
fn add_wanted<'a>(expr: &Expr, catalog: &'a Catalog, wanted: &mut Wanted<'a>) {
    let views = &catalog.entries.views;
    match &expr.op {
        Op::Stored { view, .. } => return wanted.extend(views.get(view.as_str()).map(|view| view.name())),
        Op::Scan(scan) => {
            let (name, mut helping) = (scan.scope.split().0, Vec::new());
            for view in catalog.path_views.get(name).iter().flat_map(|all| all.candidates(scan)) {
                let Some(stored) = view.stored_scan().filter(|_| view.is_placed()) else { continue };
                let answer = matching::answer(scan, &stored.pattern);
                if answer.as_ref().is_ok_and(Answer::is_enough)
                    && matching::contains(&stored.scope.uri, &scan.scope.uri)
                {
                    return wanted.extend([view.name()]);
                }
                helping.extend((answer.is_ok() || matching::fills(scan, &stored.pattern)).then(|| view.name()));
            }
            wanted.extend(helping);
            if let Some(view) = views.get(name).filter(|view| wanted.insert(view.name()) && !view.is_stored()) {
                view.plan.iter().flat_map(Plan::roots).for_each(|root| add_wanted(root, catalog, wanted));
            }
        }
        _ => {}
    }
    expr.children().for_each(|child| add_wanted(child, catalog, wanted));
}

type Wanted<'a> = BTreeSet<&'a str>;

impl Mediator {
    /// As [`Mediator::wanted_views`], if that has been worked out before. This does not block.
    pub fn known_wanted_views(&self, request: &Request) -> Option<Arc<[String]>> {
        let catalog = self.catalog();
        match request.cache {
            Cache::Off => Some(Arc::default()),
            _ => self.plans.get(request, &catalog)?.wanted.get(&catalog),
        }
    }

    /// The placed views that the request would read. One that does not compile has none, and says why when it runs.
    pub fn wanted_views(&self, request: &Request) -> Arc<[String]> {
        self.known_wanted_views(request).unwrap_or_else(|| {
            let (catalog, mut wanted) = (self.catalog(), Wanted::new());
            let Ok(prepared) = self.plans.get_or_compile(request, &catalog) else { return Arc::default() };
            prepared.plan.roots().for_each(|root| add_wanted(root, &catalog, &mut wanted));
            let placed = wanted.into_iter().filter(|name| catalog.entries.views[*name].is_placed());
            let placed: Arc<[String]> = placed.map(Into::into).collect();
            prepared.wanted.set(&catalog, placed.clone());
            placed
        })
    }

    pub fn placed_views(&self) -> Vec<Stored> {
        let stored = |view: &Arc<View>| Stored {
            name: view.name().into(),
            id: view.definition.id,
            bytes: view.is_filled().then(|| view.contents().stored_bytes()),
            borrowed_unused_for: view.borrowed.lock().map(|used| used.elapsed()),
        };
        self.catalog().entries.views.values().filter(|view| view.is_placed()).map(stored).collect()
    }

    pub fn view_id(&self, name: &str) -> Option<u64> {
        self.catalog().entries.views.get(name).map(|view| view.definition.id)
    }

    pub fn send_view(&self, name: &str, id: u64, send: &mut dyn FnMut(v1::ViewPart) -> Result<()>) -> Result<()> {
        let view = self.catalog().entries.views.get(name).filter(|view| view.definition.id == id).cloned();
        view.ok_or_else(|| crate::catalog::unknown("view", name, [].iter()))?.send(send)
    }

    /// Makes this node a holder of the view and its indexes: by a copy, or else from the sources.
    pub fn take_over(&self, name: &str, by_copy: bool, interrupt: &Interrupt) -> Result<()> {
        let view = self.catalog().entries.view(name)?.clone();
        *view.borrowed.lock() = None;
        self.making_room(|| match self.cluster().filter(|_| by_copy || view.is_filled()) {
            Some(cluster) => view.copy(cluster, &self.store, interrupt),
            None => self.fill(&view, &self.catalog(), u64::MAX, interrupt),
        })?;
        let catalog = self.catalog();
        for index in catalog.entries.indexes_of(name) {
            self.metered(|| Run::new(self, &catalog, Cache::Prefer, interrupt).build_index(&view, index))?;
        }
        self.store.flush()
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
