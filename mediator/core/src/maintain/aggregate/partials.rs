//! The partial results of an aggregate view: a share of rows for each range, or for each document that has no ranges.
//!
//! The source is told what the view holds, as for a path view, and so sends only the ranges that are new.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use xweir_proto::listing::Listing;
use xweir_query::plan::Scan;

use xweir_query::{Fragments, Host, Result};
use xweir_xml::Fragment;

use super::rows::{RowMaker, Rows};
use crate::catalog::Located;
use crate::query::QueryContext;
use crate::scan::{Surroundings, whole_request};
use crate::source::{DocumentVersion, Exception, ReadRequest, Received};
use crate::stored::{Inputs, Share};

/// The shares of each document, by its name. Each document has at least one.
type ByDocument = BTreeMap<String, Vec<Share>>;

/// The view's next inputs and partial results. `None` if the scan cannot be read in parts.
pub fn refresh(
    context: &QueryContext,
    earlier: &[Share],
    maker: &mut RowMaker,
) -> Result<Option<(Inputs, Vec<Share>)>> {
    let scan = &maker.view.scan;
    let Located::Source(source, _) = context.catalog.entries.locate(&scan.scope)? else { return Ok(None) };
    let mut held = ByDocument::new();
    for (name, share) in earlier.iter().filter_map(|share| Some((share.name.strip_prefix(Share::PARTIAL)?, share))) {
        held.entry(name.into()).or_default().push(share.clone());
    }
    let (mut next, mut only) = (ByDocument::new(), None);
    if source.reads_files_by_name() && !held.is_empty() {
        let changed = only.insert(Vec::new());
        for listed in context.snapshot.listing(&scan.scope)?.iter() {
            match held.get(&listed.name).is_some_and(|shares| shares[0].version == listed.version) {
                true => next.extend(held.remove_entry(&listed.name)),
                false => changed.push(listed.name.clone()),
            }
        }
    }
    if only.as_ref().is_none_or(|changed| !changed.is_empty()) {
        let exceptions = vec![Exception { documents: held.iter().map(as_listed).collect(), residual: None }];
        let request =
            ReadRequest { only, exceptions, with_versions: true, keeps_nodes_whole: true, ..whole_request(scan) };
        let Some(sent) = read(context, request, held, maker)? else { return Ok(None) };
        next.extend(sent);
    }
    let listing = Listing::of_sorted(next.iter().map(as_listed).map(Arc::new));
    let inputs = [(scan.scope.clone(), listing.ordered_digest().clone())].into();
    Ok(Some((inputs, next.into_values().flatten().collect())))
}

fn as_listed((name, shares): (&String, &Vec<Share>)) -> DocumentVersion {
    let ranges = shares.iter().filter_map(|share| share.range).collect();
    DocumentVersion { name: name.clone(), version: shares[0].version.clone(), ranges }
}

fn read(
    context: &QueryContext,
    request: ReadRequest,
    mut held: ByDocument,
    maker: &mut RowMaker,
) -> Result<Option<ByDocument>> {
    let mut incoming = context.read(&maker.view.scan.scope, request)?;
    let (mut sent, mut next_piece) = (ByDocument::new(), incoming.receive()?);
    while let Some(document) = next_piece.as_ref().map(|first| first.document.clone()) {
        let mut rows_by_range = HashMap::<Option<u64>, Rows>::default();
        while let Some(Received { fragment, range, spine, .. }) =
            next_piece.take_if(|it| it.document.name == document.name)
        {
            let lies_in_no_range = fragment.is_some() && range.is_none() && !document.ranges.is_empty();
            if spine.is_some() || lies_in_no_range {
                return Ok(None);
            }
            if let Some(fragment) = fragment {
                maker.add(
                    &OneFragment { context, fragment },
                    rows_by_range.entry(range.filter(|_| !document.ranges.is_empty())).or_default(),
                )?;
            }
            next_piece = incoming.receive()?;
        }
        let shares = match held.remove(&document.name).unwrap_or_default() {
            same if same.first().is_some_and(|share| share.version == document.version) => same,
            earlier => shares_of(context, &document, earlier, rows_by_range, maker)?,
        };
        sent.insert(document.name, shares);
    }
    Ok(Some(sent))
}

/// A range that has not been sent keeps its earlier share, or else has no tuples.
fn shares_of(
    context: &QueryContext,
    document: &DocumentVersion,
    earlier: Vec<Share>,
    mut rows_by_range: HashMap<Option<u64>, Rows>,
    maker: &RowMaker,
) -> Result<Vec<Share>> {
    let mut kept: HashMap<u64, Share> = earlier.into_iter().filter_map(|share| Some((share.range?, share))).collect();
    let share_of = |range: Option<u64>| {
        let mut share = match (rows_by_range.remove(&range), range.and_then(|id| kept.remove(&id))) {
            (None, Some(kept)) => kept,
            (rows, _) => Share::of_items(&maker.finish(rows.unwrap_or_default())?, document, &context.services.store)?,
        };
        (share.name, share.version, share.range) =
            (format!("{}{}", Share::PARTIAL, document.name), document.version.clone(), range);
        Ok(share)
    };
    let whole = document.ranges.is_empty().then_some(None);
    document.ranges.iter().copied().map(Some).chain(whole).map(share_of).collect()
}

/// A host whose one scan has only the nodes of this fragment.
struct OneFragment<'a> {
    context: &'a QueryContext<'a>,
    fragment: Fragment,
}

impl Host for OneFragment<'_> {
    fn scan<'a>(&'a self, _: &Scan) -> Result<Fragments<'a>> {
        Ok(Box::new(std::iter::once(Ok(self.fragment.clone()))))
    }

    fn check_interrupt(&self) -> Result<()> {
        self.context.check_interrupt()
    }
}
