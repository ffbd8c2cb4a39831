//! What a query gets from its host by name: documents, other files and computed views.

use std::sync::Arc;

use smol_str::SmolStr;

use super::Evaluator;
use super::frame::Frame;
use super::stream::collect;
use crate::memory::Charge;
use crate::plan::{Expr, Scan, Scope};
use crate::value::Column;
use crate::{Error, Result};

/// The bytes of a file that is not read as XML.
pub(super) type Resource = Arc<(Vec<u8>, Charge)>;

impl Evaluator<'_> {
    /// The whole documents of a scope whose name was worked out while the query ran.
    pub(crate) fn documents(&self, scope: Scope) -> Result<Column> {
        if let Some(known) = self.kept.documents.borrow().get(&scope) {
            return Ok(known.clone());
        }
        let found = collect(1, |sink| self.stream_scan(&Scan::documents(scope.clone()), sink))?;
        self.kept.documents.borrow_mut().insert(scope, found.clone());
        Ok(found)
    }

    pub(crate) fn document_names(&self, scope: Scope) -> Result<Vec<Arc<str>>> {
        self.host.document_names(&scope)
    }

    /// The same throughout the query.
    pub(crate) fn resource(&self, uri: &str) -> Result<Resource> {
        if let Some(known) = self.kept.resources.borrow().get(uri) {
            return Ok(known.clone());
        }
        let bytes = self.host.resource(uri)?;
        let held = Arc::new(Charge::of(bytes.len()).map(|charge| (bytes, charge))?);
        self.kept.resources.borrow_mut().insert(uri.into(), held.clone());
        Ok(held)
    }

    /// `roll_up` if the view has its rows at hand, and otherwise `original`.
    pub(super) fn rolled_up(&self, view: &SmolStr, roll_up: &Expr, original: &Expr, frame: &Frame) -> Result<Column> {
        if !self.kept.totals.borrow().contains_key(view) {
            let Some(rows) = self.host.totals(view)? else { return self.eval(original, frame) };
            self.kept.totals.borrow_mut().insert(view.clone(), Column::constant(Arc::new(rows), 1));
        }
        self.eval(roll_up, frame)
    }

    pub(super) fn totals(&self, view: &str, rows: usize) -> Result<Column> {
        let known = self.kept.totals.borrow().get(view).map(|known| known.repeat_first(rows));
        known.ok_or_else(|| Error::new("XPDY0002", "the totals of a view have no value here"))
    }

    pub(super) fn stored(&self, view: &str, rise: u32, definition: &Expr, rows: usize) -> Result<Column> {
        let one = |_| match self.host.stored(view, rise)? {
            Some(items) => Ok(Column::constant(Arc::new(items), 1)),
            None => self.eval(definition, &Frame::new(1)),
        };
        Column::concat((0..rows).map(one).collect::<Result<Vec<_>>>()?)
    }
}
