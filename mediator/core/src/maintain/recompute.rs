//! Working a computed view out again for only the documents that have changed.

use std::sync::Arc;

use foldhash::HashMap;
use xweir_query::plan::{Scan, Scope};
use xweir_query::value::{ItemRef, Items};
use xweir_query::{Error, ErrorKind, Fragments, Host, Plan, Result};
use xweir_xml::Origin;

use crate::catalog::marker;
use crate::query::QueryContext;
use crate::source::DocumentVersion;
use crate::stored::{Contents, Inputs, Share};

/// A context in which one scope has only some of its documents.
struct Restricted<'a> {
    context: &'a QueryContext<'a>,
    scope: &'a Scope,
    /// `None` for all.
    documents: Option<Vec<&'a str>>,
}

impl Host for Restricted<'_> {
    fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        let Some(documents) = self.documents.as_ref().filter(|_| scan.scope == *self.scope) else {
            return self.context.scan(scan);
        };
        let (source, scan) = (self.scope.split().0, scan.clone());
        Ok(Box::new(documents.iter().flat_map(move |name| {
            let one = Scan { scope: Scope::new(&format!("{source}/{name}"), false), ..scan.clone() };
            self.context.scan(&one).unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
        })))
    }

    fn takes_keys(&self, scan: &Scan, suppliers: &[&Scan], keys: usize) -> bool {
        self.context.takes_keys(scan, suppliers, keys)
    }

    fn check_interrupt(&self) -> Result<()> {
        self.context.check_interrupt()
    }
}

/// The view's next inputs and shares. `plan` marks where the items of each round of its loop begin.
pub fn recompute(
    context: &QueryContext,
    earlier: &Contents,
    scope: &Scope,
    plan: &Plan,
) -> Result<(Inputs, Vec<Share>)> {
    let mut other_inputs = earlier.inputs();
    other_inputs.remove(scope);
    let mut kept: HashMap<(&str, &[u8]), &Share> = HashMap::default();
    // What else the view reads may go into any item.
    if context.snapshot.are_current(&other_inputs) {
        kept.extend(earlier.shares().iter().map(|share| ((share.name.as_str(), &*share.version), share)));
    }
    let listing = context.snapshot.listing(scope)?;
    let is_kept = |document: &DocumentVersion| kept.contains_key(&(document.name.as_str(), &*document.version));
    let changed: Vec<&str> =
        listing.iter().filter(|document| !is_kept(document)).map(|document| &*document.name).collect();
    // Each document is a request of its own, so with many it is faster to take them all.
    let documents = (changed.len() * 2 <= listing.len()).then_some(changed);
    if documents.is_none() {
        kept.clear();
    }
    let host = Restricted { context, scope, documents };
    let (mut found, mut inputs) = context.snapshot.recording(|| items_by_document(plan, &host))?;
    let source = scope.split().0;
    let is_one_changed_document = |read: &Scope| {
        !read.is_collection && read.split().0 == source && !plan.scans().iter().any(|scan| scan.scope == *read)
    };
    inputs.retain(|read, _| !is_one_changed_document(read));
    if !kept.is_empty() {
        inputs.extend(other_inputs);
    }
    inputs.insert(scope.clone(), listing.ordered_digest().clone());
    let share = |document: &Arc<DocumentVersion>| match kept.get(&(document.name.as_str(), &*document.version)) {
        Some(&share) => Ok(share.clone()),
        None => {
            let items = found.remove(format!("{source}/{}", document.name).as_str()).unwrap_or_default();
            Share::of_items(&items, document, &context.services.store)
        }
    };
    Ok((inputs, listing.iter().map(share).collect::<Result<_>>()?))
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
            _ => return Err(Error::new(ErrorKind::Internal, "an item of a view comes from no document")),
        }
        Ok(())
    })?;
    Ok(found.into_iter().collect())
}
