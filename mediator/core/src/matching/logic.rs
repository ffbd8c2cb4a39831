//! Whether some node could meet a condition: a tableau with a bound on its work.
//!
//! "No" is always right. "Yes" may only mean that no contradiction was found, and that leaves work to the source.
//!
//! A query's condition counts as met where it is in error, so a view must hold those nodes too. The error then
//! arises from the view as it would from the source.

use xweir_query::pattern::{Condition, Step};
use xweir_xml::{Axis, NodeTest};

use super::values::{self, Literal};

/// The steps that comparing a scan with one view may take: a few milliseconds.
const BUDGET: usize = 400_000;

/// A condition with negation only at its leaves, and with no third truth value.
enum Formula<'a> {
    All(Vec<Formula<'a>>),
    Any(Vec<Formula<'a>>),
    Some(&'a Step, Box<Formula<'a>>),
    Every(&'a Step, Box<Formula<'a>>),
    Value(Literal<'a>),
    /// Whether the path reaches more than one node.
    Several(&'a [Step], bool),
}

/// The formula for "`condition` is `truth`", where an error counts as `on_error`.
fn formula(condition: &Condition, truth: bool, on_error: bool) -> Formula<'_> {
    match condition {
        Condition::All(operands) | Condition::Any(operands) => {
            let operands = operands.iter().map(|operand| formula(operand, truth, on_error)).collect();
            if matches!(condition, Condition::All(_)) == truth {
                Formula::All(operands)
            } else {
                Formula::Any(operands)
            }
        }
        Condition::Not(inner) => formula(inner, !truth, !on_error),
        Condition::Perhaps(inner) => formula(inner, truth, true),
        Condition::Has(step) => {
            let inner = Box::new(formula(&step.condition, truth, on_error));
            if truth { Formula::Some(step, inner) } else { Formula::Every(step, inner) }
        }
        Condition::Value(test) => Formula::Value(Literal { test, truth, on_error }),
        Condition::Single(_) if on_error && truth => Formula::All(Vec::new()),
        Condition::Single(_) if on_error => Formula::Any(Vec::new()),
        Condition::Single(path) => Formula::Several(path, !truth),
    }
}

pub struct Prover {
    budget: usize,
}

impl Default for Prover {
    fn default() -> Prover {
        Prover { budget: BUDGET }
    }
}

/// What one node must meet.
#[derive(Clone, Default)]
struct Demands<'f> {
    /// What the step that led here says of the node.
    test: Option<&'f NodeTest>,
    choices: Vec<&'f [Formula<'f>]>,
    some: Vec<(&'f Step, &'f Formula<'f>)>,
    every: Vec<(&'f Step, &'f Formula<'f>)>,
    values: Vec<Literal<'f>>,
    several: Vec<(&'f [Step], bool)>,
}

impl<'f> Demands<'f> {
    fn add(&mut self, formula: &'f Formula<'f>) {
        let is_about_this_node = |step: &Step| {
            matches!(step.axis, Axis::Itself | Axis::DescendantOrSelf)
                && self.test.is_some_and(|known| step.test.includes(known))
        };
        match formula {
            Formula::All(operands) => operands.iter().for_each(|operand| self.add(operand)),
            Formula::Any(options) => self.choices.push(options),
            Formula::Some(step, inner) if step.axis == Axis::Itself && is_about_this_node(step) => self.add(inner),
            Formula::Some(step, inner) => self.some.push((step, inner)),
            Formula::Every(step, inner) => {
                if is_about_this_node(step) {
                    self.add(inner);
                }
                self.every.push((step, inner));
            }
            Formula::Value(literal) => self.values.push(*literal),
            Formula::Several(path, truth) => self.several.push((path, *truth)),
        }
    }

    /// What the node that `step` reaches must meet.
    fn beyond(&self, step: &'f Step, inner: &'f Formula<'f>) -> Demands<'f> {
        let mut next = Demands { test: Some(&step.test), ..Demands::default() };
        next.add(inner);
        let goes_down = matches!(step.axis, Axis::Child | Axis::Descendant);
        for &(general, demand) in &self.every {
            let is_deep = matches!(general.axis, Axis::Descendant | Axis::DescendantOrSelf);
            if (general.axis == step.axis || (is_deep && goes_down)) && general.test.includes(&step.test) {
                next.add(demand);
            }
            if is_deep && (goes_down || step.axis == Axis::DescendantOrSelf) {
                next.every.push((general, demand));
            }
        }
        // An element has at most one attribute of a name.
        if step.axis == Axis::Attribute && step.test.uri().and(step.test.local()).is_some() {
            let same = self.some.iter().filter(|(other, _)| other.axis == step.axis && other.test == step.test);
            same.filter(|(_, demand)| !std::ptr::eq(*demand, inner)).for_each(|(_, demand)| next.add(demand));
        }
        next
    }

    fn size(&self) -> usize {
        1 + self.choices.len() + self.some.len() + self.every.len() + self.values.len() / 8
    }
}

impl Prover {
    pub fn is_exhausted(&self) -> bool {
        self.budget == 0
    }

    pub fn is_satisfiable(&mut self, condition: &Condition) -> bool {
        self.can_meet_all(&[formula(condition, true, true)])
    }

    /// Wherever `premise` is true or in error, so is `conclusion`.
    pub fn implies(&mut self, premise: &Condition, conclusion: &Condition) -> bool {
        is_among(conclusion, premise)
            || !self.can_meet_all(&[formula(premise, true, true), formula(conclusion, false, true)])
    }

    /// Wherever `premise` is true, so is `conclusion`.
    pub fn guarantees(&mut self, premise: &Condition, conclusion: &Condition) -> bool {
        is_among(conclusion, premise)
            || !self.can_meet_all(&[formula(premise, true, false), formula(conclusion, false, false)])
    }

    fn can_meet_all(&mut self, formulas: &[Formula]) -> bool {
        let mut demands = Demands::default();
        formulas.iter().for_each(|formula| demands.add(formula));
        self.can_meet(demands)
    }

    fn can_meet(&mut self, mut demands: Demands) -> bool {
        self.budget = self.budget.saturating_sub(demands.size());
        if self.is_exhausted() {
            return true;
        }
        let fewest = (0..demands.choices.len()).min_by_key(|&choice| demands.choices[choice].len());
        let Some(options) = fewest.map(|choice| demands.choices.swap_remove(choice)) else {
            return self.is_consistent(&demands);
        };
        // With more choices ahead, a contradiction found now saves trying them all.
        if !demands.choices.is_empty() && !self.is_consistent(&demands) {
            return false;
        }
        options.iter().any(|option| {
            let mut chosen = demands.clone();
            chosen.add(option);
            self.can_meet(chosen)
        })
    }

    fn is_consistent(&mut self, demands: &Demands) -> bool {
        let contradicts = |&(path, truth): &(&[Step], bool)| demands.several.contains(&(path, !truth));
        !demands.several.iter().any(contradicts)
            && values::can_hold_together(&demands.values, &mut self.budget)
            && demands.some.iter().all(|(step, inner)| self.can_meet(demands.beyond(step, inner)))
    }
}

/// The common case, which holds however large the conditions are.
fn is_among(conclusion: &Condition, premise: &Condition) -> bool {
    conclusion.conjuncts().iter().all(|conjunct| premise.conjuncts().contains(conjunct))
}
