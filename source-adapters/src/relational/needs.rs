//! Which nodes of a layout a read needs. No other column is fetched, and no other loop gets a statement.

use xweir_query::pattern::{Condition, Parts, Step};

use super::layout::{Content, DOCUMENT, Id, Layout};

#[derive(Clone)]
pub struct Needs<'a> {
    pub layout: &'a Layout,
    pub is_needed: Vec<bool>,
    /// Needed for its own sake, and not just as the ancestor of something.
    pub is_solid: Vec<bool>,
    /// All that is needed below it must stay in one segment.
    pub is_held: Vec<bool>,
    /// Held because a test, or the text in it, depends on all that.
    pub is_tested: Vec<bool>,
    /// A loop of which every instance is needed, whatever the pattern's conditions.
    pub is_complete: Vec<bool>,
    /// Elements that a view has. They are left out of what is taken.
    pub holes: Vec<Id>,
}

impl<'a> Needs<'a> {
    pub fn new(layout: &'a Layout) -> Needs<'a> {
        let none = || vec![false; layout.nodes.len()];
        Needs {
            layout,
            is_needed: none(),
            is_solid: none(),
            is_held: none(),
            is_tested: none(),
            is_complete: none(),
            holes: Vec::new(),
        }
    }

    /// These parts of the node, to be sent.
    pub fn take(&mut self, id: Id, parts: &Parts) {
        self.is_held[id] = true;
        let Parts::Only(steps) = parts else { return self.whole(id, true) };
        self.solid(id);
        for (axis, test, below) in steps {
            self.layout.step(id, *axis, test).into_iter().for_each(|to| {
                self.complete_between(id, to);
                self.take(to, below);
            });
        }
    }

    /// What it takes to decide `condition` of the node.
    pub fn test(&mut self, id: Id, condition: &Condition) {
        match condition {
            Condition::All(operands) | Condition::Any(operands) => {
                operands.iter().for_each(|operand| self.test(id, operand))
            }
            Condition::Not(inner) | Condition::Perhaps(inner) => self.test(id, inner),
            Condition::Has(step) => self.test_along(id, std::slice::from_ref(step)),
            Condition::Single(path) => self.test_along(id, path),
            Condition::Value(_) => {
                self.hold_for_test(id);
                self.whole(id, false);
            }
        }
    }

    fn test_along(&mut self, from: Id, path: &[Step]) {
        let Some((step, rest)) = path.split_first() else { return };
        for to in self.layout.step(from, step.axis, &step.test) {
            // An ancestor is there already.
            if !self.layout.is_within(from, to) {
                self.hold_for_test(from);
                self.complete_between(from, to);
                self.solid(to);
            }
            self.test(to, &step.condition);
            self.test_along(to, rest);
        }
    }

    fn hold_for_test(&mut self, id: Id) {
        (self.is_held[id], self.is_tested[id]) = (true, true);
    }

    fn complete_between(&mut self, from: Id, to: Id) {
        self.layout.upwards(to).take_while(|&above| above > from).for_each(|above| self.is_complete[above] = true);
    }

    pub fn solid(&mut self, id: Id) {
        if std::mem::replace(&mut self.is_solid[id], true) {
            return;
        }
        self.layout.upwards(id).for_each(|above| self.is_needed[above] = true);
        if self.layout.is_mixed_text(id) {
            let parent = self.layout.above(id).next().unwrap_or(DOCUMENT);
            self.hold_for_test(parent);
            self.whole(parent, false);
        }
        if let Content::Computed { .. } = self.layout.nodes[id].content {
            // An argument's loop has checks among its children, which only some reads need.
            for &child in &self.layout.nodes[id].children {
                let is_argument = |&&below: &&Id| matches!(self.layout.nodes[below].content, Content::Argument { .. });
                self.layout.nodes[child].children.iter().filter(is_argument).for_each(|&below| self.solid(below));
                self.is_complete[child] = true;
                self.solid(child);
            }
        }
    }

    fn whole(&mut self, id: Id, with_holes: bool) {
        self.solid(id);
        for child in self.layout.below(id) {
            if !(with_holes && self.holes.contains(&child)) {
                self.complete_between(id, child);
                self.whole(child, with_holes);
            }
        }
    }

    pub fn has_loop_below(&self, id: Id) -> bool {
        self.layout.loops().any(|(inner, _)| inner > id && self.is_needed[inner] && self.layout.is_within(inner, id))
    }

    /// Whether writing the node takes nothing but the row at hand.
    pub fn is_flat(&self, id: Id) -> bool {
        let node = &self.layout.nodes[id];
        !matches!(node.content, Content::Loop(_) | Content::Computed { .. })
            && node.children.iter().all(|&child| !self.is_needed[child] || self.is_flat(child))
    }
}
