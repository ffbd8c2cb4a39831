//! Whether a copy of some parts of documents has all that a scan and its query can tell from the documents themselves.
//!
//! Take `for $b in collection("lib")/book return $b/front/title`, and a view of `/book/front`. The view has each `book`
//! that has a `front`, though only as a name. If the source has no other `book`, the query finds the same in both. So the
//! scan and its [flow](super::flow) are followed through the source's paths, to see whether they look at one that the copy
//! has only in part.

use foldhash::HashSet;
use xweir_xml::{Axis, NodeTest, PathId, Summary};

use super::Scan;
use super::flow::Look;
use crate::pattern::{Condition, Step};

/// So many paths may be visited, which takes a few milliseconds.
const BUDGET: usize = 500_000;

/// What a copy has of its documents. With any node, it has that node's ancestors.
pub struct Holdings<'a> {
    /// At least the paths of the source's documents.
    pub summary: &'a Summary,
    /// For each path, whether the source may have a node there that the copy lacks.
    pub is_lacking: &'a [bool],
    /// From this depth on, each node in the copy has its whole subtree.
    pub whole_from_depth: Option<u32>,
    /// Whether some document is in several parts, of which each has the common ancestors with only its own content.
    pub has_split_documents: bool,
}

/// How some nodes that are found in the copy compare with those that would be found in the source.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Found {
    /// They are the same, with the same subtrees.
    Whole,
    /// They are the same, but may lack some content.
    Same,
    /// They are the same if the copy has all the nodes of their path.
    SameIfComplete,
    Doubtful,
}

struct Proof<'a> {
    held: &'a Holdings<'a>,
    budget: usize,
}

impl Scan {
    /// Whether the scan may run on the copy as it would on the source.
    pub fn finds_all_in(&self, held: &Holdings) -> bool {
        let mut proof = Proof { held, budget: BUDGET };
        let selected = proof.follow(held.summary.ids().take(1).collect(), &self.pattern.steps);
        selected.is_some_and(|paths| proof.allows_uses(self, paths, Found::SameIfComplete).is_some())
    }

    /// Whether the copy has all that the query reads around those selected nodes that it has with their subtrees.
    pub fn finds_surroundings_in(&self, held: &Holdings) -> bool {
        let mut proof = Proof { held, budget: BUDGET };
        let bare = Vec::from_iter(self.pattern.steps.iter().map(|step| Step::new(step.axis, step.test.clone())));
        let selected = proof.follow(held.summary.ids().take(1).collect(), &bare);
        selected.is_some_and(|paths| proof.allows_uses(self, paths, Found::Whole).is_some())
    }
}

/// Each method gives `None` where the proof fails.
impl Proof<'_> {
    fn spend(&mut self, paths: usize) -> Option<()> {
        self.budget = self.budget.checked_sub(paths)?;
        Some(())
    }

    fn step(&mut self, from: PathId, axis: Axis, test: &NodeTest, found: impl FnMut(PathId)) -> Option<()> {
        let is_deep = matches!(axis, Axis::Descendant | Axis::DescendantOrSelf);
        self.spend(1 + if is_deep { self.held.summary.below(from).len() / 4 } else { 0 })?;
        self.held.summary.step(from, axis, test, found);
        Some(())
    }

    /// The paths that the steps of a pattern reach.
    fn follow(&mut self, mut paths: Vec<PathId>, steps: &[Step]) -> Option<Vec<PathId>> {
        for step in steps {
            let mut reached = Vec::new();
            paths.iter().try_for_each(|&from| self.step(from, step.axis, &step.test, |to| reached.push(to)))?;
            reached.sort_unstable();
            reached.dedup();
            if step.condition != Condition::TRUE {
                self.allows_all(&reached, Look::Nodes)?;
                self.allows_test(&reached, &step.condition)?;
            }
            paths = reached;
        }
        Some(paths)
    }

    fn allows_test(&mut self, paths: &[PathId], condition: &Condition) -> Option<()> {
        let steps = match condition {
            Condition::All(operands) | Condition::Any(operands) => {
                return operands.iter().try_for_each(|operand| self.allows_test(paths, operand));
            }
            Condition::Not(inner) | Condition::Perhaps(inner) => return self.allows_test(paths, inner),
            Condition::Value(_) => return self.allows_all(paths, Look::Content),
            Condition::Has(step) => std::slice::from_ref(&**step),
            Condition::Single(steps) => steps,
        };
        let reached = self.follow(paths.to_vec(), steps)?;
        self.allows_all(&reached, Look::Nodes)
    }

    fn allows_all(&mut self, paths: &[PathId], look: Look) -> Option<()> {
        paths.iter().try_for_each(|&path| self.allows(path, Found::SameIfComplete, look))
    }

    fn allows(&mut self, path: PathId, found: Found, look: Look) -> Option<()> {
        let Holdings { summary, is_lacking, has_split_documents, .. } = *self.held;
        let is_complete = !is_lacking[path as usize];
        let is_allowed = match (found, look) {
            (_, Look::Nothing) => true,
            (Found::Doubtful, _) => false,
            (_, Look::Peers) => path == 0 || (is_complete && !has_split_documents),
            (Found::Whole, _) | (Found::Same, Look::Nodes) => true,
            (Found::SameIfComplete, Look::Nodes) => is_complete,
            (_, Look::Content) => {
                self.spend(summary.below(path).len() / 16)?;
                let has_all_nodes = is_complete || (found == Found::Same && !has_split_documents);
                has_all_nodes && !summary.below(path).any(|below| is_lacking[below as usize])
            }
        };
        is_allowed.then_some(())
    }

    fn allows_uses(&mut self, scan: &Scan, selected: Vec<PathId>, found: Found) -> Option<()> {
        let Some((states, starts)) = &scan.uses.0 else {
            return selected
                .iter()
                .try_for_each(|&path| self.allows(path, found, Look::Content))
                .filter(|()| scan.rise == 0);
        };
        let mut waiting =
            Vec::from_iter(starts.iter().flat_map(|&start| selected.iter().map(move |&path| (start, path, found))));
        let mut seen = HashSet::default();
        while let Some((state, path, found)) = waiting.pop() {
            if !seen.insert((state, path, found)) {
                continue;
            }
            self.spend(4)?;
            self.allows(path, found, states[state].look)?;
            for (step, next) in &states[state].edges {
                let Some((axis, test)) = step else {
                    waiting.push((*next, path, found));
                    continue;
                };
                let held = self.held;
                self.step(path, *axis, test, |to| waiting.push((*next, to, held.found_by_step(found, path, to))))?;
            }
        }
        Some(())
    }
}

impl Holdings<'_> {
    fn found_by_step(&self, found: Found, from: PathId, to: PathId) -> Found {
        let is_whole = self.whole_from_depth.is_some_and(|depth| self.summary.depth(to) >= depth);
        match found {
            _ if to == from => found,
            // A step upwards has looked at the nodes that it starts from, so those are the same.
            _ if to < from && is_whole => Found::Whole,
            _ if to < from => Found::Same,
            Found::Same if self.has_split_documents && self.is_lacking[from as usize] => Found::Doubtful,
            Found::Same => Found::SameIfComplete,
            unchanged => unchanged,
        }
    }
}
