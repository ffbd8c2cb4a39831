//! Brings one view up to date, and publishes its next version.

use std::sync::Arc;
use std::time::Instant;

use xweir_query::plan::Scan;
use xweir_query::{ErrorKind, Plan, Result};

use super::aggregate;
use super::recompute::recompute;
use super::subtrees::Refill;
use crate::catalog::{Catalog, Located, Split, View, ViewKind};
use crate::index::Index;
use crate::interrupt::Interrupt;
use crate::planner::Part;
use crate::query::{QueryContext, RETRIES};
use crate::services::Services;
use crate::snapshot::Visits;
use crate::source::Traffic;
use crate::stored::{Contents, Held, Inputs, Layer, Outline, Share, Subtrees};

/// Makes the view current as of some moment after `since`. It fails rather than take in more than `most_bytes` from a
/// source.
pub fn refresh(
    services: &Services,
    catalog: &Catalog,
    view: &View,
    mut since: Instant,
    most_bytes: u64,
    traffic: &Arc<Traffic>,
    interrupt: &Interrupt,
) -> Result<()> {
    let _alone = view.stored.lock_for_writing(interrupt)?;
    services.store.heal()?;
    let mut retries = 0..RETRIES;
    loop {
        let context =
            QueryContext::for_refresh(services, catalog, visits_for(view, catalog), since, traffic.clone(), interrupt);
        match services.metered(|| attempt(&context, view, most_bytes)) {
            Err(error) if error.kind() == ErrorKind::Changed && retries.next().is_some() => since = Instant::now(),
            outcome => {
                context.record.count_hits();
                return outcome;
            }
        }
    }
}

/// A database is checked and read in one snapshot, which spares it a second pass. Files need no such thing.
fn visits_for(view: &View, catalog: &Catalog) -> Visits {
    match (&view.kind, &view.plan) {
        (ViewKind::Path(scan), Ok(plan)) if plan.body.clauses().is_empty() => match catalog.entries.locate(&scan.scope)
        {
            Ok(Located::Source(source, _)) if !source.is_database() => Visits::One,
            _ => Visits::Several,
        },
        _ => Visits::Several,
    }
}

fn attempt(context: &QueryContext, view: &View, most_bytes: u64) -> Result<()> {
    let earlier = view.stored.contents();
    let refill = |scan: &Scan, counts_children| {
        Refill { context, scan, earlier: &earlier, most_bytes, counts_children, coverage: Default::default() }.run()
    };
    let next = match &view.kind {
        ViewKind::Path(scan) => {
            let is_new = !context.catalog.entries.views.contains_key(view.name());
            // Sorting is left to each use, so a definition whose sort fails must be found out now.
            if is_new && view.plan.as_ref().is_ok_and(|plan| !plan.body.clauses().is_empty()) {
                context.evaluate(view)?;
            }
            refill(scan, false)?
        }
        ViewKind::Computed { split: Split::ByKey { scan, .. }, .. } => refill(scan, true)?,
        ViewKind::Computed { .. } if context.is_current(&earlier) => None,
        ViewKind::Computed { split: Split::ByDocument { scope, plan }, .. } => {
            let (inputs, shares) = recompute(context, &earlier, scope, plan)?;
            Some(of_shares(inputs, shares, context))
        }
        ViewKind::Computed { split: Split::Aggregate(aggregate), .. } => {
            let (inputs, shares) = match aggregate::refresh(context, aggregate, &earlier) {
                // An aggregate may fail for a group that the definition leaves out. The view then keeps only its items.
                Err(error) if error.kind() == ErrorKind::Query => whole(context, view)?,
                outcome => outcome?,
            };
            Some(of_shares(inputs, shares, context))
        }
        ViewKind::Computed { split: Split::Whole, .. } => {
            let (inputs, shares) = whole(context, view)?;
            Some(of_shares(inputs, shares, context))
        }
        // These store nothing, so all that can be done is to find out whether they work.
        ViewKind::Virtual { .. } => {
            let mut scans = view.plan.iter().flat_map(Plan::scans);
            return scans.try_for_each(|scan| context.statements(scan, &Part::Source(None)).map(drop));
        }
        ViewKind::Unstored(_) => return context.evaluate(view).map(drop),
    };
    let Some(next) = next else { return Ok(()) };
    // The view is good without them, and the next search tries again.
    if let Err(error) = prepare_searches(context, view, earlier.subtrees(), next.subtrees()) {
        context.interrupt.check()?;
        tracing::warn!("the indexes of the view `{}` lag: {}", view.name(), error.message().escape_debug());
    }
    view.stored.publish(next);
    Ok(())
}

fn whole(context: &QueryContext, view: &View) -> Result<(Inputs, Vec<Share>)> {
    let (items, inputs) = context.snapshot.recording(|| context.evaluate(view))?;
    Ok((inputs, vec![Share::of_items(&items, &Default::default(), &context.services.store)?]))
}

fn of_shares(inputs: Inputs, shares: Vec<Share>, context: &QueryContext) -> Contents {
    let items = shares.iter().filter(|share| share.is_of_result()).map(|share| share.items).sum();
    Contents::new(Held::Items(inputs, shares), items, context.began, context.snapshot.query.warnings.all())
}

/// Outlines and indexes the layers of `next`, if queries are going to need that.
fn prepare_searches(context: &QueryContext, view: &View, earlier: &Subtrees, next: &Subtrees) -> Result<()> {
    let searcher = context.searcher(view, next);
    let was_searched = earlier.layers().any(|layer| layer.known_outline().is_some());
    if searcher.declared.is_empty() && !was_searched {
        return Ok(());
    }
    let has = |subtrees: &Subtrees, layer: &Arc<Layer>| subtrees.layers().any(|own| Arc::ptr_eq(own, layer));
    let taken_in = earlier.layers().filter(|layer| !has(next, layer));
    let taken_in: Vec<Arc<Outline>> = taken_in.filter_map(|layer| layer.known_outline().cloned()).collect();
    let indexes = [searcher.declared, &searcher.automatic.all()].concat();
    for layer in next.layers() {
        let predecessors = if has(earlier, layer) { &[] } else { &taken_in[..] };
        layer.outline(predecessors, context.interrupt)?;
        indexes.iter().try_for_each(|index| index.update(layer, predecessors, searcher.store, context.interrupt))?;
    }
    Ok(())
}

/// Brings `index` up to what is stored of the view, and saves it.
pub fn build_index(
    services: &Services,
    catalog: &Catalog,
    view: &Arc<View>,
    index: &Index,
    interrupt: &Interrupt,
) -> Result<()> {
    let update = |subtrees: &Subtrees| {
        subtrees.layers().try_for_each(|layer| index.update(layer, &[], &services.store, interrupt))?;
        index.save(&services.store)
    };
    if view.stored_scan().is_some() {
        return services.metered(|| update(view.stored.contents().subtrees()));
    }
    let context =
        QueryContext::for_refresh(services, catalog, Visits::Several, Instant::now(), Arc::default(), interrupt);
    services.metered(|| {
        view.stored.searchable_document(&context.document_of(view)?).map_or(Ok(()), |document| update(&document))
    })
}
