//! Tells a view which paths of a file it has in full, so that it can answer more than its definition contains.

use xweir_proto::v1;
use xweir_query::pattern::{Condition, Pattern};
use xweir_xml::{NodeId, PathId, Segment, Summary};

/// A file with a larger summary has names that are data, and gets no report.
const MOST_BYTES: usize = 256 << 10;

/// For a file that is sent as one fragment, with these nodes selected.
pub fn of_whole_file(segment: &Segment, selected: &[NodeId]) -> Option<v1::Coverage> {
    let summary = segment.summary();
    // For each path: how many of its nodes are selected, how many are sent at least as a name, and the last of those.
    let mut counts = vec![(0, 0, None); summary.ids().len()];
    for &node in selected {
        counts[segment.path(node) as usize].0 += 1;
        for sent in [node].into_iter().chain(segment.ancestors(node)) {
            let (_, count, last) = &mut counts[segment.path(sent) as usize];
            if last.replace(sent) == Some(sent) {
                break;
            }
            *count += 1;
        }
    }
    let mut is_lacking: Vec<bool> =
        summary.ids().map(|path| counts[path as usize].1 < segment.count_at(path)).collect();
    let all_selected = summary.ids().filter(|&path| counts[path as usize].0 == segment.count_at(path));
    mark_subtrees(summary, all_selected, &mut is_lacking);
    coverage(summary, is_lacking, false)
}

/// For a file that is sent in runs, of which only the paths are at hand.
pub fn of_large_file(summary: &Summary, pattern: &Pattern) -> Option<v1::Coverage> {
    let mut reached: Vec<PathId> = summary.ids().take(1).collect();
    for step in &pattern.steps {
        for from in std::mem::take(&mut reached).into_iter().filter(|_| step.condition == Condition::TRUE) {
            summary.step(from, step.axis, &step.test, |to| reached.push(to));
        }
        reached.sort_unstable();
        reached.dedup();
    }
    let mut is_lacking = vec![true; summary.ids().len()];
    mark_subtrees(summary, reached.into_iter(), &mut is_lacking);
    coverage(summary, is_lacking, true)
}

/// Marks the paths as complete, and those below them.
fn mark_subtrees(summary: &Summary, tops: impl Iterator<Item = PathId>, is_lacking: &mut [bool]) {
    tops.for_each(|top| is_lacking[top as usize..summary.below(top).end as usize].fill(false));
}

fn coverage(summary: &Summary, is_lacking: Vec<bool>, is_split: bool) -> Option<v1::Coverage> {
    let paths = Some(summary.encode()).filter(|paths| paths.len() <= MOST_BYTES)?.into();
    Some(v1::Coverage { paths, lacking: is_lacking.into_iter().map(u8::from).collect(), is_split })
}
