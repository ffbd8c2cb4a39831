//! Refreshes an aggregate view: the rows of what has changed, the totals of all rows, and from those its items.

mod partials;
mod rows;

use std::sync::Arc;

use xweir_query::aggregation::{AggregateView, Aggregation};
use xweir_query::plan::Scan;
use xweir_query::value::Items;
use xweir_query::{Fragments, Host, Result, execute};

use crate::query::QueryContext;
use crate::stored::{Contents, Inputs, Share};
use rows::{RowMaker, Rows};

/// The view's next inputs and shares.
pub fn refresh(context: &QueryContext, view: &AggregateView, earlier: &Contents) -> Result<(Inputs, Vec<Share>)> {
    let aggregation = &*view.aggregation;
    let earlier_totals = earlier.totals().map(|totals| totals.values(false)).transpose()?;
    let mut maker = RowMaker::new(view, earlier_totals.map_or(0, |totals| aggregation.count(&totals).1));
    let (inputs, partials, parts) = match partials::refresh(context, earlier.shares(), &mut maker)? {
        Some((inputs, partials)) => {
            let keeps = Share::are_few(&partials);
            let parts = partials.iter().map(|share| share.values(keeps)).collect::<Result<_>>()?;
            (inputs, partials, parts)
        }
        None => {
            let (mut maker, mut rows) = (RowMaker::new(view, 0), Rows::default());
            let ((), inputs) = context.snapshot.recording(|| maker.add(context, &mut rows))?;
            (inputs, Vec::new(), vec![Arc::new(maker.finish(rows)?)])
        }
    };
    let (rows, tuples) = count(aggregation, &parts);
    if rows < tuples && aggregation.needs_each_tuple(tuples) && earlier.is_filled() {
        // The view has shrunk, and has rows that were merged while it was large.
        return refresh(context, view, &Contents::default());
    }
    let totals = Arc::new(totals_of(aggregation, &parts, tuples)?);

    let mut items = Items::default();
    execute(&view.result, &WithTotals { context, aggregation, totals: &totals }, None, &mut |item| {
        items.push(item);
        items.account()
    })?;
    let share = |items| Share::of_items(items, &Default::default(), &context.services.store);
    let mut shares = vec![share(&items)?, share(&totals)?];
    shares[1].name = Share::TOTALS.into();
    shares.extend(partials);
    Ok((inputs, shares))
}

/// How many rows the parts have, and how many tuples.
fn count(aggregation: &Aggregation, parts: &[Arc<Items>]) -> (u64, u64) {
    parts.iter().map(|part| aggregation.count(part)).fold((0, 0), |all, more| (all.0 + more.0, all.1 + more.1))
}

fn totals_of(aggregation: &Aggregation, parts: &[Arc<Items>], tuples: u64) -> Result<Items> {
    if aggregation.needs_each_tuple(tuples) && parts.iter().any(|part| aggregation.may_round(part)) {
        let mut rows = Items::default();
        parts.iter().try_for_each(|part| rows.append(Items::clone(part)))?;
        return Ok(rows);
    }
    aggregation.merge(parts.iter().map(Arc::as_ref))
}

/// A host for the view's own definition, with totals that have not been published yet.
struct WithTotals<'a> {
    context: &'a QueryContext<'a>,
    aggregation: &'a Aggregation,
    totals: &'a Arc<Items>,
}

impl Host for WithTotals<'_> {
    fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        self.context.scan(scan)
    }

    fn totals(&self, _: &str) -> Result<Option<Items>> {
        self.aggregation.arrays(self.totals).map(Some)
    }

    fn check_interrupt(&self) -> Result<()> {
        self.context.check_interrupt()
    }
}
