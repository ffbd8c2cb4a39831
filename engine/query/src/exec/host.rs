//! What the engine needs from whoever runs it.

use std::sync::Arc;

use xweir_xml::{Fragment, Origin};

use super::Selected;
use crate::pattern::{Condition, Parts};
use crate::plan::{Scan, Scope};
use crate::relational::Select;
use crate::value::Items;
use crate::{Error, Result};

/// Fragments in document order, whose selected nodes are the answer to a scan.
pub type Fragments<'a> = Box<dyn Iterator<Item = Result<Fragment>> + 'a>;

pub trait Host {
    fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>>;

    /// The same nodes, which spares a host the merging of its parts.
    fn scan_in_any_order<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        self.scan(scan)
    }

    /// How many nodes the scan has. A host may know without finding them.
    fn count(&self, scan: &Scan) -> Result<u64> {
        count_nodes(self, &mut self.scan(scan)?)
    }

    /// The items of a computed view, with new identities for constructed nodes. `None` if the query must work them out.
    fn stored(&self, _view: &str, _rise: u32) -> Result<Option<Items>> {
        Ok(None)
    }

    /// The rows of an aggregate view, as [`Aggregation`](crate::aggregation::Aggregation) lays them out. `None` if the
    /// query must work its groups out.
    fn totals(&self, _view: &str) -> Result<Option<Items>> {
        Ok(None)
    }

    /// At least the nodes of the scan that meet `condition`, if an index finds them sooner than the whole scan would be
    /// read. The query has by now asked for so many `keys` in all.
    fn look_up<'a>(&'a self, _scan: &Scan, _condition: &Condition, _keys: usize) -> Result<Option<Fragments<'a>>> {
        Ok(None)
    }

    /// Takes what `fn:trace` reports.
    fn trace(&self, _message: String) -> Result<()> {
        Ok(())
    }

    /// The tuples, if a database will make them. `None` if the query must.
    fn select<'a>(&'a self, _select: &Select) -> Result<Option<Selected<'a>>> {
        Ok(None)
    }

    /// Whether it pays to ask for the nodes of `scan` by so many keys in all, for which the `suppliers` must be read.
    fn takes_keys(&self, _scan: &Scan, _suppliers: &[&Scan], _keys: usize) -> bool {
        false
    }

    /// The URIs of the scope's documents, in order. A host may know without reading them.
    fn document_names(&self, scope: &Scope) -> Result<Vec<Arc<str>>> {
        scan_names(self, scope)
    }

    /// The bytes of a file that need not be XML.
    fn resource(&self, uri: &str) -> Result<Vec<u8>> {
        Err(Error::new("FOUT1170", format!("{uri} cannot be read here")))
    }

    /// Fails where a variable of the prolog must not be worked out, since it would get nodes of its own.
    fn may_define_variables(&self) -> Result<()> {
        Ok(())
    }

    /// Fails once the query should stop. It is called for each batch, so it must be cheap.
    fn check_interrupt(&self) -> Result<()>;
}

pub fn count_nodes(host: &(impl Host + ?Sized), fragments: &mut dyn Iterator<Item = Result<Fragment>>) -> Result<u64> {
    fragments.map(|fragment| host.check_interrupt().and(fragment).map(|fragment| fragment.selected.len() as u64)).sum()
}

/// The URIs of the scope's documents, as a scan of those finds them.
pub fn scan_names(host: &(impl Host + ?Sized), scope: &Scope) -> Result<Vec<Arc<str>>> {
    let name =
        |found: Fragment| if let Origin::Document(uri) = found.segment.origin() { Some(uri.clone()) } else { None };
    let scan = Scan { parts: Parts::NAME, ..Scan::documents(scope.clone()) };
    host.scan(&scan)?.filter_map(|found| found.map(name).transpose()).collect()
}
