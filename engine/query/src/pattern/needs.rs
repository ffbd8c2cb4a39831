//! The paths of a document that a scan can tell from their absence.
//!
//! A scan that must see several chunks as one, such as a loop over the root, joins only their nodes on these paths.

use xweir_xml::{Axis, NodeTest, PathId, Summary};

use super::{Condition, Parts, Pattern, Step};

struct Needs<'a> {
    summary: &'a Summary,
    is_needed: Vec<bool>,
}

impl Pattern {
    /// For each path, whether it matters to a reader who looks at `parts` of the selected nodes, or else at the whole
    /// subtrees `rise` levels above them. The parent of such a path matters too.
    pub fn needs(&self, summary: &Summary, rise: u32, parts: &Parts) -> Vec<bool> {
        let mut needs = Needs { summary, is_needed: vec![false; summary.ids().len()] };
        let targets = needs.follow(summary.ids().take(1).collect(), &self.steps);
        if rise == 0 {
            needs.read(&targets, parts);
        } else {
            let lineage = |path| std::iter::successors(Some(path), |&path| summary.parent(path));
            let top = |&path: &PathId| lineage(path).take((rise as usize).saturating_add(1)).last();
            needs.read(&Vec::from_iter(targets.iter().filter_map(top)), &Parts::Whole);
        }
        let mut is_needed = needs.is_needed;
        for path in summary.ids().rev() {
            if let Some(parent) = summary.parent(path) {
                is_needed[parent as usize] |= is_needed[path as usize];
            }
        }
        is_needed
    }
}

impl Needs<'_> {
    fn step(&self, from: &[PathId], axis: Axis, test: &NodeTest) -> Vec<PathId> {
        let mut reached = Vec::new();
        from.iter().for_each(|&path| self.summary.step(path, axis, test, |to| reached.push(to)));
        reached.sort_unstable();
        reached.dedup();
        reached
    }

    /// The paths that the steps reach. It notes what their conditions look at.
    fn follow(&mut self, mut paths: Vec<PathId>, steps: &[Step]) -> Vec<PathId> {
        for step in steps {
            paths = self.step(&paths, step.axis, &step.test);
            self.test(&paths, &step.condition);
        }
        paths
    }

    fn test(&mut self, paths: &[PathId], condition: &Condition) {
        let steps = match condition {
            Condition::All(operands) | Condition::Any(operands) => {
                return operands.iter().for_each(|operand| self.test(paths, operand));
            }
            Condition::Not(inner) | Condition::Perhaps(inner) => return self.test(paths, inner),
            Condition::Value(_) => return self.read(paths, &Parts::Whole),
            Condition::Has(step) => std::slice::from_ref(&**step),
            Condition::Single(steps) => steps,
        };
        let reached = self.follow(paths.to_vec(), steps);
        self.read(&reached, &Parts::NAME);
    }

    fn read(&mut self, paths: &[PathId], parts: &Parts) {
        paths.iter().for_each(|&path| self.is_needed[path as usize] = true);
        match parts {
            Parts::Whole => {
                let below = paths.iter().flat_map(|&path| self.summary.below(path));
                below.for_each(|path| self.is_needed[path as usize] = true);
            }
            Parts::Only(steps) => {
                steps.iter().for_each(|(axis, test, parts)| self.read(&self.step(paths, *axis, test), parts));
            }
        }
    }
}
