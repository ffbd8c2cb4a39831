//! Answers a join's few keys from an index of the view that holds the join's input.

use std::sync::Arc;

use xweir_query::pattern::{Condition, Pattern, Step};
use xweir_query::plan::Scan;
use xweir_query::{Fragments, Result};

use super::QueryContext;
use crate::index::ViewSearch;
use crate::matching::Answer;
use crate::planner::{LocalPart, Part};
use crate::scan::Local;
use crate::snapshot::Visits;

/// A look-up of one key costs about as much as putting so many nodes into a join's table.
const NODES_PER_KEY: u64 = 16;
const NODES_PER_MATCH: u64 = 4;
/// A table of fewer nodes takes no longer than a look-up.
const LEAST_NODES: u64 = 2048;

impl QueryContext<'_> {
    /// It uses the plan of the whole scan, so the query sees one version whichever way it reads.
    pub(super) fn look_up_keys<'a>(
        &'a self,
        scan: &Scan,
        condition: &Condition,
        keys: usize,
    ) -> Result<Option<Fragments<'a>>> {
        let is_of_files = self.source_of(scan).is_some_and(|source| !source.is_database());
        // With one visit to the source, the scan may be read only once.
        if !is_of_files
            || self.snapshot.visits == Visits::One
            || (self.planned_ahead.is_empty() && !self.choose(scan).is_contained)
        {
            return Ok(None);
        }
        let plan = self.prepare(scan)?.plan;
        let [Part::Local(whole)] = &plan.parts[..] else { return Ok(None) };
        let (view, subtrees) = (&whole.matched.view, whole.matched.contents.subtrees());
        let path =
            Pattern { steps: scan.pattern.steps.iter().map(|step| Step::new(step.axis, step.test.clone())).collect() };
        let nodes = self.searcher(view, subtrees).count(&path).ok().flatten().unwrap_or(0);
        if nodes < LEAST_NODES.max(keys as u64 * NODES_PER_KEY) {
            return Ok(None);
        }
        let (mut narrowed, mut answer) = (scan.clone(), Answer::clone(&whole.answer));
        narrowed.pattern.target_mut().require(condition.clone());
        answer.pattern.target_mut().require(condition.clone());
        // A search with no index counts towards an automatic one. Damage is left for the whole scan to report.
        let search = self.search_view(view, subtrees, &answer.pattern).ok();
        let is_narrow =
            |search: &ViewSearch| search.indexes().iter().any(|(_, candidates)| candidates * NODES_PER_MATCH <= nodes);
        let search = search.filter(is_narrow);
        let part = LocalPart { answer: Arc::new(answer), ..whole.clone() };
        Ok(search.map(|search| Box::new(Local::after_search(&narrowed, part, search, self)) as Fragments))
    }
}
