//! Reads an expression about one variable as a condition of a tree pattern. The rules that feed scans share it.

use xweir_xml::{Axis, NodeTest};

use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::pattern::{Condition, Step, TextForm, TextOperator, ValueTest};
use crate::plan::{Clause, ClauseKind, Expr, Op, SetOperator, Var};

/// The condition that the node in `var` meets exactly when `test` is true.
pub fn condition(test: &Expr, var: Var) -> Option<Condition> {
    // Half the depth is left for what a remainder wraps around it.
    lift(test, var).filter(|condition| condition.depth() < Condition::MAX_DEPTH / 2)
}

/// A condition that the node in `var` must meet for `clauses` to make any tuple of it.
pub fn needed_by(clauses: &[Clause], var: Var) -> Option<Condition> {
    tuples(clauses, None, var).filter(|condition| condition.depth() < Condition::MAX_DEPTH / 2)
}

fn lift(test: &Expr, var: Var) -> Option<Condition> {
    let operands = || test.args.iter().map(|operand| lift(operand, var)).collect::<Option<Vec<_>>>();
    match &test.op {
        Op::Literal(_) if test.is_empty_literal() => Some(Condition::FALSE),
        Op::Literal(_) => {
            Some(if test.as_atomic()?.effective_boolean().ok()? { Condition::TRUE } else { Condition::FALSE })
        }
        Op::And => Some(Condition::all(operands()?)),
        Op::Or => Some(Condition::any(operands()?)),
        Op::Not => Some(lift(&test.args[0], var)?.negated()),
        Op::Exists => exists(&test.args[0], var),
        Op::GeneralCompare(comparison) | Op::ValueCompare(comparison) => {
            let (comparison, subject, constants) = match (&test.args[0].op, &test.args[1].op) {
                (_, Op::Literal(constants)) => (*comparison, &test.args[0], constants),
                (Op::Literal(constants), _) => (comparison.flipped(), &test.args[1], constants),
                _ => return None,
            };
            let mut subject = Subject::of(subject, var)?;
            if let Op::ValueCompare(_) = test.op {
                subject = subject.in_value_comparison(constants.atomics())?;
            }
            let tests =
                constants.atomics().map(|constant| subject.compared(comparison, constant)).collect::<Option<_>>()?;
            Some(subject.passing(tests))
        }
        Op::Call(_) => {
            let (name, [text, part]) = test.as_call()? else { return None };
            let operator =
                TextOperator::FUNCTIONS.into_iter().find(|known| name.strip_prefix("fn:") == Some(known.spelling()))?;
            let subject = Subject::of(text, var)?.in_string_function()?;
            Some(subject.passing(vec![subject.text_test(operator, part.as_atomic()?.as_str()?)?]))
        }
        Op::Combine(SetOperator::Union) => exists(test, var),
        _ => Some(Condition::along(&path(test, var)?, Condition::TRUE)),
    }
}

fn exists(items: &Expr, var: Var) -> Option<Condition> {
    match &items.op {
        Op::Literal(literal) => Some(if literal.0.count() > 0 { Condition::TRUE } else { Condition::FALSE }),
        Op::Sequence | Op::Combine(SetOperator::Union) => {
            Some(Condition::any(items.args.iter().map(|operand| exists(operand, var)).collect::<Option<Vec<_>>>()?))
        }
        Op::Flwor(clauses) => tuples(clauses, Some(&items.args[0]), var),
        _ => Some(Condition::along(&path(items, var)?, Condition::TRUE)),
    }
}

/// Loops over paths form a tree of variables, and each test belongs to one of them. With a `result`, every clause
/// must fit and the condition is exact. Without one, what does not fit is left out.
fn tuples(clauses: &[Clause], result: Option<&Expr>, var: Var) -> Option<Condition> {
    struct Branch {
        var: Var,
        parent: usize,
        path: Vec<Step>,
        conditions: Vec<Condition>,
    }
    let mut tree = vec![Branch { var, parent: 0, path: Vec::new(), conditions: Vec::new() }];
    let attach = |tree: &mut [Branch], read: &dyn Fn(Var) -> Option<Condition>| {
        tree.iter_mut().rev().find_map(|branch| read(branch.var).map(|condition| branch.conditions.push(condition)))
    };
    for clause in clauses {
        let fits = match (&clause.kind, clause.as_plain_for()) {
            (_, Some((var, input))) => {
                let from =
                    tree.iter().enumerate().find_map(|(parent, branch)| Some((parent, path(input, branch.var)?)));
                from.map(|(parent, path)| tree.push(Branch { var, parent, path, conditions: Vec::new() }))
            }
            (ClauseKind::Where, _) => attach(&mut tree, &|var| lift(&clause.args[0], var)),
            _ => None,
        };
        if result.is_some() {
            fits?;
        }
    }
    if let Some(result) = result {
        attach(&mut tree, &|var| exists(result, var))?;
    }
    loop {
        let Branch { parent, path, conditions, .. } = tree.pop()?;
        let condition = Condition::along(&path, Condition::all(conditions));
        match tree.get_mut(parent) {
            Some(parent) => parent.conditions.push(condition),
            None => return Some(condition),
        }
    }
}

/// The steps that lead down from `var` to the nodes of `expr`.
fn path(expr: &Expr, var: Var) -> Option<Vec<Step>> {
    match &expr.op {
        Op::Variable(found) => (*found == var).then(Vec::new),
        Op::Step(axis, test) if axis.is_downward() => {
            let mut steps = path(&expr.args[0], var).filter(|steps| steps.len() < Condition::MAX_DEPTH)?;
            steps.push(Step::new(*axis, test.clone()));
            Some(steps)
        }
        _ => {
            let (binding, clauses) = expr.as_filter().filter(|(binding, _)| binding.is_plain())?;
            let mut steps = path(&clauses[0].args[0], var)?;
            let last = steps.pop().unwrap_or(Step::new(Axis::Itself, NodeTest::ANY));
            steps.push(last.with(tuples(&clauses[1..], Some(&expr.args[0]), binding.item)?));
            Some(steps)
        }
    }
}

/// The nodes whose values a test looks at, and how it reads them.
struct Subject {
    path: Vec<Step>,
    reading: Reading,
    /// Several nodes are an error.
    single: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Reading {
    Untyped,
    /// No node reads as the empty string if `absent_is_empty`, and otherwise fails every test.
    Text {
        form: TextForm,
        absent_is_empty: bool,
    },
    Number {
        strict: bool,
    },
}

impl Subject {
    fn of(expr: &Expr, var: Var) -> Option<Subject> {
        if let Some(path) = path(expr, var) {
            return Some(Subject { path, reading: Reading::Untyped, single: false });
        }
        let [argument] = expr.args.as_slice() else { return None };
        let inner = Subject::of(argument, var)?;
        let read_as = |reading| {
            (inner.reading == Reading::Untyped).then(|| Subject { path: inner.path.clone(), reading, single: true })
        };
        match (&expr.op, expr.as_call().map(|(name, _)| name)) {
            (_, Some("fn:data")) => Some(inner),
            (_, Some("fn:string")) => inner.in_string_function(),
            (_, Some("fn:normalize-space")) => inner.reformed(TextForm { normalize_space: true, lower_case: false }),
            (_, Some("fn:lower-case")) => inner.reformed(TextForm { normalize_space: false, lower_case: true }),
            (_, Some("fn:number")) => read_as(Reading::Number { strict: false }),
            (Op::Cast(AtomicType::Double), _) => read_as(Reading::Number { strict: true }),
            (Op::Cast(AtomicType::String), _) => {
                read_as(Reading::Text { form: TextForm::EXACT, absent_is_empty: false })
            }
            _ => None,
        }
    }

    /// As an `xs:string?` argument of a function.
    fn in_string_function(&self) -> Option<Subject> {
        let form = match self.reading {
            Reading::Untyped => TextForm::EXACT,
            Reading::Text { form, .. } => form,
            Reading::Number { .. } => return None,
        };
        Some(Subject { path: self.path.clone(), reading: Reading::Text { form, absent_is_empty: true }, single: true })
    }

    fn reformed(&self, more: TextForm) -> Option<Subject> {
        let mut subject = self.in_string_function()?;
        if let Reading::Text { form, .. } = &mut subject.reading {
            (form.normalize_space, form.lower_case) =
                (form.normalize_space | more.normalize_space, form.lower_case | more.lower_case);
        }
        Some(subject)
    }

    /// `eq` takes one value on each side, and reads an untyped one as a string.
    fn in_value_comparison<'a>(mut self, mut constants: impl Iterator<Item = &'a Atomic>) -> Option<Subject> {
        let constant = constants.next().filter(|_| constants.next().is_none())?;
        if self.reading == Reading::Untyped {
            self.reading = Reading::Text { form: TextForm::EXACT, absent_is_empty: false };
        }
        let fits = constant.is_numeric() == matches!(self.reading, Reading::Number { .. });
        fits.then_some(Subject { single: true, ..self })
    }

    fn text_test(&self, operator: TextOperator, value: &str) -> Option<ValueTest> {
        let form = match self.reading {
            Reading::Untyped => TextForm::EXACT,
            Reading::Text { form, .. } => form,
            Reading::Number { .. } => return None,
        };
        Some(ValueTest::Text { form, operator, value: value.into() })
    }

    fn compared(&self, operator: Comparison, constant: &Atomic) -> Option<ValueTest> {
        let strict = match (self.reading, constant) {
            (Reading::Untyped | Reading::Text { .. }, Atomic::String(text) | Atomic::Untyped(text)) => {
                return self.text_test(TextOperator::Compare(operator), text);
            }
            // NaN differs from everything, so `number(..) != 1` holds for what is no number at all.
            (Reading::Number { strict: false }, _) if operator == Comparison::Ne => return None,
            (Reading::Number { strict }, _) => strict,
            (Reading::Untyped, _) => true,
            (Reading::Text { .. }, _) => return None,
        };
        let value =
            if let Atomic::Untyped(text) = constant { xweir_xml::chars::parse_double(text) } else { constant.as_f64() };
        Some(ValueTest::Number { operator, value: value.filter(|value| !value.is_nan())?, strict })
    }

    /// Some node passes one of `tests`.
    fn passing(&self, tests: Vec<ValueTest>) -> Condition {
        let absent_passes = matches!(self.reading, Reading::Text { absent_is_empty: true, .. })
            && tests.iter().any(|test| test.holds("") == Some(true));
        let found = Condition::along(&self.path, Condition::any(tests.into_iter().map(Condition::Value)));
        let absent = absent_passes.then(|| Condition::along(&self.path, Condition::TRUE).negated());
        let is_one_node = |step: &Step| {
            step.axis == Axis::Itself
                || (step.axis == Axis::Attribute && step.test.uri().and(step.test.local()).is_some())
        };
        let single = (self.single && !self.path.iter().all(is_one_node)).then(|| Condition::Single(self.path.clone()));
        Condition::all(std::iter::once(Condition::any(std::iter::once(found).chain(absent))).chain(single))
    }
}
