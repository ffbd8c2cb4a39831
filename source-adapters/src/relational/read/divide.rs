//! Divides a pattern's work between the database and the adapter.
//!
//! A condition that SQL decides exactly is dropped from the pattern, and what it tests is then not read. Any other still
//! narrows the rows as far as it can, and is tested again. Neither may touch a loop whose every instance is needed.

use std::collections::BTreeSet;
use std::sync::Arc;

use xweir_query::pattern::{Condition, Parts, Pattern};

use super::Wanted;
use crate::relational::Catalog;
use crate::relational::layout::{Content, DOCUMENT, Id, Layout};
use crate::relational::needs::Needs;
use crate::relational::sql::{Joined, Place, Sql, Truth};

pub struct Division<'a> {
    pub needs: Needs<'a>,
    /// What is left to test.
    pub pattern: Pattern,
    pub holes: Vec<Pattern>,
    pub filters: Vec<Filter>,
    pub selects_above_loops: bool,
    /// Whether the one selected node is sent as text.
    pub is_text: bool,
    /// Whether every loop gets a statement, with the keys of its rows.
    pub names_all_rows: bool,
}

/// An instance of the loop is needed only if one of the nodes is there and meets the condition.
pub struct Filter {
    pub each: Id,
    pub nodes: Vec<Id>,
    pub condition: Condition,
    /// Whether nothing tests it again.
    pub is_final: bool,
}

struct Conjunct<'a> {
    step: usize,
    condition: &'a Condition,
    /// The loop that SQL could decide it for, and whether that would be so for rows in error too.
    decided: Option<(Id, bool)>,
}

impl<'a> Division<'a> {
    /// `None` if the pattern selects nothing in any such document. With `trusts_errors`, a condition is also dropped
    /// where SQL can only tell that a row is in error.
    pub fn new(
        catalog: &Catalog,
        layout: &'a Arc<Layout>,
        wanted: &Wanted,
        trusts_errors: bool,
    ) -> Option<Division<'a>> {
        let (steps, ways) = (&wanted.pattern.steps, layout.follow(DOCUMENT, &wanted.pattern.steps));
        let targets = ways.last().filter(|targets| !targets.is_empty())?;
        let (sql, mut total, mut conjuncts) = (Sql::new(catalog), Truth::constant(true), Vec::new());
        for (step, condition) in steps
            .iter()
            .enumerate()
            .flat_map(|(at, step)| step.condition.conjuncts().iter().map(move |each| (at, each)))
        {
            let pinned = Some(ways[step][0]).filter(|&node| {
                ways[step].len() == 1 && !layout.is_opaque(node) && layout.nodes[node].owner != DOCUMENT
            });
            let decided = pinned.and_then(|node| {
                let place = sql.go(&Place::document(layout.clone()), node, &mut Joined::new(false));
                let truth = sql.condition(condition, &place).and(sql.is_there(&place));
                let with_it = total.clone().and(truth.clone());
                (truth.is_exact && Sql::has_room_for(&with_it)).then(|| {
                    total = with_it;
                    (layout.nodes[node].owner, truth.is_certain())
                })
            });
            conjuncts.push(Conjunct { step, condition, decided });
        }
        // An error counts only if a node would otherwise be selected, so SQL must know all that decides that.
        let knows_target =
            matches!(targets[..], [only] if !layout.is_opaque(only) && is_there_exactly(&sql, layout, only));
        let (mut needs, holes) = loop {
            let is_all_decided =
                trusts_errors && knows_target && conjuncts.iter().all(|conjunct| conjunct.decided.is_some());
            for conjunct in conjuncts.iter_mut().filter(|_| !is_all_decided) {
                conjunct.decided.take_if(|(_, is_certain)| !*is_certain);
            }
            let (mut needs, holes) = needs_of(layout, wanted, targets);
            for Conjunct { step, condition, .. } in conjuncts.iter().filter(|conjunct| conjunct.decided.is_none()) {
                ways[*step].iter().for_each(|&node| needs.test(node, condition));
            }
            let blocked = conjuncts
                .iter_mut()
                .filter_map(|conjunct| conjunct.decided.take_if(|(each, _)| needs.is_complete[*each]));
            if blocked.count() == 0 {
                break (needs, holes);
            }
        };
        let (mut pattern, mut filters) = (wanted.pattern.clone(), Vec::new());
        for (at, step) in pattern.steps.iter_mut().enumerate() {
            let of_step = |is_final: bool| {
                let found =
                    conjuncts.iter().filter(|conjunct| conjunct.step == at && conjunct.decided.is_some() == is_final);
                Condition::All(found.map(|conjunct| conjunct.condition.clone()).collect())
            };
            step.condition = of_step(false);
            for (each, nodes) in loops_to_filter(&needs, &ways[at]) {
                filters.extend([true, false].map(|is_final| Filter {
                    each,
                    nodes: nodes.clone(),
                    condition: of_step(is_final),
                    is_final,
                }));
            }
        }
        need_checks(&sql, layout, &mut needs, trusts_errors);
        let is_plain = steps.iter().all(|step| step.condition == Condition::TRUE)
            && *wanted.parts == Parts::Whole
            && wanted.rise == 0
            && wanted.holes.is_empty();
        let is_top = |only: Id| {
            layout.nodes[only].parent == DOCUMENT
                && matches!(layout.nodes[only].content, Content::Document | Content::Element { .. })
        };
        let is_text = wanted.takes_text && is_plain && matches!(targets[..], [only] if is_top(only));
        let holds_a_loop = |target: Id| {
            (0..layout.nodes.len())
                .any(|id| needs.is_needed[id] && layout.as_loop(id).is_some() && layout.is_within(id, target))
        };
        let selects_above_loops =
            targets.iter().any(|&target| layout.nodes[target].owner == DOCUMENT && holds_a_loop(target));
        Some(Division { needs, pattern, holes, filters, selects_above_loops, is_text, names_all_rows: false })
    }

    /// All the rows and columns that the document is made of.
    pub fn of_all_rows(catalog: &Catalog, layout: &'a Arc<Layout>) -> Division<'a> {
        let mut needs = Needs::new(layout);
        needs.take(DOCUMENT, &Parts::Whole);
        need_checks(&Sql::new(catalog), layout, &mut needs, false);
        needs.is_complete.fill(false);
        let (pattern, holes, filters) = (Pattern::document(), Vec::new(), Vec::new());
        Division { needs, pattern, holes, filters, selects_above_loops: true, is_text: false, names_all_rows: true }
    }

    /// `None` unless each key range can be read on its own. With `may_span`, a selected node may then have a part in
    /// every range, and this gives the names of the elements that do.
    pub fn spine(&self, may_span: bool) -> Option<Option<Vec<String>>> {
        let (needs, layout) = (&self.needs, self.needs.layout);
        let outermost =
            (1..layout.nodes.len()).filter(|&id| layout.as_loop(id).is_some() && layout.nodes[id].owner == DOCUMENT);
        let around: BTreeSet<Id> = outermost.flat_map(|each| layout.above(each)).collect();
        let spans = around.iter().any(|&id| needs.is_held[id]);
        let names = || {
            around.iter().flat_map(|&id| layout.tests(id)).filter_map(|test| test.local().map(String::from)).collect()
        };
        (!around.is_empty() && !around.iter().any(|&id| needs.is_tested[id]) && (may_span || !spans))
            .then(|| spans.then(names))
    }

    /// A loop that only leads to others needs none, since their statements have its keys.
    pub fn loops_with_statements(&self) -> impl Iterator<Item = Id> {
        let (needs, nodes) = (&self.needs, &self.needs.layout.nodes);
        let has_content = move |each: Id| (each..nodes.len()).any(|id| nodes[id].owner == each && needs.is_solid[id]);
        (1..nodes.len()).filter(move |&each| {
            has_content(each) || (self.names_all_rows && needs.is_needed[each] && needs.layout.as_loop(each).is_some())
        })
    }
}

fn is_there_exactly(sql: &Sql, layout: &Arc<Layout>, node: Id) -> bool {
    let mut joined = Joined::new(false);
    sql.go(&Place::document(layout.clone()), node, &mut joined);
    joined.truth.is_exact
}

/// What is to be sent, and the holes that can only be cut once their conditions have been tested.
fn needs_of<'a>(layout: &'a Layout, wanted: &Wanted, targets: &[Id]) -> (Needs<'a>, Vec<Pattern>) {
    let (mut needs, mut tested_holes) = (Needs::new(layout), Vec::new());
    for hole in wanted.holes {
        let ways = layout.follow(DOCUMENT, &hole.steps);
        let is_plain = hole.steps.iter().all(|step| step.condition == Condition::TRUE);
        if is_plain && ways.iter().flatten().all(|&node| !layout.is_opaque(node)) {
            needs.holes.extend(ways.last().into_iter().flatten());
        } else {
            hole.steps
                .iter()
                .zip(&ways)
                .for_each(|(step, nodes)| nodes.iter().for_each(|&node| needs.test(node, &step.condition)));
            tested_holes.push(hole.clone());
        }
    }
    for &target in targets {
        needs.take(target, wanted.parts);
        layout
            .above(target)
            .take(wanted.rise as usize)
            .last()
            .into_iter()
            .for_each(|top| needs.take(top, &Parts::Whole));
        // A selected node may lie deep in an opaque one, and rise no further than that.
        if wanted.rise > 0 {
            needs.take(target, &Parts::Whole);
        }
    }
    (needs, tested_holes)
}

/// The loops in which every way through the pattern meets one of these nodes of a step, and no loop before them.
fn loops_to_filter(needs: &Needs, nodes: &[Id]) -> Vec<(Id, Vec<Id>)> {
    let layout = needs.layout;
    let mut owners: Vec<Id> = nodes
        .iter()
        .map(|&node| layout.nodes[node].owner)
        .filter(|&each| each != DOCUMENT && !needs.is_complete[each])
        .collect();
    owners.sort();
    owners.dedup();
    let filter = |each: Id| {
        let inside: Vec<Id> = nodes.iter().copied().filter(|&node| layout.is_within(node, each)).collect();
        let is_own = inside.iter().all(|&node| layout.nodes[node].owner == each && !layout.is_opaque(node));
        (is_own && !nodes.iter().any(|&node| layout.is_within(each, node))).then_some((each, inside))
    };
    owners.into_iter().filter_map(filter).collect()
}

/// Marks the checks of the definition's own tests where SQL does not decide them.
fn need_checks(sql: &Sql, layout: &Arc<Layout>, needs: &mut Needs, trusts_errors: bool) {
    for (id, each) in (0..layout.nodes.len()).filter_map(|id| Some((id, layout.as_loop(id)?))) {
        if !needs.is_needed[id] || each.tests.is_empty() {
            continue;
        }
        let (sql, mut joined) = (Sql::new(sql.catalog), Joined::new(false));
        let mut place = Place::document(layout.clone());
        let truths = layout.loops_to(id).into_iter().map(|outer| sql.enter(&mut place, outer, &mut joined)).last();
        for (truth, (_, check)) in truths.into_iter().flatten().zip(&each.tests) {
            let is_decided = truth.is_exact && (trusts_errors || truth.is_certain()) && Sql::has_room_for(&truth);
            check.filter(|_| !is_decided).into_iter().for_each(|check| needs.solid(check));
        }
    }
}
