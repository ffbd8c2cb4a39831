//! Bringing a view up to date, as part of a query or on its own.

use std::sync::Arc;

use bytes::Bytes;
use xweir_proto::code;
use xweir_query::value::Items;
use xweir_query::{Error, Plan, Result};

use super::Run;
use super::route::Route;
use crate::view::{Contents, Kind, Share, Split, View};

impl Run<'_> {
    /// Whether the view holds what its sources have now.
    pub(super) fn is_current(&self, contents: &Contents) -> bool {
        let is_current = contents.inputs.as_ref().is_some_and(|inputs| self.are_current(inputs));
        if is_current {
            contents.verify(self.began);
        }
        is_current
    }

    /// Refreshes `view` unless it is current. It fails rather than take in more than `most_bytes` from a source.
    pub fn refresh(&self, view: &View, most_bytes: u64) -> Result<()> {
        let _alone = view.lock_for_refresh(self.interrupt)?;
        let (contents, store) = (view.contents(), &self.mediator.store);
        if self.is_current(&contents) {
            return Ok(());
        }
        let mut refilled = match &view.kind {
            Kind::Path(scan) => {
                let is_new = !self.catalog.entries.views.contains_key(view.name());
                // Sorting is left to each use, so a definition whose sort fails must be found out now.
                if is_new && view.plan.as_ref().is_ok_and(|plan| !plan.body.clauses().is_empty()) {
                    self.evaluate(view)?;
                }
                contents.refilled(scan, |request| self.read(&scan.scope, request), store, most_bytes, false)?
            }
            Kind::Computed { split: Split::ByKey { scan, .. }, .. } => {
                contents.refilled(scan, |request| self.read(&scan.scope, request), store, most_bytes, true)?
            }
            Kind::Computed { split: Split::ByDocument { scope, plan }, .. } => {
                self.recompute(&contents, scope, plan)?
            }
            Kind::Computed { .. } => {
                let (items, inputs) = self.recording(|| self.evaluate(view))?;
                Contents::of_shares(vec![Share::of_items(&items, &Default::default(), store)?], inputs)
            }
            Kind::Virtual { .. } => {
                return view
                    .plan
                    .iter()
                    .flat_map(Plan::scans)
                    .try_for_each(|scan| self.statements(scan, &Route::default()).map(drop));
            }
            Kind::Unstored(_) => return self.evaluate(view).map(drop),
        };
        refilled.refreshed = Some(self.began);
        view.publish(store, refilled)?;
        let contents = view.contents();
        for index in self.catalog.entries.indexes_of(view.name()).iter().filter(|_| view.stored_scan().is_some()) {
            // The view is good without it, and the next search tries again.
            if let Err(error) = self.update_index(view, &contents, index) {
                tracing::warn!("the index `{}` lags: {}", index.name().escape_debug(), error.message());
            }
        }
        Ok(())
    }

    /// Refreshes on behalf of a query, which goes on without the view if that fails. Says whether it succeeded.
    pub(super) fn try_refresh(&self, view: &Arc<View>) -> Result<bool> {
        let state = self.state_of_inputs(view);
        if view.has_failed_on(&state) {
            return Ok(false);
        }
        self.waited.set(true);
        let Err(error) = self.refresh(view, u64::MAX) else { return Ok(true) };
        self.interrupt.check()?;
        // Trouble with an adapter or the disk may pass; a fault in the data stays until the data changes.
        let may_pass = [code::SOURCE, code::STORE, code::CHANGED].contains(&error.code());
        if error.code() == code::STORE_FULL && view.contents().inputs.is_some() {
            // The old contents and the new may not fit together.
            view.forget(&view.contents(), &error);
        }
        view.note_failure(if may_pass { Bytes::new() } else { state }, error);
        Ok(false)
    }

    /// Changes whenever a scope that the view was last filled from does. Empty if that cannot be told.
    fn state_of_inputs(&self, view: &View) -> Bytes {
        let (contents, own) = (view.contents(), view.stored_scan().map(|scan| &scan.scope));
        let scopes = contents.inputs.iter().flat_map(|inputs| inputs.keys()).filter(|_| own.is_none()).chain(own);
        let digests = scopes.map(|scope| Ok(self.listing(scope)?.digest.clone()));
        digests.collect::<Result<Vec<_>>>().unwrap_or_default().concat().into()
    }

    /// Runs the view's definition.
    pub(super) fn evaluate(&self, view: &View) -> Result<Items> {
        let mut items = Items::default();
        let plan = view.plan.as_ref().map_err(Error::clone)?;
        xweir_query::execute(plan, self, None, &mut |item| {
            items.push(item);
            items.account()
        })?;
        Ok(items)
    }
}
