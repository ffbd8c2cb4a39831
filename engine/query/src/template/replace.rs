//! Puts the values of parameters in the places of their stand-ins. Each step gives `None` if a value does not fit there.

use std::sync::Arc;

use xweir_xml::chars::parse_double;

use crate::atomic::Atomic;
use crate::pattern::{Condition, Step, ValueTest};
use crate::plan::{ClauseKind, Expr, Op};
use crate::relational::{Operand, Range, Select, SortBy, Test};

pub struct Values {
    pub first_stand_in: i64,
    /// Of the parameters, in order.
    pub values: Vec<Atomic>,
}

fn as_number(value: &Atomic) -> Option<f64> {
    value.as_f64().or_else(|| parse_double(value.as_str()?))
}

impl Values {
    /// `None` if the number is no stand-in.
    fn behind(&self, number: f64) -> Option<&Atomic> {
        let place = number - self.first_stand_in as f64;
        if place >= 0.0 && place.fract() == 0.0 { self.values.get(place as usize) } else { None }
    }

    pub fn replace_in(&self, root: &mut Expr) -> Option<()> {
        match &mut root.op {
            Op::Parameter(_) => *root = Expr::literal(self.behind(as_number(root.as_operand()?)?)?.clone(), root.span),
            Op::Scan(scan) => self.in_steps(&mut scan.pattern.steps)?,
            Op::Narrowed(key) => self.in_steps(&mut key.steps)?,
            Op::Flwor(clauses) => {
                for clause in clauses {
                    if let ClauseKind::Pushed(pushed) = &mut clause.kind {
                        self.in_select(Arc::make_mut(&mut pushed.select))?;
                    }
                }
            }
            _ => {}
        }
        root.children_mut().try_for_each(|child| self.replace_in(child))
    }

    fn in_steps(&self, steps: &mut [Step]) -> Option<()> {
        steps.iter_mut().try_for_each(|step| self.in_condition(&mut step.condition))
    }

    fn in_condition(&self, condition: &mut Condition) -> Option<()> {
        match condition {
            Condition::All(operands) | Condition::Any(operands) => {
                operands.iter_mut().try_for_each(|operand| self.in_condition(operand))
            }
            Condition::Not(inner) | Condition::Perhaps(inner) => self.in_condition(inner),
            Condition::Has(step) => self.in_condition(&mut step.condition),
            Condition::Single(steps) => self.in_steps(steps),
            Condition::Value(test) => self.in_value_test(test),
        }
    }

    fn in_value_test(&self, test: &mut ValueTest) -> Option<()> {
        // Whether the empty string passes has decided what the pattern says of a node that is absent.
        let passes_empty = test.holds("");
        match test {
            ValueTest::Text { value, .. } => {
                if let Some(bound) = parse_double(value).and_then(|number| self.behind(number)) {
                    *value = bound.as_str()?.into();
                }
            }
            ValueTest::Number { value, .. } => {
                if let Some(bound) = self.behind(*value) {
                    *value = as_number(bound).filter(|number| !number.is_nan())?;
                }
            }
        }
        (test.holds("") == passes_empty).then_some(())
    }

    fn in_select(&self, Select { ranges, tests, grouping, order, .. }: &mut Select) -> Option<()> {
        self.in_ranges(ranges)?;
        tests.iter_mut().try_for_each(|test| self.in_test(test))?;
        for grouping in grouping.iter_mut() {
            let aggregated = grouping.aggregates.iter_mut().map(|aggregate| &mut aggregate.term);
            grouping.keys.iter_mut().chain(aggregated).try_for_each(|term| self.in_steps(&mut term.path))?;
        }
        order.iter_mut().try_for_each(|(by, _)| match by {
            SortBy::Term(term) => self.in_steps(&mut term.path),
            SortBy::Output(_) => Some(()),
        })
    }

    fn in_ranges(&self, ranges: &mut [Range]) -> Option<()> {
        ranges.iter_mut().try_for_each(|range| self.in_steps(&mut range.steps))
    }

    fn in_test(&self, test: &mut Test) -> Option<()> {
        match test {
            Test::All(tests) | Test::Any(tests) => tests.iter_mut().try_for_each(|test| self.in_test(test)),
            Test::Not(inner) => self.in_test(inner),
            Test::Meets(_, condition) => self.in_condition(condition),
            Test::Compare(left, _, right) => {
                match right {
                    Operand::Term(term) => self.in_steps(&mut term.path)?,
                    Operand::Constant(constant) => {
                        if let Some(bound) = as_number(constant).and_then(|number| self.behind(number)) {
                            *constant = bound.clone();
                        }
                    }
                }
                self.in_steps(&mut left.path)
            }
            Test::Some(ranges, inner) => self.in_ranges(ranges).and_then(|()| self.in_test(inner)),
            Test::Unknown => Some(()),
        }
    }
}
