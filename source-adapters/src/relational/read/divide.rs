//! Divides a pattern's work between the database and the adapter.
//!
//! A condition that SQL decides exactly is dropped from the pattern, and what it tests is then not read. Any other still
//! narrows the rows as far as it can, and is tested again. Neither may touch a loop whose every instance is needed.

use std::collections::BTreeSet;
use std::sync::Arc;

use xweir_query::pattern::{Condition, Parts, Pattern, Step};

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
    pub restrictions: Vec<Restriction>,
    /// Whether a selected node lies outside all loops, and has one in it.
    pub selects_above_loops: bool,
    /// Whether the one selected node is sent as text.
    pub is_text: bool,
    /// Whether every loop gets a statement, with the keys of its rows.
    pub names_all_rows: bool,
}

/// An instance of the loop is needed only if one of the nodes is there and meets the condition.
pub struct Restriction {
    pub each: Id,
    pub nodes: Vec<Id>,
    pub condition: Condition,
    /// Whether nothing tests it again.
    pub is_final: bool,
}

/// How a document is sent, if each key range can be read on its own.
#[derive(Default)]
pub struct Split {
    /// If a selected node may have a part in every range, the names of the elements that do.
    pub spine: Option<Vec<String>>,
}

struct Conjunct<'a> {
    step: usize,
    condition: &'a Condition,
    /// `None` if the adapter must test it.
    decided: Option<Decided>,
}

/// Where SQL decides a condition.
struct Decided {
    each: Id,
    /// Whether no row can be in error.
    is_certain: bool,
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
        let ways = layout.follow(DOCUMENT, &wanted.pattern.steps);
        let targets = ways.last().filter(|targets| !targets.is_empty())?;
        let sql = Sql::new(catalog);
        let mut conjuncts = conjuncts_of(&sql, layout, &wanted.pattern.steps, &ways);
        // An error counts only if a node would otherwise be selected, so SQL must know all that decides that.
        let knows_target =
            matches!(targets[..], [only] if !layout.is_opaque(only) && is_there_exactly(&sql, layout, only));
        // What the adapter tests may need all instances of a loop, for which SQL can then decide nothing either.
        let (mut needs, holes) = loop {
            if !(trusts_errors && knows_target && conjuncts.iter().all(|conjunct| conjunct.decided.is_some())) {
                take_back(&mut conjuncts, |decided| !decided.is_certain);
            }
            let (mut needs, holes) = needs_of(layout, wanted, targets);
            for Conjunct { step, condition, .. } in conjuncts.iter().filter(|conjunct| conjunct.decided.is_none()) {
                ways[*step].iter().for_each(|&node| needs.test(node, condition));
            }
            if take_back(&mut conjuncts, |decided| needs.is_complete[decided.each]) == 0 {
                break (needs, holes);
            }
        };
        let (pattern, restrictions) = share_out(wanted.pattern, &conjuncts, &ways, &needs);
        need_checks(catalog, layout, &mut needs, trusts_errors);
        let selects_above_loops =
            targets.iter().any(|&target| layout.nodes[target].owner == DOCUMENT && needs.has_loop_below(target));
        let is_text = can_be_text(layout, wanted, targets);
        Some(Division { needs, pattern, holes, restrictions, selects_above_loops, is_text, names_all_rows: false })
    }

    /// All the rows and columns that the document is made of.
    pub fn of_all_rows(catalog: &Catalog, layout: &'a Arc<Layout>) -> Division<'a> {
        let mut needs = Needs::new(layout);
        needs.take(DOCUMENT, &Parts::Whole);
        need_checks(catalog, layout, &mut needs, false);
        needs.is_complete.fill(false);
        let (pattern, holes, restrictions) = (Pattern::document(), Vec::new(), Vec::new());
        Division {
            needs,
            pattern,
            holes,
            restrictions,
            selects_above_loops: true,
            is_text: false,
            names_all_rows: true,
        }
    }

    /// `None` unless each key range can be read on its own. Only with `may_span` may a selected node lie across them.
    pub fn split(&self, may_span: bool) -> Option<Split> {
        let (needs, layout) = (&self.needs, self.needs.layout);
        let outermost = layout.loops().map(|(id, _)| id).filter(|&id| layout.nodes[id].owner == DOCUMENT);
        let around: BTreeSet<Id> = outermost.flat_map(|each| layout.above(each)).collect();
        let spans = around.iter().any(|&id| needs.is_held[id]);
        let names = || {
            around.iter().flat_map(|&id| layout.tests(id)).filter_map(|test| test.local().map(String::from)).collect()
        };
        (!around.is_empty() && !around.iter().any(|&id| needs.is_tested[id]) && (may_span || !spans))
            .then(|| Split { spine: spans.then(names) })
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

/// The conditions of the steps, with as many decided as SQL can and a statement has room for.
fn conjuncts_of<'a>(sql: &Sql, layout: &Arc<Layout>, steps: &'a [Step], ways: &[Vec<Id>]) -> Vec<Conjunct<'a>> {
    let mut total = Truth::constant(true);
    let mut decide = |condition: &Condition, nodes: &[Id]| {
        let &[node] = nodes else { return None };
        let each = layout.nodes[node].owner;
        if layout.is_opaque(node) || each == DOCUMENT {
            return None;
        }
        let place = sql.go(&Place::document(layout.clone()), node, &mut Joined::new(false));
        let truth = sql.condition(condition, &place).and(sql.is_there(&place));
        let with_it = total.clone().and(truth.clone());
        (truth.is_exact && Sql::has_room_for(&with_it)).then(|| {
            total = with_it;
            Decided { each, is_certain: truth.is_certain() }
        })
    };
    let mut conjuncts = Vec::new();
    for (at, step) in steps.iter().enumerate() {
        for condition in step.condition.conjuncts() {
            conjuncts.push(Conjunct { step: at, condition, decided: decide(condition, &ways[at]) });
        }
    }
    conjuncts
}

/// Leaves those to the adapter after all, and says how many they were.
fn take_back(conjuncts: &mut [Conjunct], which: impl Fn(&Decided) -> bool) -> usize {
    conjuncts.iter_mut().filter_map(|conjunct| conjunct.decided.take_if(|decided| which(decided))).count()
}

/// The pattern without what SQL decides, and what the statements are to test.
fn share_out(
    pattern: &Pattern,
    conjuncts: &[Conjunct],
    ways: &[Vec<Id>],
    needs: &Needs,
) -> (Pattern, Vec<Restriction>) {
    let (mut left, mut restrictions) = (pattern.clone(), Vec::new());
    for (at, step) in left.steps.iter_mut().enumerate() {
        let of_step = |is_final: bool| {
            let found =
                conjuncts.iter().filter(|conjunct| conjunct.step == at && conjunct.decided.is_some() == is_final);
            Condition::All(found.map(|conjunct| conjunct.condition.clone()).collect())
        };
        step.condition = of_step(false);
        for (each, nodes) in loops_to_filter(needs, &ways[at]) {
            for is_final in [true, false] {
                restrictions.push(Restriction { each, nodes: nodes.clone(), condition: of_step(is_final), is_final });
            }
        }
    }
    (left, restrictions)
}

/// Whether all of the document, or of one element at its top, is wanted, and only its text.
fn can_be_text(layout: &Layout, wanted: &Wanted, targets: &[Id]) -> bool {
    let &[only] = targets else { return false };
    wanted.takes_text
        && wanted.pattern.steps.iter().all(|step| step.condition == Condition::TRUE)
        && *wanted.parts == Parts::Whole
        && wanted.rise == 0
        && wanted.holes.is_empty()
        && layout.nodes[only].parent == DOCUMENT
        && matches!(layout.nodes[only].content, Content::Document | Content::Element { .. })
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
            for (step, nodes) in hole.steps.iter().zip(&ways) {
                nodes.iter().for_each(|&node| needs.test(node, &step.condition));
            }
            tested_holes.push(hole.clone());
        }
    }
    for &target in targets {
        needs.take(target, wanted.parts);
        if let Some(top) = layout.above(target).take(wanted.rise as usize).last() {
            needs.take(top, &Parts::Whole);
        }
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
fn need_checks(catalog: &Catalog, layout: &Arc<Layout>, needs: &mut Needs, trusts_errors: bool) {
    for (id, each) in layout.loops() {
        if !needs.is_needed[id] || each.tests.is_empty() {
            continue;
        }
        let (sql, mut joined) = (Sql::new(catalog), Joined::new(false));
        let mut place = Place::document(layout.clone());
        let mut truths = Vec::new();
        for (outer, _) in layout.loops_to(id) {
            truths = sql.enter(&mut place, outer, &mut joined);
        }
        for (truth, (_, check)) in truths.into_iter().zip(&each.tests) {
            let is_decided = truth.is_exact && (trusts_errors || truth.is_certain()) && Sql::has_room_for(&truth);
            if let Some(check) = check.filter(|_| !is_decided) {
                needs.solid(check);
            }
        }
    }
}
