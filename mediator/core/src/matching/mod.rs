//! Which views can answer a scan, and what they leave for the source.
//!
//! After Kim, Moon, Kang and Seo, "XQL query processing using XML materialized views" (2001), corrected for elements
//! that repeat or are missing. A path view can help a scan in two ways:
//!
//! - It **answers** for the nodes that lie in its subtrees. The scan's own pattern runs on the view, so every
//!   condition is tested again, except those on ancestors, which the view must guarantee.
//! - It **fills** subtrees that lie below the selected nodes, which the source then leaves out.
//!
//! The remainder is the scan's pattern with "not selected by this view" for each view that answers. If no document can
//! satisfy it, the views answer alone. So does a view whose [`Coverage`] shows that it has all that the query reads.
//! All of this is sound and incomplete: in doubt, the source is asked.

mod logic;
mod shortlist;
mod spine;
#[cfg(test)]
mod tests;
mod values;

use std::sync::Arc;

use xweir_query::Result;
use xweir_query::pattern::{Condition, Lookups, Pattern, Step, Within};
use xweir_query::plan::Scan;
use xweir_xml::{Axis, Fragment, Kind, NodeId, NodeTest};

use crate::stored::Coverage;

pub use logic::Prover;
pub use shortlist::{MOST as MOST_CANDIDATES, Shortlist, belongs_to, contains};

/// How a view answers for its part of a scan.
#[derive(Clone, Debug)]
pub struct Answer {
    /// The scan's pattern without the conditions on ancestors.
    pub pattern: Pattern,
    /// `None` if the pattern may select any node that the view has.
    confined: Option<Confined>,
    /// Conditions on steps of the scan that together make sure the view has the node. `None` where the view's path is
    /// narrower than the scan's, so that no condition on values would do.
    cover: Option<Vec<(usize, Condition)>>,
    /// A condition on one step of the scan that keeps at least the nodes that the view lacks.
    lacking: (usize, Condition),
    is_enough: bool,
    /// Set if the answer holds only for the versions of the view that have this coverage.
    proved_by: Option<Arc<Coverage>>,
}

/// This step of a pattern may only reach the view's nodes or, with `or_below`, what lies in them.
#[derive(Clone, Copy, Debug)]
struct Confined {
    step: usize,
    or_below: bool,
}

/// Why a view that looks related does not answer.
#[derive(Clone, Debug, PartialEq)]
pub enum Miss {
    OtherPath,
    Disjoint,
    /// The scan tests an ancestor of the view's nodes.
    AncestorTested(Step),
    LooksAbove,
    TooComplex,
}

impl std::fmt::Display for Miss {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Miss::OtherPath => f.write_str("it holds other paths than the query asks for"),
            Miss::Disjoint => f.write_str("no node can meet both its conditions and the query's"),
            Miss::AncestorTested(step) => write!(f, "the query tests {step}, which lies above what the view holds"),
            Miss::LooksAbove => f.write_str("the query looks at parents or siblings that the view does not hold"),
            Miss::TooComplex => f.write_str("the conditions are too many to compare"),
        }
    }
}

impl Answer {
    /// Whether all that is known is that the two paths could meet.
    pub fn is_by_chance(&self) -> bool {
        self.cover.is_none()
    }

    /// Whether the view leaves no remainder.
    pub fn is_enough(&self) -> bool {
        self.is_enough
    }

    /// The scan's nodes in one of the view's fragments.
    pub fn select(&self, held: &Fragment, lookups: Option<&dyn Lookups>) -> Result<Vec<NodeId>> {
        let within = self.confined.map(|Confined { step, or_below }| Within { step, nodes: &held.selected, or_below });
        self.pattern.select_within(&held.segment, within, lookups)
    }

    /// Whether it also holds for a version of the view with this coverage.
    pub fn holds_with(&self, coverage: Option<&Arc<Coverage>>) -> bool {
        self.proved_by.as_ref().is_none_or(|own| coverage.is_some_and(|other| Arc::ptr_eq(own, other)))
    }
}

/// As [`answer`]. Where the definitions alone leave something to the source, what the view is known to hold may not.
pub fn answer_with(scan: &Scan, view: &Pattern, coverage: Option<&Arc<Coverage>>) -> Result<Answer, Miss> {
    let by_definition = answer(scan, view);
    let Some(coverage) = coverage.filter(|_| !by_definition.as_ref().is_ok_and(Answer::is_enough)) else {
        return by_definition;
    };
    let (held, proved_by) = (coverage.holdings(view), Some(coverage.clone()));
    if scan.finds_all_in(&held) {
        let (pattern, cover, lacking) = (scan.pattern.clone(), Some(Vec::new()), (0, Condition::FALSE));
        return Ok(Answer { pattern, confined: None, cover, lacking, is_enough: true, proved_by });
    } else if scan.rise > 0
        && let Ok(answer) = answer(&Scan { rise: 0, ..scan.clone() }, view)
        && (answer.is_enough || by_definition.is_err())
        && scan.finds_surroundings_in(&held)
    {
        return Ok(Answer { proved_by, ..answer });
    }
    by_definition
}

/// The best way for `view` to answer `scan`: one that needs no source if there is one.
pub fn answer(scan: &Scan, view: &Pattern) -> Result<Answer, Miss> {
    let (steps, prover) = (&scan.pattern.steps, &mut Prover::default());
    let (mut best, mut miss) = (None, Miss::OtherPath);
    let embeddings = spine::embeddings(&view.steps, steps);
    // Where the view's path includes the scan's, its conditions tell more than a mere overlap of paths.
    let is_exact = view.steps[1..].iter().all(Step::is_one_level);
    let is_told =
        |step, or_below: bool| embeddings.iter().any(|images| is_exact || (!or_below && images.last() == Some(&step)));
    let embedded = embeddings.iter().map(|images| (images[images.len() - 1], false, Some(images.as_slice())));
    let overlapping = (0..steps.len()).flat_map(|step| [(step, false, None), (step, true, None)]);
    for (step, or_below, images) in embedded.chain(overlapping.filter(|&(step, or_below, _)| !is_told(step, or_below)))
    {
        if images.is_none() && (best.is_some() || !spine::meet(&view.steps, or_below, &steps[..=step], false)) {
            continue;
        }
        match align(scan, view, step, or_below, images, prover) {
            Ok(answer) if covers(&scan.pattern, &[&answer], prover) => return Ok(Answer { is_enough: true, ..answer }),
            Ok(answer) => best = best.or(Some(answer)),
            Err(reason) if miss == Miss::OtherPath => miss = reason,
            Err(_) => {}
        }
    }
    best.filter(|_| !prover.is_exhausted()).ok_or(if prover.is_exhausted() { Miss::TooComplex } else { miss })
}

/// Takes the view's nodes for those of the scan's `step`. `images` gives the scan's step for each of the view's.
fn align(
    scan: &Scan,
    view: &Pattern,
    step: usize,
    or_below: bool,
    images: Option<&[usize]>,
    prover: &mut Prover,
) -> Result<Answer, Miss> {
    let steps = &scan.pattern.steps;
    let levels_held =
        steps[step + 1..].iter().filter(|below| !matches!(below.axis, Axis::Itself | Axis::DescendantOrSelf)).count();
    if scan.rise as usize > levels_held && view.steps.len() > 1 {
        return Err(Miss::LooksAbove);
    }
    let mut pattern = scan.pattern.clone();
    for (above, tested) in
        pattern.steps[..step].iter_mut().enumerate().filter(|(_, above)| above.condition != Condition::TRUE)
    {
        let same = spine::same_ancestor(&view.steps, &steps[..=step], above).filter(|_| !or_below);
        if !same.is_some_and(|same| prover.guarantees(&as_condition(&view.steps[same..]), &tested.condition)) {
            return Err(Miss::AncestorTested(tested.clone()));
        }
        tested.condition = Condition::TRUE;
    }

    let cover = images.map(|images| {
        let placed = images.iter().copied().zip(view.steps.iter().map(|step| step.condition.clone()));
        placed.filter(|(at, condition)| !prover.implies(&as_condition(&steps[*at..]), condition)).collect::<Vec<_>>()
    });
    if let Some(cover) = &cover
        && !prover.is_satisfiable(&as_condition(&with(&scan.pattern, cover.iter().cloned()).steps))
    {
        return Err(Miss::Disjoint);
    }
    let lacking = match cover.as_deref() {
        Some([]) => (step, Condition::FALSE),
        Some([(at, condition)]) if view.steps[1..].iter().all(Step::is_one_level) => (*at, condition.clone().negated()),
        // With `//`, the view may have found the node by another way than one whose test is in error.
        Some([(at, condition)]) => (*at, condition.clone().perhaps().negated()),
        _ => (step, selected_by(view, or_below).negated()),
    };
    if lacking.1.depth() >= Condition::MAX_DEPTH {
        return Err(Miss::TooComplex);
    }
    Ok(Answer {
        pattern,
        confined: Some(Confined { step, or_below }),
        cover,
        lacking,
        is_enough: false,
        proved_by: None,
    })
}

/// What the first step's node must meet for the steps to select anything.
fn as_condition(steps: &[Step]) -> Condition {
    Condition::all([steps[0].condition.clone(), Condition::along(&steps[1..], Condition::TRUE)])
}

fn with(pattern: &Pattern, conditions: impl IntoIterator<Item = (usize, Condition)>) -> Pattern {
    let mut pattern = pattern.clone();
    conditions.into_iter().for_each(|(step, condition)| pattern.steps[step].require(condition));
    pattern
}

/// The view's pattern read backwards, from a node up to its document.
fn selected_by(view: &Pattern, or_below: bool) -> Condition {
    let back = |axis| match axis {
        Axis::Child | Axis::Attribute => Axis::Parent,
        Axis::Descendant => Axis::Ancestor,
        Axis::DescendantOrSelf => Axis::AncestorOrSelf,
        _ => Axis::Itself,
    };
    let ways_in = view.steps[1..].iter().map(|step| back(step.axis)).chain([if or_below {
        Axis::AncestorOrSelf
    } else {
        Axis::Itself
    }]);
    view.steps.iter().zip(ways_in).fold(Condition::TRUE, |above, (step, axis)| {
        // Going up forgets whether the way down led to an attribute.
        let is_attribute = Condition::has(Step::new(Axis::Itself, NodeTest::of_kind(Kind::Attribute)));
        let side = match (step.axis, step.test.kind()) {
            (Axis::Attribute, Some(Kind::Attribute)) | (Axis::Itself, _) => Condition::TRUE,
            (Axis::Attribute, _) => is_attribute,
            (_, None | Some(Kind::Attribute)) => is_attribute.negated(),
            _ => Condition::TRUE,
        };
        Condition::has(Step { axis, ..step.clone() }.with(side).with(above))
    })
}

/// Whether the views leave nothing of `pattern`, in any document.
pub fn covers(pattern: &Pattern, answers: &[&Answer], prover: &mut Prover) -> bool {
    /// A node that no view has fails some condition of each. Tries every choice of which.
    fn is_impossible(pattern: &Pattern, covers: &[&[(usize, Condition)]], prover: &mut Prover) -> bool {
        let Some((cover, rest)) = covers.split_first() else {
            return !prover.is_satisfiable(&as_condition(&pattern.steps));
        };
        cover.iter().all(|(step, condition)| {
            let failing = with(pattern, [(*step, condition.clone().perhaps().negated())]);
            !prover.is_exhausted() && is_impossible(&failing, rest, prover)
        })
    }
    let covers: Vec<&[(usize, Condition)]> = answers.iter().filter_map(|answer| answer.cover.as_deref()).collect();
    !covers.is_empty() && (covers.iter().any(|cover| cover.is_empty()) || is_impossible(pattern, &covers, prover))
}

/// What the source must still select. Whole existential tests are negated: `not(price > 10)`, never `price <= 10`.
pub fn remainder(pattern: &Pattern, answers: &[&Answer]) -> Pattern {
    with(pattern, answers.iter().map(|answer| answer.lacking.clone()))
}

/// Whether the view may hold elements that lie strictly inside the scan's nodes.
pub fn fills(scan: &Scan, view: &Pattern) -> bool {
    view.target().test.kind() == Some(Kind::Element) && spine::meet(&view.steps, false, &scan.pattern.steps, true)
}

/// Whether one of the view's fragments does hold a node below the scan's path.
pub fn has_filling(scan: &Scan, held: &Fragment) -> bool {
    let mut below =
        Pattern { steps: scan.pattern.steps.iter().map(|step| Step::new(step.axis, step.test.clone())).collect() };
    below.steps.push(Step::new(Axis::Descendant, NodeTest::ANY));
    let within = Within { step: below.steps.len() - 1, nodes: &held.selected, or_below: false };
    below.select_within(&held.segment, Some(within), None).is_ok_and(|found| !found.is_empty())
}
