//! Compares the paths of two patterns, and leaves their conditions aside.

use xweir_query::pattern::Step;
use xweir_xml::{Axis, Kind, NodeTest};

/// More ways to lay one path on another are not worth trying.
const MAX_EMBEDDINGS: usize = 8;

/// The ways in which every node on the `query`'s path, at some step, is also on the `view`'s. Each gives the query's
/// step for each of the view's.
pub fn embeddings(view: &[Step], query: &[Step]) -> Vec<Vec<usize>> {
    let mut partial = vec![vec![0]];
    for step in &view[1..] {
        let extend = |images: &Vec<usize>| {
            let from = images[images.len() - 1];
            let fits = |&to: &usize| step.test.includes(&query[to].test) && spans(step.axis, &query[from + 1..=to]);
            (from..query.len()).filter(fits).map(|to| [images.as_slice(), &[to]].concat()).collect::<Vec<_>>()
        };
        partial = partial.iter().flat_map(extend).take(MAX_EMBEDDINGS).collect();
    }
    partial
}

/// Whether one step on `axis` reaches whatever `steps` reach.
fn spans(axis: Axis, steps: &[Step]) -> bool {
    let in_content = || steps.iter().all(|step| step.axis != Axis::Attribute);
    match axis {
        Axis::DescendantOrSelf => in_content(),
        Axis::Descendant => {
            in_content() && steps.iter().any(|step| matches!(step.axis, Axis::Child | Axis::Descendant))
        }
        Axis::Itself => steps.iter().all(|step| step.axis == axis),
        _ => matches!(steps, [only] if only.axis == axis),
    }
}

/// Where both paths end at one node: the view's step that is sure to be the same node as the query's step `above`.
pub fn same_ancestor(view: &[Step], query: &[Step], above: usize) -> Option<usize> {
    let exact = |steps: &[Step]| steps.iter().all(Step::is_one_level);
    let mirrors =
        view.len() == query.len() && view.iter().zip(query).all(|(v, q)| v.axis == q.axis && q.test.includes(&v.test));
    if mirrors || (above < view.len() && exact(&view[1..=above]) && exact(&query[1..=above])) {
        return Some(above);
    }
    view.len().checked_sub(query.len() - above).filter(|&same| exact(&view[same + 1..]) && exact(&query[above + 1..]))
}

/// One level of a path, or any number of levels.
enum Level {
    One(NodeTest),
    Any,
}

/// Steps that stay on a node are left out, which only widens the path.
fn levels(steps: &[Step]) -> Vec<Level> {
    let level = |step: &Step| {
        let one = || {
            Level::One(if step.axis == Axis::Attribute && step.test.kind().is_none() {
                NodeTest::of_kind(Kind::Attribute)
            } else {
                step.test.clone()
            })
        };
        match step.axis {
            Axis::Itself => vec![],
            Axis::DescendantOrSelf => vec![Level::Any],
            Axis::Descendant => vec![Level::Any, one()],
            _ => vec![one()],
        }
    };
    steps.iter().flat_map(level).collect()
}

/// Whether some node could be at the end of both paths: of the view's or, with `or_below`, under it, and of the
/// query's or, with `strictly_below`, only under it.
pub fn meet(view: &[Step], or_below: bool, query: &[Step], strictly_below: bool) -> bool {
    let (mut a, mut b) = (levels(view), levels(query));
    let may_have_children = |steps: &[Step]| steps[steps.len() - 1].test.kind().is_none_or(Kind::has_children);
    if strictly_below && !may_have_children(query) {
        return false;
    }
    a.extend((or_below && may_have_children(view)).then_some(Level::Any));
    b.extend([Level::One(NodeTest::ANY), Level::Any].into_iter().filter(|_| strictly_below));
    // `reached[i][j]`: some path uses up the first `i` levels of one and the first `j` of the other.
    let mut reached = vec![vec![false; b.len() + 1]; a.len() + 1];
    reached[0][0] = true;
    for (i, j) in (0..=a.len()).flat_map(|i| (0..=b.len()).map(move |j| (i, j))) {
        match (a.get(i), b.get(j)) {
            _ if !reached[i][j] => {}
            (Some(Level::One(x)), Some(Level::One(y))) => reached[i + 1][j + 1] |= x.overlaps(y),
            (Some(Level::Any), None) => reached[i + 1][j] = true,
            (None, Some(Level::Any)) => reached[i][j + 1] = true,
            (Some(_), Some(_)) => (reached[i + 1][j], reached[i][j + 1]) = (true, true),
            _ => {}
        }
    }
    reached[a.len()][b.len()]
}
