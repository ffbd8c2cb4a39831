//! How a change to the catalog is stored and comes to hold: on one node, or through etcd on all.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_query::{Error, ErrorKind, Result};
use xweir_store::Slot;

use super::Mediator;
use crate::catalog::{DataFolder, Definitions, Entries, IndexDefinition, View};
use crate::cluster::Cluster;
use crate::index::Index;
use crate::source::Source;

/// The low bits of an id are random, so that two nodes that make one at once are unlikely to make the same.
const RANDOM_BITS: u32 = 20;
/// How often a change may lose to those of other nodes.
const MOST_PROPOSALS: usize = 100;

pub(super) struct Keeper {
    pub folder: DataFolder,
    /// In etcd, of the definitions that the catalog has.
    pub revision: i64,
}

impl Mediator {
    /// Above all that this node knows, so that a view's id is above those of the views that it uses.
    pub(super) fn next_id(&self) -> u64 {
        let above = |last: u64| (((last >> RANDOM_BITS) + 1) << RANDOM_BITS) + fastrand::u64(..1 << RANDOM_BITS);
        let mut id = 0;
        self.last_id.fetch_update(Relaxed, Relaxed, |last| Some(above(last)).inspect(|next| id = *next)).ok();
        id
    }

    /// Takes up what an earlier run of the server stored, and deletes what a crash left behind.
    pub(super) fn restore(&self, definitions: Definitions) -> Result<()> {
        let ids: BTreeSet<u64> = definitions.ids().collect();
        let entries = self.entries_of(definitions, &Entries::default())?;
        let mut chunks: BTreeSet<u64> =
            entries.all_indexes().flat_map(|index| &index.slot).flat_map(Slot::chunk_ids).collect();
        for view in entries.views.values() {
            view.stored.restore(view.stored_scan().map(|scan| &scan.scope), &self.services.store);
            chunks.extend(view.stored.slot.chunk_ids());
        }
        if let Err(error) = self.services.store.keep_only(&ids, &chunks) {
            tracing::warn!("{}", error.message());
        }
        self.install(entries);
        Ok(())
    }

    /// What `known` has with the same definition is kept, with all that it stores.
    fn entries_of(&self, definitions: Definitions, known: &Entries) -> Result<Entries> {
        self.last_id.fetch_max(definitions.ids().max().unwrap_or(0), Relaxed);
        let mut entries = Entries { cluster: definitions.cluster, changes: definitions.changes, ..Entries::default() };
        for defined in definitions.sources {
            let same = known.sources.get(&defined.name).filter(|source| source.url == defined.url).cloned();
            let connect = || Source::connect(&defined.name, &defined.url, &self.launcher, self.runtime()).map(Arc::new);
            let source = same.map_or_else(connect, Ok)?;
            source.learn_kind(defined.is_database);
            entries.sources.insert(defined.name, source);
        }
        for defined in definitions.views {
            let same = known.views.get(&defined.name).filter(|view| view.definition == defined).cloned();
            let view = same.unwrap_or_else(|| Arc::new(View::define(defined, &entries)));
            entries.views.insert(view.name().into(), view);
        }
        for defined in definitions.indexes {
            let same =
                known.indexes_of(&defined.view).iter().find(|it| IndexDefinition::of(it).as_ref() == Some(&defined));
            let index = same.cloned().map_or_else(
                || Index::restore(&defined.view, &defined.path, defined.id, &self.services.store).map(Arc::new),
                Ok,
            );
            let index = index.map_err(|error| error.within("an index in the catalog"))?;
            entries.indexes.entry(defined.view).or_default().push(index);
        }
        entries.sql_views = definitions.sql_views.into_iter().map(|view| (view.name.clone(), Arc::new(view))).collect();
        entries.users = definitions.users.into_iter().map(|user| (user.name.clone(), Arc::new(user))).collect();
        Ok(entries)
    }

    /// Lets queries see the entries, and frees what only the earlier ones had.
    fn install(&self, entries: Entries) {
        let before = self.catalog();
        let after = Arc::new(before.successor(entries));
        *self.catalog.write() = after.clone();
        let (before, after) = (&before.entries, &after.entries);
        let is_gone = |view: &&Arc<View>| !after.views.get(view.name()).is_some_and(|kept| Arc::ptr_eq(kept, view));
        before.views.values().filter(is_gone).for_each(|view| view.discard(&self.services.store));
        let is_gone = |index: &&Arc<Index>| !after.indexes_of(&index.view).iter().any(|kept| Arc::ptr_eq(kept, index));
        before.all_indexes().filter(is_gone).for_each(|index| index.discard(&self.services.store));
    }

    /// etcd has the definitions, so a folder that cannot be written costs only what it stores.
    fn install_shared(&self, keeper: &mut Keeper, revision: i64, entries: Entries) {
        if let Err(error) = keeper.folder.save(&entries.definitions()) {
            tracing::warn!("{}", error.message());
        }
        keeper.revision = revision;
        self.install(entries);
    }

    /// Applies `change` to the latest catalog, stores the result, and only then lets queries see it. If another node
    /// changes the catalog first, `change` is applied again.
    pub(super) fn change_catalog(&self, mut change: impl FnMut(&mut Entries) -> Result<()>) -> Result<()> {
        for _ in 0..MOST_PROPOSALS {
            let (mut keeper, before) = (self.keeper.lock(), self.catalog());
            let mut entries = before.entries.clone();
            change(&mut entries)?;
            entries.drop_idle_grants();
            let is_declared = entries.definitions().declared() != before.entries.definitions().declared();
            match self.cluster() {
                _ if !is_declared => {}
                Some(_) => entries.changes = entries.changes.saturating_add(1),
                // From here on, the folder has definitions that the cluster lacks.
                None => (entries.cluster, entries.changes) = (None, 0),
            }
            let definitions = entries.definitions();
            if definitions.ids().collect::<BTreeSet<_>>().len() < definitions.ids().count() {
                return Err(Error::new(
                    ErrorKind::Changed,
                    "another node has made a definition with the same id; try again",
                ));
            }
            let Some(cluster) = self.cluster().filter(|_| is_declared) else {
                return keeper.folder.save(&definitions).map(|()| self.install(entries));
            };
            match cluster.propose(keeper.revision, &definitions.declared())? {
                Some(revision) => {
                    self.install_shared(&mut keeper, revision, entries);
                    drop(keeper);
                    cluster.announce();
                    return Ok(());
                }
                None => {
                    drop(keeper);
                    cluster.sync()?;
                }
            }
        }
        Err(Error::new(ErrorKind::Changed, "other nodes keep changing the catalog; try again"))
    }

    /// From here on, changes go through the cluster.
    pub fn join(&self, cluster: Arc<dyn Cluster>) {
        self.services.cluster.get_or_init(|| cluster);
    }

    /// How many of the cluster's changes this node has.
    pub fn changes(&self) -> u64 {
        self.catalog().entries.changes
    }

    /// Takes etcd's definitions, unless it has made later ones meanwhile. It refuses if its own would be lost.
    /// `changes_before` is what [`Mediator::changes`] gave before etcd was read.
    pub fn adopt(&self, revision: i64, definitions: Definitions, changes_before: u64) -> Result<()> {
        let (mut keeper, catalog) = (self.keeper.lock(), self.catalog());
        let known = &catalog.entries;
        let is_same_cluster = known.cluster == definitions.cluster;
        if !is_same_cluster && !known.definitions().is_empty() {
            return Err(Error::new(
                ErrorKind::Cluster,
                "the data folder has definitions that are not from this cluster; start it with no --etcd, move them \
                 with `xweir catalog export` and `import`, and give the node an empty folder",
            ));
        } else if is_same_cluster && definitions.changes < changes_before {
            return Err(Error::new(
                ErrorKind::Cluster,
                "etcd has lost changes to the catalog, as after a restore; export the catalog from a node, and import \
                 it into a new cluster",
            ));
        } else if is_same_cluster
            && (definitions.changes < known.changes
                || (definitions.changes, revision) == (known.changes, keeper.revision))
        {
            return Ok(());
        }
        let ids: BTreeSet<u64> = definitions.ids().collect();
        let mut entries = self.entries_of(definitions, known)?;
        for view in known.views.values().filter(|view| view.definition.automatic) {
            let is_same = |name: &str| match (known.views.get(name), entries.views.get(name)) {
                (Some(before), Some(after)) => before.definition == after.definition,
                _ => known.sources.contains_key(name) && entries.sources.contains_key(name),
            };
            let is_needless = entries.views.values().any(|declared| declared.makes_needless(view));
            if view.needs().all(is_same)
                && !is_needless
                && !entries.has(view.name())
                && !ids.contains(&view.definition.id)
            {
                entries.views.insert(view.name().into(), view.clone());
            }
        }
        self.install_shared(&mut keeper, revision, entries);
        Ok(())
    }
}
