//! Creating, listing and dropping indexes.

use std::sync::Arc;

use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result, nearest};

use super::Mediator;
use crate::access::Caller;
use crate::catalog::{Entries, View};
use crate::index::{Index, parse_path};
use crate::interrupt::Interrupt;
use crate::maintain;

pub(super) fn check_indexable(view: &View) -> Result<()> {
    let cause = match view.definition.automatic {
        true => "is automatic, and may go at any time",
        false if !view.is_stored() => "stores nothing to index; create a view of it, and index that",
        false => return Ok(()),
    };
    Err(Error::new(ErrorKind::BadDefinition, format!("the view `{}` {cause}", view.name())))
}

impl Mediator {
    /// Returns once the index is built and on disk. If that fails, nothing of it is left.
    pub fn create_index(&self, view: &str, path: &str, interrupt: &Interrupt) -> Result<v1::IndexInfo> {
        let catalog = self.catalog();
        let (indexed, pattern) = (catalog.entries.view(view)?, parse_path(view, path)?);
        let check = |entries: &Entries| {
            let (code, cause) = match entries.indexes_of(view).iter().find(|other| other.has_pattern(&pattern)) {
                Some(same) => (ErrorKind::NameTaken, format!("has an index on {} already", same.path)),
                None if !Arc::ptr_eq(entries.view(view)?, indexed) => {
                    (ErrorKind::UnknownName, "has been replaced meanwhile".into())
                }
                None => return check_indexable(indexed),
            };
            Err(Error::new(code, format!("the view `{view}` {cause}")))
        };
        check(&catalog.entries)?;
        self.maintainer
            .fill(indexed, &catalog, interrupt)
            .map_err(|error| error.within(format_args!("in the view `{view}`")))?;

        let index = Arc::new(Index::new(view, path.trim(), Some(self.next_id()), pattern.clone()));
        let add = || {
            maintain::build_index(&self.services, &catalog, indexed, &index, interrupt)?;
            self.services.store.flush()?;
            self.change_catalog(|entries| {
                check(entries).map(|()| entries.indexes.entry(view.into()).or_default().push(index.clone()))
            })
        };
        add().inspect_err(|_| index.discard(&self.services.store))?;
        indexed.automatic_indexes.remove(|automatic| automatic.has_pattern(&pattern));
        Ok(index.info(indexed.stored.contents().subtrees()))
    }

    /// The declared ones of each view, and then its automatic ones.
    pub fn indexes(&self, caller: &Caller) -> Vec<v1::IndexInfo> {
        let entries = &self.catalog().entries;
        let shown = entries
            .views
            .values()
            .filter(|view| caller.may_read(view.name()) && caller.sees_through(view.name(), entries));
        let of_view = |view: &Arc<View>| {
            let all = [entries.indexes_of(view.name()), &view.automatic_indexes.all()].concat();
            Vec::from_iter(all.iter().map(|index| index.info(view.stored.contents().subtrees())))
        };
        shown.flat_map(of_view).collect()
    }

    pub fn drop_index(&self, view: &str, path: &str) -> Result<()> {
        let catalog = self.catalog();
        let (automatic, pattern) = (&catalog.entries.view(view)?.automatic_indexes, parse_path(view, path)?);
        let all = [catalog.entries.indexes_of(view), &automatic.all()].concat();
        if !all.iter().any(|index| index.has_pattern(&pattern)) {
            let hint = nearest(path, all.iter().map(|index| &index.path));
            return Err(Error::new(ErrorKind::UnknownName, format!("the view `{view}` has no index on {path}{hint}")));
        }
        automatic.remove(|index| index.has_pattern(&pattern));
        self.change_catalog(|entries| {
            entries.indexes.entry(view.into()).or_default().retain(|index| !index.has_pattern(&pattern));
            Ok(())
        })
    }
}
