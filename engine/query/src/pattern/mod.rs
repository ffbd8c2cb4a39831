//! Tree patterns: what a query asks of a source, and what a path view holds.
//!
//! A condition is true, false or in error, as when `price > 10` meets the price "n/a". Conditions combine by Kleene's
//! logic: `false and error` is false, `true or error` is true. A pattern fails only if an error decides whether some
//! node is selected. XQuery allows this (3.1, section 2.3.4), and it makes the outcome independent of the order of
//! evaluation, so a view, a remainder and a source all agree.

mod cuts;
mod display;
mod needs;
mod parts;
mod select;
mod select_values;
mod sorted;
mod value_test;

use xweir_xml::{Axis, Kind, NodeTest};

pub use cuts::Cuts;
pub use display::step_text;
pub use parts::Parts;
pub use select::{Lookups, Within};
pub use value_test::{TextForm, TextOperator, ValueTest};

/// A path down from a document. The first step is the document node itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Step {
    pub axis: Axis,
    pub test: NodeTest,
    pub condition: Condition,
}

/// A test of one node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    /// The step reaches some node. It goes down, or in a remainder also up; never sideways.
    Has(Box<Step>),
    Value(ValueTest),
    /// True if the path reaches at most one node, and an error otherwise.
    Single(Vec<Step>),
    /// Counts an error as true. The query repeats the test later, if whatever guards it lets the node through.
    Perhaps(Box<Condition>),
}

impl Step {
    pub fn new(axis: Axis, test: NodeTest) -> Step {
        Step { axis, test, condition: Condition::TRUE }
    }

    pub fn require(&mut self, condition: Condition) {
        self.condition = Condition::all([std::mem::replace(&mut self.condition, Condition::TRUE), condition]);
    }

    pub fn with(mut self, condition: Condition) -> Step {
        self.require(condition);
        self
    }

    /// Whether the step goes down exactly one level.
    pub fn is_one_level(&self) -> bool {
        matches!(self.axis, Axis::Child | Axis::Attribute)
    }

    /// Whether this is the step that `//` stands for.
    pub fn is_double_slash(&self) -> bool {
        *self == Step::new(Axis::DescendantOrSelf, NodeTest::ANY)
    }
}

impl Pattern {
    /// Selects the document node.
    pub fn document() -> Pattern {
        Pattern { steps: vec![Step::new(Axis::Itself, NodeTest::of_kind(Kind::Document))] }
    }

    pub fn target(&self) -> &Step {
        &self.steps[self.steps.len() - 1]
    }

    pub fn target_mut(&mut self) -> &mut Step {
        let last = self.steps.len() - 1;
        &mut self.steps[last]
    }

    /// Adds a downward step. `//a` becomes one step, so that each pattern has one spelling.
    pub fn push(&mut self, mut step: Step) {
        if matches!(step.axis, Axis::Child | Axis::Descendant) && self.target().is_double_slash() {
            self.steps.pop();
            step.axis = Axis::Descendant;
        }
        self.steps.push(step);
    }

    /// Whether no selected node can lie inside another.
    pub fn is_disjoint(&self) -> bool {
        let leaf = self.target().test.kind().is_some_and(|kind| !kind.has_children());
        leaf || self.steps[1..].iter().all(Step::is_one_level)
    }

    pub fn depth(&self) -> usize {
        self.steps.iter().map(|step| step.condition.depth()).max().unwrap_or(0)
    }
}

impl Condition {
    pub const TRUE: Condition = Condition::All(Vec::new());
    pub const FALSE: Condition = Condition::Any(Vec::new());
    /// How deep conditions may nest. Protocol buffers allow 100 levels, and one of ours takes two.
    pub const MAX_DEPTH: usize = 40;

    pub fn all(operands: impl IntoIterator<Item = Condition>) -> Condition {
        let mut flat = Vec::new();
        for operand in operands.into_iter().flat_map(Condition::into_conjuncts) {
            if operand == Condition::FALSE {
                return operand;
            } else if !flat.contains(&operand) {
                flat.push(operand);
            }
        }
        <[Condition; 1]>::try_from(flat).map_or_else(Condition::All, |[only]| only)
    }

    /// Also turns `a = 1 or a = 2` into `a[. = 1 or . = 2]`, the form of a value list.
    pub fn any(operands: impl IntoIterator<Item = Condition>) -> Condition {
        let (mut flat, mut steps) = (Vec::new(), Vec::<(Axis, NodeTest, Vec<Condition>)>::new());
        for operand in operands.into_iter().flat_map(Condition::into_disjuncts) {
            match operand {
                Condition::All(none) if none.is_empty() => return Condition::TRUE,
                Condition::Has(step) => {
                    match steps.iter_mut().find(|seen| seen.0 == step.axis && seen.1 == step.test) {
                        Some(seen) => seen.2.push(step.condition),
                        None => steps.push((step.axis, step.test, vec![step.condition])),
                    }
                }
                other => flat.push(other),
            }
        }
        let merge = |(axis, test, options)| Condition::has(Step { axis, test, condition: Condition::any(options) });
        flat.extend(steps.into_iter().map(merge));
        <[Condition; 1]>::try_from(flat).map_or_else(Condition::Any, |[only]| only)
    }

    pub fn negated(self) -> Condition {
        match self {
            Condition::Not(inner) => *inner,
            _ if self == Condition::TRUE => Condition::FALSE,
            _ if self == Condition::FALSE => Condition::TRUE,
            other => Condition::Not(Box::new(other)),
        }
    }

    pub fn has(step: Step) -> Condition {
        match step.condition == Condition::FALSE {
            true => Condition::FALSE,
            false if step.axis == Axis::Itself && step.test == NodeTest::ANY => step.condition,
            false => Condition::Has(Box::new(step)),
        }
    }

    /// Some node at the end of `path` meets `condition`.
    pub fn along(path: &[Step], condition: Condition) -> Condition {
        path.iter().rev().fold(condition, |inner, step| Condition::has(step.clone().with(inner)))
    }

    /// This condition, with any error counted as true.
    pub fn perhaps(self) -> Condition {
        if self.can_fail() { Condition::Perhaps(Box::new(self)) } else { self }
    }

    /// [`Condition::perhaps`] for each conjunct, so that each can still be matched or looked up on its own.
    pub(crate) fn as_hint(&self) -> Condition {
        Condition::all(self.conjuncts().iter().cloned().map(Condition::perhaps))
    }

    pub fn conjuncts(&self) -> &[Condition] {
        match self {
            Condition::All(operands) => operands,
            other => std::slice::from_ref(other),
        }
    }

    pub fn disjuncts(&self) -> &[Condition] {
        match self {
            Condition::Any(operands) => operands,
            other => std::slice::from_ref(other),
        }
    }

    fn into_conjuncts(self) -> Vec<Condition> {
        if let Condition::All(operands) = self { operands } else { vec![self] }
    }

    fn into_disjuncts(self) -> Vec<Condition> {
        if let Condition::Any(operands) = self { operands } else { vec![self] }
    }

    pub fn can_fail(&self) -> bool {
        match self {
            Condition::All(operands) | Condition::Any(operands) => operands.iter().any(Condition::can_fail),
            Condition::Not(inner) => inner.can_fail(),
            Condition::Has(step) => step.condition.can_fail(),
            Condition::Value(test) => matches!(test, ValueTest::Number { strict: true, .. }),
            Condition::Single(_) => true,
            Condition::Perhaps(_) => false,
        }
    }

    /// Whether a query may ask for it. Half the depth is left for what a remainder wraps around it.
    pub(crate) fn is_shallow(&self) -> bool {
        self.depth() < Condition::MAX_DEPTH / 2
    }

    pub fn depth(&self) -> usize {
        1 + match self {
            Condition::All(operands) | Condition::Any(operands) => operands.iter().map(Condition::depth).max(),
            Condition::Not(inner) | Condition::Perhaps(inner) => Some(inner.depth()),
            Condition::Has(step) => Some(step.condition.depth()),
            Condition::Value(_) => None,
            Condition::Single(path) => path.iter().map(|step| 1 + step.condition.depth()).max(),
        }
        .unwrap_or(0)
    }
}
