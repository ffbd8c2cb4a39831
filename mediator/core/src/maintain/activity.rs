//! Tells whether a database is written so steadily that a slow check would be out of date as soon as it ended.

use std::time::{Duration, Instant};

use bytes::Bytes;
use xweir_query::plan::Scope;
use xweir_query::{Plan, Result};

use crate::catalog::{Catalog, Located, View};
use crate::interrupt::Interrupt;
use crate::source::{Checked, Terms};

/// A check that takes less is simply made.
const SHORT_CHECK: Duration = Duration::from_millis(20);
/// How long the writes must have paused. Between these bounds it is as long as the check would take.
const SHORTEST_QUIET: Duration = Duration::from_millis(100);
const LONGEST_QUIET: Duration = Duration::from_secs(2);

/// How long to wait before asking again whether the view is worth a refresh. `None` if it is worth one now.
/// `last_activity` is kept from one call to the next.
pub fn pause_for(
    view: &View,
    catalog: &Catalog,
    last_activity: &mut Bytes,
    interrupt: &Interrupt,
) -> Result<Option<Duration>> {
    let scopes: Vec<&Scope> = match view.stored_scan() {
        Some(scan) => vec![&scan.scope],
        None => view.plan.iter().flat_map(Plan::scans).map(|scan| &scan.scope).collect(),
    };
    let (activity, longest_check) = activity_of(&scopes, SHORT_CHECK, catalog, interrupt)?;
    if activity.is_empty() || activity == *last_activity {
        return Ok(None);
    }
    *last_activity = activity;
    Ok(Some(longest_check.clamp(SHORTEST_QUIET, LONGEST_QUIET)))
}

/// Whether a view of the scope would need a pass over its tables for most queries.
pub fn is_too_busy(scope: &Scope, catalog: &Catalog, interrupt: &Interrupt) -> Result<bool> {
    let (before, _) = activity_of(&[scope], Duration::ZERO, catalog, interrupt)?;
    if before.is_empty() {
        return Ok(false);
    }
    std::thread::sleep(2 * SHORTEST_QUIET);
    Ok(activity_of(&[scope], Duration::ZERO, catalog, interrupt)?.0 != before)
}

/// The activities of the scopes whose checks would take longer than `patience`, and the longest of those checks.
fn activity_of(
    scopes: &[&Scope],
    patience: Duration,
    catalog: &Catalog,
    interrupt: &Interrupt,
) -> Result<(Bytes, Duration)> {
    let mut activities = Vec::new();
    let mut longest_check = Duration::ZERO;
    for scope in scopes {
        if let Located::Source(source, in_source) = catalog.entries.locate(scope)?
            && source.is_database()
            && let Checked::Deferred { expected, activity } =
                source.check(in_source, Terms::within(Some(patience)), Instant::now(), interrupt)?
        {
            activities.extend_from_slice(&activity);
            longest_check = longest_check.max(expected);
        }
    }
    Ok((activities.into(), longest_check))
}
