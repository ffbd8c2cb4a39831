//! Where a file may be cut without changing what a pattern finds. Adapters ask this of runs, and views of chunks.
//!
//! A cut lies before a start tag, and goes by the path of the innermost element that is open there. Both sides have the
//! open elements with their attributes. So the two differ from the whole only in the content of those elements, and a
//! cut is sound unless a condition looks into one of them, or the reader does.

use xweir_xml::{Axis, Kind, NodeTest, PathId, Summary};

use super::{Condition, Pattern, Step, ValueTest};

/// For each path of the summary, whether it is a member.
type Paths = Vec<bool>;

pub struct Cuts<'a> {
    summary: &'a Summary,
    /// At least the paths of the selected nodes.
    targets: Paths,
    /// Their nodes may not be cut.
    whole: Paths,
}

impl<'a> Cuts<'a> {
    /// For a reader who looks `rise` levels above the selected nodes, and perhaps at their content.
    pub fn new(summary: &'a Summary, pattern: &Pattern, rise: u32, takes_content: bool) -> Cuts<'a> {
        let none = vec![false; summary.ids().len()];
        let mut cuts = Cuts { summary, targets: none.clone(), whole: none };
        cuts.targets = cuts.test(pattern);
        if takes_content || rise > 0 {
            for target in members(&cuts.targets) {
                let top = lineage(summary, target).take((rise as usize).saturating_add(1)).last().unwrap_or(target);
                cuts.whole[top as usize] = true;
            }
        }
        cuts
    }

    /// Keeps the conditions of `pattern` sound too. Returns the paths that it may select.
    pub fn test(&mut self, pattern: &Pattern) -> Vec<bool> {
        let top = self.summary.ids().map(|path| path == 0).collect();
        pattern.steps.iter().fold(top, |from, step| self.advance(&from, step))
    }

    pub fn may_select(&self, path: PathId) -> bool {
        self.targets.get(path as usize) == Some(&true)
    }

    pub fn allows(&self, cut: PathId) -> bool {
        self.summary.ids().contains(&cut) && self.forbidder(cut).is_none()
    }

    /// The outermost path around the cut whose nodes are needed whole.
    pub fn forbidder(&self, cut: PathId) -> Option<PathId> {
        lineage(self.summary, cut).filter(|&open| self.whole[open as usize]).last()
    }

    /// Whether the cut may go through a selected node.
    pub fn divides(&self, cut: PathId) -> bool {
        lineage(self.summary, cut).any(|open| self.may_select(open))
    }

    /// Whether a node may be selected on both sides of the cut.
    pub fn repeats(&self, cut: PathId) -> bool {
        let owns_target = |open| {
            let mut found = false;
            self.summary.step(open, Axis::Attribute, &NodeTest::ANY, |to| found |= self.may_select(to));
            found
        };
        self.divides(cut) || lineage(self.summary, cut).any(owns_target)
    }

    fn advance(&mut self, from: &Paths, step: &Step) -> Paths {
        let (possible, mut reached) = (self.may_meet(&step.condition), vec![false; from.len()]);
        for path in members(from) {
            self.summary.step(path, step.axis, &step.test, |to| reached[to as usize] = possible[to as usize]);
        }
        self.note(&reached, &step.condition);
        reached
    }

    /// Notes what testing the nodes of these paths looks into.
    fn note(&mut self, paths: &Paths, condition: &Condition) {
        match condition {
            Condition::All(operands) | Condition::Any(operands) => {
                operands.iter().for_each(|operand| self.note(paths, operand))
            }
            Condition::Not(inner) | Condition::Perhaps(inner) => self.note(paths, inner),
            Condition::Has(step) => drop(self.look(paths, step)),
            Condition::Single(steps) => drop(steps.iter().fold(paths.clone(), |from, step| self.look(&from, step))),
            Condition::Value(_) => members(paths).for_each(|path| self.whole[path as usize] = true),
        }
    }

    /// A step inside a condition.
    fn look(&mut self, from: &Paths, step: &Step) -> Paths {
        let (summary, reached) = (self.summary, self.advance(from, step));
        for path in members(from) {
            summary.step(path, step.axis, &step.test, |to| {
                let is_content = to > path && summary.kind(to) != Kind::Attribute;
                self.whole[path as usize] |= is_content && reached[to as usize];
            });
        }
        reached
    }

    /// On the other paths the condition is false, in the whole file and in any part of it.
    fn may_meet(&self, condition: &Condition) -> Paths {
        let combine = |operands: &[Condition], neutral: bool| {
            operands.iter().fold(vec![neutral; self.whole.len()], |all, operand| {
                let both = all.into_iter().zip(self.may_meet(operand));
                both.map(|(a, b)| if neutral { a && b } else { a || b }).collect()
            })
        };
        match condition {
            Condition::Any(operands) => combine(operands, false),
            Condition::All(operands) => combine(operands, true),
            Condition::Perhaps(inner) => self.may_meet(inner),
            Condition::Has(step) => {
                let possible = self.may_meet(&step.condition);
                let reaches_one = |path| {
                    let mut found = false;
                    self.summary.step(path, step.axis, &step.test, |to| found |= possible[to as usize]);
                    found
                };
                self.summary.ids().map(reaches_one).collect()
            }
            Condition::Not(_) | Condition::Single(_) | Condition::Value(_) => combine(&[], true),
        }
    }
}

impl Pattern {
    /// With one and the same test in place of each test of values. It allows the same cuts.
    pub fn shape(&self) -> Pattern {
        Pattern { steps: self.steps.iter().map(shape_of_step).collect() }
    }
}

fn shape_of_step(step: &Step) -> Step {
    Step { axis: step.axis, test: step.test.clone(), condition: shape_of(&step.condition) }
}

fn shape_of(condition: &Condition) -> Condition {
    match condition {
        Condition::All(operands) => Condition::All(operands.iter().map(shape_of).collect()),
        Condition::Any(operands) => Condition::Any(operands.iter().map(shape_of).collect()),
        Condition::Not(inner) => Condition::Not(Box::new(shape_of(inner))),
        Condition::Perhaps(inner) => Condition::Perhaps(Box::new(shape_of(inner))),
        Condition::Has(step) => Condition::Has(Box::new(shape_of_step(step))),
        Condition::Single(steps) => Condition::Single(steps.iter().map(shape_of_step).collect()),
        Condition::Value(_) => Condition::Value(ValueTest::equals("any")),
    }
}

fn members(paths: &Paths) -> impl Iterator<Item = PathId> {
    (0..).zip(paths).filter_map(|(path, &is_member)| is_member.then_some(path))
}

/// The path and those above it.
fn lineage(summary: &Summary, path: PathId) -> impl Iterator<Item = PathId> {
    std::iter::successors(Some(path).filter(|path| summary.ids().contains(path)), |&path| summary.parent(path))
}
