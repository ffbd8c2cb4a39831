//! The sources and views at one moment. A query keeps one catalog throughout; a change makes a new one.

mod definitions;
mod folder;
mod kind;
mod split;
mod user;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use xweir_query::plan::Scope;
use xweir_query::{Error, ErrorKind, Result, nearest};

pub use definitions::{Definitions, IndexDefinition, SourceDefinition, SqlView, ViewDefinition};
pub use folder::DataFolder;
pub use kind::ViewKind;
pub use split::{Split, marker};
pub use user::{Scram, User};
pub use view::View;

use crate::index::Index;
use crate::matching::Shortlist;
use crate::source::{Source, SourceScope};

#[derive(Clone, Default)]
pub struct Entries {
    pub sources: BTreeMap<String, Arc<Source>>,
    pub views: BTreeMap<String, Arc<View>>,
    /// The declared ones, by view.
    pub indexes: BTreeMap<String, Vec<Arc<Index>>>,
    pub sql_views: BTreeMap<String, Arc<SqlView>>,
    pub users: BTreeMap<String, Arc<User>>,
    /// The id of the cluster that they belong to.
    pub cluster: Option<String>,
    /// How often that cluster has changed them.
    pub changes: u64,
}

#[derive(Default)]
pub struct Catalog {
    pub entries: Entries,
    /// The path views of each source and virtual view.
    pub path_views: HashMap<String, Shortlist<Arc<View>>>,
    /// The name of each computed view, by the key of its plan.
    pub computed_views: HashMap<Arc<str>, String>,
    /// Those of them that aggregate, by the key of their tuples. A view with fewer keys comes first.
    pub aggregate_views: HashMap<String, Vec<Arc<View>>>,
    /// Changes with `computed_views`, on which compiled plans depend.
    pub plan_generation: u64,
    pub users_by_token_hash: HashMap<String, Arc<User>>,
    /// Counts the changes.
    pub serial: u64,
}

pub enum Named<'a> {
    Source(&'a Arc<Source>),
    View(&'a Arc<View>),
}

/// Where the documents of a scope come from.
pub enum Located<'a> {
    /// An adapter has them, under this scope. They may be a virtual view that it composes with each request.
    Source(&'a Arc<Source>, SourceScope),
    /// A virtual view that is worked out here, and has versions as a source's document does.
    Virtual(&'a Arc<View>),
    View(&'a Arc<View>),
}

impl Catalog {
    pub fn successor(&self, entries: Entries) -> Catalog {
        let mut next = Catalog::default();
        let mut views: Vec<&Arc<View>> = entries.views.values().collect();
        // Of two views that would do, the smaller is the cheaper to search.
        views.sort_by_cached_key(|view| view.stored.contents().plain_bytes());
        for view in views {
            if let Some(scan) = view.stored_scan() {
                next.path_views.entry(scan.scope.split().0.into()).or_default().add(scan, view.clone());
            }
            if let ViewKind::Computed { key, .. } = &view.kind {
                next.computed_views.entry(key.clone()).or_insert(view.name().into());
            }
        }
        for view in next.computed_views.values().map(|name| &entries.views[name]) {
            if let Some(aggregate) = view.aggregate() {
                let alike = next.aggregate_views.entry(aggregate.aggregation.input.clone()).or_default();
                alike.push(view.clone());
                alike.sort_by_key(|view| (view.aggregate().map(|it| it.aggregation.key_count()), view.definition.id));
            }
        }
        next.users_by_token_hash = entries.users.values().map(|user| (user.token_hash.clone(), user.clone())).collect();
        next.plan_generation = self.plan_generation + u64::from(next.computed_views != self.computed_views);
        Catalog { entries, serial: self.serial + 1, ..next }
    }
}

impl Entries {
    pub fn named(&self, name: &str) -> Result<Named<'_>> {
        let found = self.sources.get(name).map(Named::Source).or_else(|| self.views.get(name).map(Named::View));
        let declared = self.views.iter().filter(|(_, view)| !view.definition.automatic).map(|(name, _)| name);
        let hint = || {
            if self.sql_views.contains_key(name) {
                " that XQuery can read; that name is a table for SQL".into()
            } else if name.ends_with(':') {
                "; a URL reaches nothing, and a `declare base-uri` makes one of every name".into()
            } else if self.sources.is_empty() {
                "; add a source first".into()
            } else {
                nearest(name, self.sources.keys().chain(declared))
            }
        };
        found.ok_or_else(|| Error::new("FODC0002", format!("there is no source or view `{name}`{}", hint())))
    }

    pub fn locate(&self, scope: &Scope) -> Result<Located<'_>> {
        let (name, path) = scope.split();
        let view = match self.named(name)? {
            Named::Source(source) => {
                return Ok(Located::Source(
                    source,
                    SourceScope::Documents { path: path.into(), is_collection: scope.is_collection },
                ));
            }
            Named::View(view) => view,
        };
        Ok(match &view.kind {
            ViewKind::Virtual { only_source } if path.is_empty() && view.is_versioned => {
                match only_source.as_ref().and_then(|name| self.sources.get(name)).filter(|source| source.is_database())
                {
                    Some(source) => Located::Source(source, view.as_scope()),
                    None => Located::Virtual(view),
                }
            }
            ViewKind::Computed { split: Split::ByKey { source, .. }, .. } if path.is_empty() => {
                Located::Source(self.source(source)?, view.as_scope())
            }
            _ => Located::View(view),
        })
    }

    pub fn source(&self, name: &str) -> Result<&Arc<Source>> {
        self.sources.get(name).ok_or_else(|| unknown("source", name, self.sources.keys()))
    }

    pub fn view(&self, name: &str) -> Result<&Arc<View>> {
        self.views.get(name).ok_or_else(|| match self.sql_views.contains_key(name) {
            true => Error::new(ErrorKind::BadDefinition, format!("`{name}` is a table for SQL, and stores nothing")),
            false => unknown("view", name, self.views.keys().chain(self.sql_views.keys())),
        })
    }

    /// The sources that the view reads, also through other views.
    pub fn sources_behind(&self, view: &View) -> Vec<&Arc<Source>> {
        let mut sources: Vec<&Arc<Source>> = Vec::new();
        for name in view.needs() {
            sources.extend(self.sources.get(name));
            sources.extend(self.views.get(name).into_iter().flat_map(|inner| self.sources_behind(inner)));
        }
        sources.sort_by_key(|source| &source.name);
        sources.dedup_by_key(|source| &source.name);
        sources
    }

    /// Whether the source or the view could have text from a database.
    pub fn may_hold_tables(&self, name: &str) -> bool {
        match self.views.get(name) {
            Some(view) => {
                view.plan.as_ref().is_ok_and(|plan| plan.has_computed_names())
                    || view.needs().any(|needed| self.may_hold_tables(needed))
            }
            None => self.sources.get(name).is_some_and(|source| source.is_database()),
        }
    }

    /// How old the view may be for a query that has `asked` for this. `None` if it must be current.
    pub fn staleness_allowed(&self, view: &View, asked: Option<Duration>) -> Option<Duration> {
        Some(asked.unwrap_or_else(|| self.default_staleness(view))).filter(|bound| !bound.is_zero())
    }

    /// The least that any of the view's sources allows.
    fn default_staleness(&self, view: &View) -> Duration {
        let of_needed = |name: &str| match self.views.get(name) {
            Some(inner) => self.default_staleness(inner),
            None => self.sources.get(name).and_then(|source| source.default_staleness).unwrap_or_default(),
        };
        if let ViewKind::Path(scan) = &view.kind {
            return of_needed(scan.scope.split().0);
        } else if view.plan.as_ref().is_ok_and(|plan| plan.has_computed_names()) {
            // It may read any source, and those that it has read are among its inputs.
            let inputs = view.stored.contents().inputs();
            let others = inputs.keys().map(|scope| scope.split().0).filter(|name| !self.views.contains_key(*name));
            return others.map(of_needed).min().unwrap_or_default();
        }
        view.needs().map(of_needed).min().unwrap_or_default()
    }

    /// Adds a view. A declared one takes the place of the automatic views that it contains.
    pub fn add_view(&mut self, view: Arc<View>) {
        self.views.retain(|_, other| !view.makes_needless(other));
        self.views.insert(view.name().into(), view);
    }

    pub fn indexes_of(&self, view: &str) -> &[Arc<Index>] {
        self.indexes.get(view).map_or(&[], Vec::as_slice)
    }

    pub fn all_indexes(&self) -> impl Iterator<Item = &Arc<Index>> {
        self.indexes.values().flatten()
    }

    /// Sources and views share one space of names, since `doc(..)` takes both.
    pub fn check_free(&self, name: &str) -> Result<()> {
        check_name(name)?;
        let taken = |kind: &str, remedy: &str| {
            let message = format!("a {kind} is named `{name}` already; {remedy} it, or choose another name");
            Err(Error::new(ErrorKind::NameTaken, message))
        };
        match name {
            _ if self.sources.contains_key(name) => taken("source", "remove"),
            _ if self.views.contains_key(name) || self.sql_views.contains_key(name) => taken("view", "drop"),
            _ => Ok(()),
        }
    }

    /// Fails unless the view can be added.
    pub fn check_new(&self, view: &View) -> Result<()> {
        let name = view.name();
        view.plan.as_ref().map_err(Error::clone)?;
        self.check_free(name)?;
        if view.uses(name) {
            return Err(Error::new(
                ErrorKind::BadDefinition,
                format!("the view `{name}` would need itself, which is a cycle"),
            ));
        }
        view.needs().try_for_each(|needed| self.check_lasting(needed))
    }

    /// Fails unless a declared view can rest on `name`.
    pub fn check_lasting(&self, name: &str) -> Result<()> {
        match self.named(name)? {
            Named::View(base) if base.definition.automatic => Err(Error::new(
                ErrorKind::BadDefinition,
                format!("`{name}` is an automatic view, and may go at any time"),
            )),
            _ => Ok(()),
        }
    }

    /// Takes out the automatic views that use `name`, and fails if a declared one does.
    pub fn release(&mut self, name: &str) -> Result<()> {
        let users = self.views.values().filter(|view| view.uses(name) && !view.definition.automatic);
        let sql_users = self.sql_views.values().filter(|view| view.needs.contains(name)).map(|view| &*view.name);
        let users: Vec<String> =
            users.map(|view| view.name()).chain(sql_users).map(|user| format!("`{user}`")).collect();
        if !users.is_empty() {
            return Err(Error::new(
                ErrorKind::InUse,
                format!("`{name}` is needed by the view {}; drop that first", users.join(", ")),
            ));
        }
        self.views.retain(|_, view| !view.uses(name));
        self.indexes.remove(name);
        Ok(())
    }

    pub fn has(&self, name: &str) -> bool {
        self.sources.contains_key(name) || self.views.contains_key(name) || self.sql_views.contains_key(name)
    }

    /// A grant ends with its source or view, lest it hold for whatever takes the name next.
    pub fn drop_idle_grants(&mut self) {
        let mut users = std::mem::take(&mut self.users);
        for user in users.values_mut().filter(|user| user.grants.iter().any(|name| !self.has(name))) {
            Arc::make_mut(user).grants.retain(|name| self.has(name));
        }
        self.users = users;
    }

    pub fn definitions(&self) -> Definitions {
        let sources = self.sources.values().map(|source| SourceDefinition {
            name: source.name.clone(),
            url: source.url.clone(),
            is_database: source.is_database(),
        });
        let mut views: Vec<_> = self.views.values().map(|view| view.definition.clone()).collect();
        views.sort_by_key(|view| view.id);
        Definitions {
            cluster: self.cluster.clone(),
            changes: self.changes,
            users: self.users.values().map(|user| User::clone(user)).collect(),
            sources: sources.collect(),
            views,
            indexes: self.all_indexes().filter_map(|index| IndexDefinition::of(index)).collect(),
            sql_views: self.sql_views.values().map(|view| SqlView::clone(view)).collect(),
        }
    }
}

impl IndexDefinition {
    /// `None` for an automatic index.
    pub fn of(index: &Index) -> Option<IndexDefinition> {
        Some(IndexDefinition { id: index.slot.as_ref()?.id(), view: index.view.clone(), path: index.path.clone() })
    }
}

pub fn check_name(name: &str) -> Result<()> {
    let is_plain = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-' | '.');
    if name.len() > 128 || name.starts_with(['.', '-']) || name.is_empty() || !name.chars().all(is_plain) {
        let message = format!("{name:?} cannot be a name; use up to 128 letters, digits, `_`, `-` and `.`");
        return Err(Error::new(ErrorKind::BadDefinition, message));
    }
    Ok(())
}

pub fn unknown<'a>(what: &str, name: &str, known: impl Iterator<Item = &'a String>) -> Error {
    Error::new(ErrorKind::UnknownName, format!("there is no {what} `{name}`{}", nearest(name, known)))
}
