//! Divides a scan between its views and its source, by the versions that the source has now.
//!
//! A view counts for a document, or for some of its key ranges, only at the listed version. It does not matter whether
//! the view is the older or the newer of the two. Where one view contains the scan, the work is in proportion to the
//! documents that differ. Otherwise the documents are grouped by the views that count for them, and each group gets a
//! remainder of its own.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashSet;
use xweir_proto::listing::{Listed, Listing};
use xweir_query::plan::Scan;

use super::{Behind, DividedPart, Group, Lack, LocalPart, Part, ScanPlan, ViewMatch};
use crate::matching::{self, Prover};
use crate::source::{DocumentVersion, Inventory};
use crate::stored::{Document, looks_at_top};

const _: () = assert!(matching::MOST_CANDIDATES <= u32::BITS as usize);

/// How a view's contents differ from a listing.
#[derive(Default)]
struct Lag {
    /// The listed documents that the view lacks at that version, in order.
    lacking: Vec<String>,
    /// Those of them of which it has some key ranges.
    partly_held: HashSet<String>,
    /// The view's documents that are not listed at its version, in order.
    outdated: Vec<String>,
    /// How many of the lacking documents belong in the view.
    missing: usize,
    /// Those same documents, with each counting for the share of it that is missing.
    missing_share: f64,
    /// How many of the view's documents are listed at its version.
    current: usize,
}

impl Lag {
    fn of(matched: &ViewMatch, scan: &Scan, listing: &Listing<DocumentVersion>) -> Lag {
        let all = &matched.contents.subtrees().documents;
        let in_scope: Listing<Document>;
        let held = if matched.stored.scope == scan.scope {
            all
        } else {
            in_scope = listing.names().map(|names| all.within(names)).unwrap_or_default();
            &in_scope
        };
        let folder = matched.stored.scope.split().1;
        let mut lag = Lag::default();
        for difference in held.differences(listing) {
            if difference.old.is_some() {
                lag.outdated.push(difference.name.into());
            }
            let Some(listed) = difference.new else { continue };
            lag.lacking.push(listed.name.clone());
            let common_ranges = difference.old.map_or(0, |own| own.common_ranges(&listed.ranges).len());
            if common_ranges > 0 {
                lag.partly_held.insert(listed.name.clone());
            }
            if matching::belongs_to(folder, &listed.name) {
                lag.missing += 1;
                lag.missing_share += 1.0 - common_ranges as f64 / listed.ranges.len().max(1) as f64;
            }
        }
        lag.current = held.len() - lag.outdated.len();
        lag
    }

    fn holds_some_of(&self, name: &str) -> bool {
        self.lacking.binary_search_by(|lacking| lacking.as_str().cmp(name)).is_err() || self.partly_held.contains(name)
    }

    fn as_behind(&self, matched: &ViewMatch, scan: &Scan, listing: &Listing<DocumentVersion>) -> Option<Behind> {
        // Under another scope, a document that is not listed may only lie outside it.
        let has_lost_documents = matched.stored.scope == scan.scope && !self.outdated.is_empty();
        if self.missing == 0 && !has_lost_documents && matched.contents.is_filled() {
            return None;
        }
        let subtrees = matched.contents.subtrees();
        let bytes_per_document = subtrees.stored_bytes / subtrees.documents.len().max(1) as u64;
        let bytes = (self.missing_share * bytes_per_document as f64) as u64;
        let lacks = if self.missing > 0 { Lack::Data { bytes } } else { Lack::Nothing };
        Some(Behind { view: matched.view.clone(), lacks, seen: listing.summed_digest() })
    }
}

/// The plan that lays the changed rows of the scan's one table over a view. `None` if that would not answer the scan.
pub fn overlaid(scan: &Scan, matched: &ViewMatch, inventory: &Inventory) -> Option<ScanPlan> {
    let table = inventory.iter().next().filter(|_| inventory.len() == 1 && matched.contains(scan))?;
    let held = matched.contents.subtrees().documents.get(&table.name)?;
    if held.version == table.version || held.ranges.is_empty() {
        return None;
    }
    // The scan must find and test its nodes in each row on its own.
    let overlay =
        inventory.overlay_since(&table.name, &held.version).filter(|it| !looks_at_top(scan, &[it.root_name()]))?;
    let behind = Behind {
        view: matched.view.clone(),
        lacks: Lack::OverlaidRows(overlay.row_count()),
        seen: inventory.summed_digest(),
    };
    let local = LocalPart { overlay: Some(overlay), ..LocalPart::of(scan, matched, inventory)? };
    Some(ScanPlan { behind: vec![behind], ..ScanPlan::of_parts(vec![Part::Local(local)]) })
}

/// With `reads_by_name`, the source can be asked for some of the scope's documents alone.
pub fn divide(
    scan: &Scan,
    matches: Vec<ViewMatch>,
    listing: &Listing<DocumentVersion>,
    reads_by_name: bool,
) -> ScanPlan {
    let lags: Vec<Lag> = matches.iter().map(|matched| Lag::of(matched, scan, listing)).collect();
    let behind = matches.iter().zip(&lags).filter_map(|(matched, lag)| lag.as_behind(matched, scan, listing)).collect();
    let alone = match (&matches[..], &lags[..]) {
        ([only], [lag]) if lag.current > 0 && (lag.lacking.is_empty() || reads_by_name) => {
            alone(scan, only, lag, listing)
        }
        _ => None,
    };
    let parts = alone.unwrap_or_else(|| vec![Part::Divided(into_groups(scan, matches, &lags, listing))]);
    ScanPlan { behind, ..ScanPlan::of_parts(parts) }
}

/// The view for the documents that it has, and the source for the others.
fn alone(scan: &Scan, matched: &ViewMatch, lag: &Lag, listing: &Listing<DocumentVersion>) -> Option<Vec<Part>> {
    let mut local = LocalPart::of(scan, matched, listing)?;
    local.skipped = lag.outdated.clone();
    local.documents = lag.current;
    let mut parts = vec![Part::Local(local)];
    if !lag.lacking.is_empty() {
        parts.push(Part::Source(Some(lag.lacking.clone())));
    }
    Some(parts)
}

impl LocalPart {
    /// `None` unless the view answers alone. `documents` are those of the scan's scope.
    fn of<D: Listed>(scan: &Scan, matched: &ViewMatch, documents: &Listing<D>) -> Option<LocalPart> {
        if !matched.leaves_no_remainder() {
            return None;
        }
        let mut names = None;
        if matched.stored.scope != scan.scope {
            let (first, last) = documents.names()?.into_inner();
            names = Some(first.into()..=last.into());
        }
        let answer = matched.answer.clone()?;
        Some(LocalPart {
            matched: matched.clone(),
            answer,
            names,
            skipped: Vec::new(),
            documents: documents.len(),
            overlay: None,
        })
    }
}

/// The view's documents in the scan's scope. `None` if only the source could tell which those are.
fn documents_for<'a>(scan: &Scan, matched: &'a ViewMatch) -> Option<Cow<'a, Listing<Document>>> {
    let subtrees = matched.contents.subtrees();
    if !matched.contents.is_filled() || !matching::contains(&matched.stored.scope.uri, &scan.scope.uri) {
        return None;
    } else if matched.stored.scope == scan.scope {
        return Some(Cow::Borrowed(&subtrees.documents));
    }
    // An empty folder looks like one that is not there.
    Some(subtrees.documents_in(&scan.scope)).filter(|documents| !documents.is_empty()).map(Cow::Owned)
}

/// The plan that takes one view for current, and has only a local part. `None` if that would not answer the scan.
pub fn local(scan: &Scan, matched: &ViewMatch) -> Option<ScanPlan> {
    let local = LocalPart::of(scan, matched, &*documents_for(scan, matched)?)?;
    Some(ScanPlan::of_parts(vec![Part::Local(local)]))
}

/// The plan that takes the views for current. `None` if they would not answer alone.
pub fn unchecked(scan: &Scan, matches: &[ViewMatch]) -> Option<ScanPlan> {
    if let [only] = matches
        && let Some(plan) = local(scan, only)
    {
        return Some(plan);
    }
    let first = matches.first()?;
    let listing = match documents_for(scan, first)? {
        Cow::Owned(documents) => Arc::new(Listing::of_sorted(documents.iter().map(|held| Arc::new(held.as_listed())))),
        Cow::Borrowed(_) => first.contents.subtrees().versions().clone(),
    };
    let plan = divide(scan, matches.to_vec(), &listing, false);
    (!plan.needs_source()).then(|| ScanPlan::of_parts(plan.parts))
}

fn into_groups(scan: &Scan, matches: Vec<ViewMatch>, lags: &[Lag], listing: &Listing<DocumentVersion>) -> DividedPart {
    let prover = &mut Prover::default();
    let mut groups = Vec::new();
    // For each group, a bit for each view that counts for it.
    let mut holders_of_groups: Vec<u32> = Vec::new();
    let grouped = |document: &Arc<DocumentVersion>| {
        let holders =
            lags.iter().enumerate().map(|(bit, lag)| u32::from(lag.holds_some_of(&document.name)) << bit).sum();
        let group = holders_of_groups.iter().position(|known| *known == holders).unwrap_or_else(|| {
            holders_of_groups.push(holders);
            groups.push(group(scan, &matches, holders, prover));
            groups.len() - 1
        });
        (document.clone(), group)
    };
    let documents = listing.iter().map(grouped).collect();
    let lacks_ranges = lags.iter().any(|lag| !lag.partly_held.is_empty());
    DividedPart { matches, groups, documents, lacks_ranges }
}

fn group(scan: &Scan, matches: &[ViewMatch], holders: u32, prover: &mut Prover) -> Group {
    let holding = || (0..matches.len()).filter(move |number| holders >> number & 1 == 1);
    let answers =
        |chosen: &[usize]| chosen.iter().filter_map(|&number| matches[number].answer.as_deref()).collect::<Vec<_>>();
    let mut answering: Vec<usize> = holding().filter(|&number| matches[number].answer.is_some()).collect();
    if !matching::covers(&scan.pattern, &answers(&answering), prover) {
        let remainder = Some(matching::remainder(&scan.pattern, &answers(&answering)));
        return Group { answering, filling: holding().filter(|&number| matches[number].fills).collect(), remainder };
    }
    for spare in (0..answering.len()).rev() {
        let others = [&answering[..spare], &answering[spare + 1..]].concat();
        if matching::covers(&scan.pattern, &answers(&others), prover) {
            answering = others;
        }
    }
    Group { answering, filling: Vec::new(), remainder: None }
}
