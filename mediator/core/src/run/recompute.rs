//! Working a computed view out again for only the documents that have changed.

use std::sync::Arc;

use foldhash::HashMap;
use xweir_proto::{code, v1};
use xweir_query::plan::{Scan, Scope};
use xweir_query::value::{ItemRef, Items};
use xweir_query::{Error, Fragments, Host, Plan, Result};
use xweir_xml::Origin;

use super::Run;
use crate::view::{Contents, Share, marker};

/// A run in which one scope has only some of its documents.
struct Restricted<'a> {
    run: &'a Run<'a>,
    scope: &'a Scope,
    /// `None` for all.
    documents: Option<Vec<&'a str>>,
}

impl Host for Restricted<'_> {
    fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        let Some(documents) = self.documents.as_ref().filter(|_| scan.scope == *self.scope) else {
            return self.run.scan(scan);
        };
        let (source, scan) = (self.scope.split().0, scan.clone());
        Ok(Box::new(documents.iter().flat_map(move |name| {
            let one = Scan { scope: Scope::new(&format!("{source}/{name}"), false), ..scan.clone() };
            self.run.scan(&one).unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
        })))
    }

    fn takes_keys(&self, scan: &Scan, suppliers: &[&Scan], keys: usize) -> bool {
        self.run.takes_keys(scan, suppliers, keys)
    }

    fn check_interrupt(&self) -> Result<()> {
        self.run.check_interrupt()
    }
}

impl Run<'_> {
    /// `plan` marks where the items of each round begin.
    pub(super) fn recompute(&self, earlier: &Contents, scope: &Scope, plan: &Plan) -> Result<Contents> {
        let mut others = earlier.inputs.clone().unwrap_or_default();
        others.remove(scope);
        // What else the view reads may go into any item.
        let shares = earlier.shares().filter(|_| self.are_current(&others));
        let mut kept: HashMap<(String, bytes::Bytes), Share> =
            shares.map(|share| ((share.sequence.name.clone(), share.sequence.version.clone()), share)).collect();
        let (listing, key) =
            (self.listing(scope)?, |document: &v1::DocumentVersion| (document.name.clone(), document.version.clone()));
        let changed: Vec<&str> = listing
            .documents
            .iter()
            .filter(|document| !kept.contains_key(&key(document)))
            .map(|document| &*document.name)
            .collect();
        // Each document is a request of its own, so with many it is faster to take them all.
        let host = Restricted {
            run: self,
            scope,
            documents: Some(changed).filter(|changed| changed.len() * 2 <= listing.documents.len()),
        };
        if host.documents.is_none() {
            kept.clear();
        }
        let (mut found, mut inputs) = self.recording(|| items_by_document(plan, &host))?;
        let is_own = |read: &Scope| {
            !read.is_collection
                && read.split().0 == scope.split().0
                && !plan.scans().iter().any(|scan| scan.scope == *read)
        };
        inputs.retain(|read, _| !is_own(read));
        inputs.extend(others.into_iter().filter(|_| !kept.is_empty()).chain([(scope.clone(), listing.digest.clone())]));
        let share = |document: &v1::DocumentVersion| match kept.remove(&key(document)) {
            Some(share) => Ok(share),
            None => {
                let items = found.remove(format!("{}/{}", scope.split().0, document.name).as_str()).unwrap_or_default();
                Share::of_items(&items, document, &self.mediator.store)
            }
        };
        Ok(Contents::of_shares(listing.documents.iter().map(share).collect::<Result<_>>()?, inputs))
    }
}

fn items_by_document(plan: &Plan, host: &dyn Host) -> Result<HashMap<Arc<str>, Items>> {
    let (mut found, mut follows_marker, marker) = (Vec::<(Arc<str>, Items)>::new(), false, marker());
    xweir_query::execute(plan, host, None, &mut |item| {
        match (item, std::mem::replace(&mut follows_marker, item.atomic() == Some(&marker)), found.last_mut()) {
            _ if follows_marker => {}
            (ItemRef::Node(node), true, last) => match node.segment.origin() {
                Origin::Document(uri) if last.is_none_or(|last| last.0 != *uri) => {
                    found.push((uri.clone(), Items::default()))
                }
                _ => {}
            },
            (_, false, Some((_, items))) => {
                items.push(item);
                items.account()?;
            }
            _ => return Err(Error::new(code::INTERNAL, "an item of a view comes from no document")),
        }
        Ok(())
    })?;
    Ok(found.into_iter().collect())
}
