//! A view: its definition, and the places of all that a server keeps for it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use parking_lot::Mutex;
use xweir_query::aggregation::AggregateView;
use xweir_query::plan::Scan;
use xweir_query::{Plan, Result};
use xweir_store::Store;

use super::kind::names_in;
use super::{Entries, Split, ViewDefinition, ViewKind};
use crate::index::AutomaticIndexes;
use crate::matching;
use crate::source::SourceScope;
use crate::stored::StoredView;
use crate::upkeep::Upkeep;

pub struct View {
    pub definition: ViewDefinition,
    pub kind: ViewKind,
    /// An error if a definition that was stored no longer compiles.
    pub plan: Result<Plan>,
    /// Whether the versions of the documents that its definition names tell when it has changed.
    pub is_versioned: bool,
    pub stored: StoredView,
    pub automatic_indexes: AutomaticIndexes,
    pub upkeep: Upkeep,
    pub usage: Usage,
    /// When a query last used it, if this node has a copy only for that.
    pub borrowed: Mutex<Option<Instant>>,
    pub last_failed_copy: Mutex<Option<Instant>>,
}

/// Since the server started.
#[derive(Default)]
pub struct Usage {
    pub hits: AtomicU64,
    pub saved_bytes: AtomicU64,
}

fn meaning(definition: &ViewDefinition, kind: &ViewKind) -> u64 {
    let text = match kind {
        ViewKind::Path(scan) => scan.to_string(),
        ViewKind::Computed { split, .. } => format!("{} {:?} {}", split.name(), definition.context, definition.query),
        _ => format!("{:?} {}", definition.context, definition.query),
    };
    xxhash_rust::xxh3::xxh3_64(text.as_bytes())
}

impl View {
    /// A view with nothing stored yet.
    pub fn define(definition: ViewDefinition, catalog: &Entries) -> View {
        let mut plan = definition.to_query().plain_plan();
        let kind = match &mut plan {
            Ok(plan) => ViewKind::of(&definition, plan, catalog),
            Err(_) => ViewKind::Unstored("its definition does not compile"),
        };
        let is_versioned = plan.as_ref().is_ok_and(|plan| {
            let are_views_versioned =
                names_in(plan).filter_map(|name| catalog.views.get(name)).all(|view| view.is_versioned);
            plan.depends_only_on_documents() && !plan.has_computed_names() && are_views_versioned
        });
        View {
            stored: StoredView::new(&definition.name, definition.id, meaning(&definition, &kind)),
            is_versioned,
            definition,
            kind,
            plan,
            automatic_indexes: AutomaticIndexes::default(),
            upkeep: Upkeep::default(),
            usage: Usage::default(),
            borrowed: Mutex::default(),
            last_failed_copy: Mutex::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.definition.name
    }

    pub fn is_stored(&self) -> bool {
        matches!(self.kind, ViewKind::Path(_) | ViewKind::Computed { .. })
    }

    /// Whether a cluster chooses the nodes that hold it.
    pub fn is_placed(&self) -> bool {
        self.is_stored() && !self.definition.automatic
    }

    pub fn is_filled(&self) -> bool {
        self.stored.contents().is_filled()
    }

    /// What is stored, if that is subtrees which answer any scan that they overlap.
    pub fn stored_scan(&self) -> Option<&Arc<Scan>> {
        match &self.kind {
            ViewKind::Path(scan) | ViewKind::Computed { split: Split::ByKey { scan, .. }, .. } => Some(scan),
            _ => None,
        }
    }

    pub fn aggregate(&self) -> Option<&AggregateView> {
        if let ViewKind::Computed { split: Split::Aggregate(aggregate), .. } = &self.kind {
            Some(aggregate)
        } else {
            None
        }
    }

    /// A virtual view as its database is asked for it.
    pub fn as_scope(&self) -> SourceScope {
        let ViewDefinition { query, language, context, .. } = &self.definition;
        SourceScope::Virtual { query: query.clone(), language: *language, context: context.clone() }
    }

    /// The sources and views that the definition names.
    pub fn needs(&self) -> impl Iterator<Item = &str> {
        self.plan.iter().flat_map(names_in)
    }

    pub fn uses(&self, name: &str) -> bool {
        self.needs().any(|needed| needed == name)
    }

    /// Whether this is a declared view that holds all that the automatic view `other` does.
    pub fn makes_needless(&self, other: &View) -> bool {
        let Some((own, others)) = self.stored_scan().zip(other.stored_scan()) else { return false };
        !self.definition.automatic
            && other.definition.automatic
            && matching::contains(&own.scope.uri, &others.scope.uri)
            && matching::answer(others, &own.pattern).is_ok_and(|answer| answer.is_enough())
    }

    /// Keeps a copy that this node has only for queries from being given up.
    pub fn renew_loan(&self) {
        if let Some(last_used) = &mut *self.borrowed.lock() {
            *last_used = Instant::now();
        }
    }

    /// Ends its upkeep, and frees what is stored as soon as no query reads it.
    pub fn discard(&self, store: &Store) {
        self.upkeep.retire();
        self.stored.slot.discard(store);
    }
}
