//! The one way from a caller's plan to data. It checks grants, and keeps errors from telling more than results could.
//!
//! A view's definition runs on the [`QueryContext`] itself, so a grant on a view needs none on its sources.

use std::sync::Arc;

use xweir_query::pattern::Condition;
use xweir_query::plan::{Scan, Scope};
use xweir_query::relational::Select;
use xweir_query::value::Items;
use xweir_query::{Error, ErrorKind, Fragments, Host, Plan, Result, Selected};

use super::QueryContext;

#[derive(Clone, Copy)]
pub struct Guard<'a>(&'a QueryContext<'a>);

impl<'a> Guard<'a> {
    pub(super) fn new(context: &'a QueryContext<'a>, plan: &Plan) -> Result<Guard<'a>> {
        if !context.caller.is_administrator() {
            plan.scans().into_iter().try_for_each(|scan| Guard(context).check(scan).map(drop))?;
        }
        Ok(Guard(context))
    }

    /// The view, if the scan is of one that the caller may not look behind.
    fn check(self, scan: &Scan) -> Result<Option<&str>> {
        let (Guard(context), name) = (self, scan.scope.split().0);
        context.caller.check_read(name)?;
        let hidden = Some(name).filter(|name| !context.caller.sees_through(name, &context.catalog.entries));
        context.record.is_veiled.update(|is_veiled| is_veiled || hidden.is_some());
        Ok(hidden)
    }

    fn shown(self, hidden: Option<&str>, error: Error) -> Error {
        match hidden {
            // It would name views, and what they lack.
            _ if error.kind() == ErrorKind::NotCached && !self.0.caller.is_administrator() => {
                Error::new(ErrorKind::NotCached, "no view covers the query, and cache `only` forbids asking a source")
            }
            Some(view) => self.0.caller.veiled(error, view),
            None => self.0.caller.without_source_cause(error),
        }
    }

    /// The outcome of work on the scan, as the caller may see it.
    pub fn veil<T>(self, scan: &Scan, outcome: Result<T>) -> Result<T> {
        self.check(scan).and_then(|hidden| outcome.map_err(|error| self.shown(hidden, error)))
    }

    /// Reads a view that stands for a part of the caller's own plan, whose names have been checked unless it works them out.
    fn in_place_of_own_plan(self, view: &str, read: impl FnOnce() -> Result<Option<Items>>) -> Result<Option<Items>> {
        let caller = &self.0.caller;
        if !caller.sees_through(view, &self.0.catalog.entries) {
            return Ok(None);
        }
        read().map_err(|error| {
            if caller.may_read(view) || error.kind() == ErrorKind::NotCached {
                return self.shown(None, error);
            }
            let hidden =
                || Error::new(error.code(), "a stored part of the answer cannot be read; ask again with cache `off`");
            self.0.interrupt.check().err().unwrap_or_else(hidden)
        })
    }

    fn veil_each<T: 'a>(
        self,
        hidden: Option<&str>,
        items: Box<dyn Iterator<Item = Result<T>> + 'a>,
    ) -> Box<dyn Iterator<Item = Result<T>> + 'a> {
        if self.0.caller.is_administrator() {
            return items;
        }
        let hidden = hidden.map(String::from);
        Box::new(items.map(move |item| item.map_err(|error| self.shown(hidden.as_deref(), error))))
    }
}

impl Host for Guard<'_> {
    fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        let (guard, hidden): (Guard<'a>, _) = (*self, self.check(scan)?);
        Ok(guard.veil_each(hidden, self.veil(scan, self.0.scan(scan))?))
    }

    fn scan_in_any_order<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        let (guard, hidden): (Guard<'a>, _) = (*self, self.check(scan)?);
        Ok(guard.veil_each(hidden, self.veil(scan, self.0.scan_in_any_order(scan))?))
    }

    fn count(&self, scan: &Scan) -> Result<u64> {
        self.check(scan).and_then(|_| self.veil(scan, self.0.count(scan)))
    }

    fn stored(&self, view: &str, rise: u32) -> Result<Option<Items>> {
        self.in_place_of_own_plan(view, || self.0.stored(view, rise))
    }

    fn totals(&self, view: &str) -> Result<Option<Items>> {
        self.in_place_of_own_plan(view, || self.0.totals(view))
    }

    fn look_up<'a>(&'a self, scan: &Scan, condition: &Condition, keys: usize) -> Result<Option<Fragments<'a>>> {
        let (guard, hidden): (Guard<'a>, _) = (*self, self.check(scan)?);
        Ok(self.veil(scan, self.0.look_up(scan, condition, keys))?.map(|found| guard.veil_each(hidden, found)))
    }

    /// Only the caller's own plan reports. A view's definition could tell what the view leaves out.
    fn trace(&self, message: String) -> Result<()> {
        self.0.record.note_trace(message);
        Ok(())
    }

    fn select<'a>(&'a self, select: &Select) -> Result<Option<Selected<'a>>> {
        let (guard, scans): (Guard<'a>, _) =
            (*self, if self.0.caller.is_administrator() { Vec::new() } else { select.scans() });
        let hidden = scans.iter().try_fold(None, |hidden, scan| self.check(scan).map(|own| own.or(hidden)))?;
        let selected = self.0.select(select).map_err(|error| self.shown(hidden, error))?;
        Ok(selected.map(|selected| Selected { batches: guard.veil_each(hidden, selected.batches), ..selected }))
    }

    fn document_names(&self, scope: &Scope) -> Result<Vec<Arc<str>>> {
        let documents = Scan::documents(scope.clone());
        self.check(&documents).and_then(|_| self.veil(&documents, self.0.document_names(scope)))
    }

    fn resource(&self, uri: &str) -> Result<Vec<u8>> {
        let file = Scan::documents(Scope::new(uri, false));
        self.check(&file).and_then(|_| self.veil(&file, self.0.resource(uri)))
    }

    fn takes_keys(&self, scan: &Scan, suppliers: &[&Scan], keys: usize) -> bool {
        self.0.takes_keys(scan, suppliers, keys)
    }

    fn check_interrupt(&self) -> Result<()> {
        self.0.check_interrupt()
    }
}
