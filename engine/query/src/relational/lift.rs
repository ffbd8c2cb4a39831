//! Reads expressions as the ranges, tests and terms of a [`Select`](super::Select).

use super::{Operand, Range, Reading, Start, Term, Test};
use crate::atomic::{AtomicType, Comparison};
use crate::pattern::{Condition, Parts, Step};
use crate::plan::{ClauseKind, Expr, Op, Scope, Var, Variables};
use crate::rules::lift;
use crate::value::Occurrence;

/// How deep tests may nest, which leaves the conditions in them room in a message.
const MAX_DEPTH: usize = 6;
/// A larger `let` is not put in the places that use it, or a chain of them could double at each link.
const MAX_LET_SIZE: usize = 200;

#[derive(Clone)]
pub struct Lifter<'a> {
    variables: &'a Variables,
    /// The variables that hold a node of some range.
    ranged: Vec<Var>,
    lets: Vec<(Var, Expr)>,
    /// The first document named. All others must be able to lie in the same source.
    first: Option<Scope>,
    /// Ranges that the query does not name are numbered from the top.
    unnamed: u32,
    depth: usize,
}

/// A sequence: the term's value for each tuple of the ranges that passes the tests.
pub struct Gathered {
    pub ranges: Vec<Range>,
    pub tests: Vec<Test>,
    pub term: Term,
    /// Whether it may have an item more often than the expression does, or in another order.
    pub is_loose: bool,
}

impl<'a> Lifter<'a> {
    pub fn new(variables: &'a Variables) -> Lifter<'a> {
        Lifter { variables, ranged: Vec::new(), lets: Vec::new(), first: None, unnamed: u32::MAX, depth: 0 }
    }

    /// For an expression in which these variables hold nodes of ranges.
    pub fn with_nodes(variables: &'a Variables, ranged: Vec<Var>) -> Lifter<'a> {
        Lifter { ranged, ..Lifter::new(variables) }
    }

    /// Takes note of a `let`.
    pub fn bind(&mut self, var: Var, value: &Expr) {
        self.lets.extend(Some((var, self.resolved(value))).filter(|(_, value)| value.size() <= MAX_LET_SIZE));
    }

    /// `expr` with the values of the `let`s that it uses.
    pub fn resolved(&self, expr: &Expr) -> Expr {
        let mut expr = expr.clone();
        self.lets.iter().for_each(|(var, value)| expr.substitute(*var, value));
        expr
    }

    /// `for $var in input`. From here on `var` is known.
    pub fn range(&mut self, var: Var, input: &Expr) -> Option<Range> {
        let input = self.resolved(input);
        let (start, steps) = match &input.op {
            Op::Scan(scan) if self.first.as_ref().unwrap_or(&scan.scope).may_share_a_database(&scan.scope) => {
                self.first.get_or_insert_with(|| scan.scope.clone());
                (Start::Document(scan.scope.clone()), scan.pattern.steps.clone())
            }
            _ => self.path(&input).map(|(from, steps)| (Start::Node(from), steps))?,
        };
        self.ranged.push(var);
        Some(Range { var, start, steps, parts: Parts::Whole })
    }

    fn path(&self, expr: &Expr) -> Option<(Var, Vec<Step>)> {
        let found = self.ranged.iter().rev().find_map(|&var| Some((var, lift::path(expr, var)?)));
        found.filter(|(_, steps)| steps.iter().all(|step| step.condition.is_shallow()))
    }

    fn unnamed(&mut self) -> Var {
        self.unnamed -= 1;
        Var(self.unnamed)
    }

    /// An expression of at most one item.
    pub fn term(&self, expr: &Expr) -> Option<Term> {
        let expr = &self.resolved(expr);
        if let Some((var, path)) = self.path(expr) {
            return Some(Term { var, path, reading: Reading::UNTYPED });
        }
        let [argument] = expr.args.as_slice() else { return None };
        let reading = match (&expr.op, expr.as_call().map(|(name, _)| name)) {
            (Op::Cast(to), _) => Reading::Cast(*to),
            (_, Some("fn:string")) => Reading::String,
            (_, Some("fn:number")) => Reading::Number,
            (_, Some("fn:data")) => return self.term(argument),
            _ => return None,
        };
        if is_date(reading.type_of()) && has_data_call(argument) {
            return None;
        }
        self.term(argument).filter(|inner| inner.reading == Reading::UNTYPED).map(|inner| Term { reading, ..inner })
    }

    /// With `only_counts`, an expression that always has one item passes for any term.
    pub fn gather(&mut self, expr: &Expr, only_counts: bool) -> Option<Gathered> {
        let expr = &self.resolved(expr);
        let bare = |ranges, term| Gathered { ranges, tests: Vec::new(), term, is_loose: false };
        if let Some(var) = expr.as_variable().filter(|var| self.ranged.contains(var)) {
            return Some(bare(Vec::new(), Term::node(var)));
        }
        let var = self.unnamed();
        if let Some(range) = self.range(var, expr) {
            return Some(bare(vec![range], Term::node(var)));
        }
        match &expr.op {
            Op::Flwor(_) => self.gather_loops(expr, only_counts),
            Op::PathResult => Some(Gathered { is_loose: true, ..self.gather(&expr.args[0], false)? }),
            Op::Step(axis, test) if axis.is_downward() => {
                let mut from =
                    self.gather(&expr.args[0], false).filter(|from| from.term == Term::node(from.term.var))?;
                let (start, steps) = (Start::Node(from.term.var), vec![Step::new(*axis, test.clone())]);
                from.is_loose |= !is_in_document_order(&expr.args[0]);
                from.ranges.push(Range { var, start, steps, parts: Parts::Whole });
                Some(Gathered { term: Term::node(var), ..from })
            }
            Op::Call(function) if function.name == "fn:data" => self.gather(&expr.args[0], only_counts),
            _ if only_counts && expr.shape(self.variables).count == Occurrence::One => {
                Some(bare(Vec::new(), Term::node(*self.ranged.last()?)))
            }
            _ => Some(bare(Vec::new(), self.term(expr)?)),
        }
    }

    fn gather_loops(&mut self, flwor: &Expr, only_counts: bool) -> Option<Gathered> {
        let (mut ranges, mut tests, mut is_loose) = (Vec::new(), Vec::new(), false);
        for clause in flwor.clauses() {
            match &clause.kind {
                ClauseKind::Pushed(_) => {}
                ClauseKind::Let(var) => self.bind(*var, &clause.args[0]),
                ClauseKind::Where => tests.push(self.test(&clause.args[0])),
                ClauseKind::OrderBy(_) => is_loose |= !only_counts,
                _ => ranges.push(clause.as_plain_for().and_then(|(var, input)| self.range(var, input))?),
            }
        }
        let result = self.gather(&flwor.args[0], only_counts)?;
        ranges.extend(result.ranges);
        tests.extend(result.tests);
        Some(Gathered { ranges, tests, term: result.term, is_loose: is_loose || result.is_loose })
    }

    /// The effective boolean value of `expr`.
    pub fn test(&mut self, expr: &Expr) -> Test {
        let ranged = self.ranged.len();
        self.depth += 1;
        let test = (self.depth <= MAX_DEPTH).then(|| self.lift_test(&self.resolved(expr))).flatten();
        self.depth -= 1;
        self.ranged.truncate(ranged);
        test.unwrap_or(Test::Unknown)
    }

    fn lift_test(&mut self, expr: &Expr) -> Option<Test> {
        if let Some(test) =
            self.ranged.iter().rev().find_map(|&var| Some(Test::Meets(var, lift::condition(expr, var)?)))
        {
            return Some(test);
        }
        match &expr.op {
            Op::And => Some(Test::All(expr.args.iter().map(|operand| self.test(operand)).collect())),
            Op::Or => Some(Test::Any(expr.args.iter().map(|operand| self.test(operand)).collect())),
            Op::Not => Some(Test::Not(Box::new(self.lift_test(&expr.args[0])?))),
            Op::Exists => self.exists(&expr.args[0]),
            Op::GeneralCompare(comparison) | Op::ValueCompare(comparison) => match &expr.args[0].op {
                Op::Literal(_) | Op::Parameter(_) => {
                    self.compare(expr, &expr.args[1], comparison.flipped(), &expr.args[0])
                }
                _ => self.compare(expr, &expr.args[0], *comparison, &expr.args[1]),
            },
            _ if expr.shape(self.variables).is_nodes() => self.exists(expr),
            _ => None,
        }
    }

    /// Whether `items` has any.
    pub fn exists(&mut self, items: &Expr) -> Option<Test> {
        let Gathered { ranges, mut tests, term, .. } = self.gather(items, true)?;
        if let Reading::Cast(_) = term.reading {
            tests.push(Test::Meets(term.var, Condition::along(&term.path, Condition::TRUE)));
        }
        Some(Test::Some(ranges, Box::new(Test::All(tests))))
    }

    fn compare(&mut self, whole: &Expr, left: &Expr, comparison: Comparison, right: &Expr) -> Option<Test> {
        let (mut ranges, mut tests) = (Vec::new(), Vec::new());
        let mut side = |expr: &Expr| match whole.op {
            // `eq` takes one value on each side, and reads an untyped one as a string.
            Op::ValueCompare(_) => self.term(expr).map(|term| match term.reading {
                Reading::UNTYPED => Term { reading: Reading::Cast(AtomicType::String), ..term },
                _ => term,
            }),
            _ => self.gather(expr, false).map(|found| {
                ranges.extend(found.ranges);
                tests.extend(found.tests);
                found.term
            }),
        };
        let left = side(left)?;
        let operands = match &right.op {
            Op::Literal(_) if matches!(whole.op, Op::ValueCompare(_)) => {
                vec![Operand::Constant(right.as_atomic()?.clone())]
            }
            Op::Literal(constants) | Op::Parameter(constants) => {
                constants.atomics().cloned().map(Operand::Constant).collect()
            }
            _ => vec![Operand::Term(side(right)?)],
        };
        let compares_dates = is_date(left.reading.type_of()) || operands.iter().any(|right| is_date(right.type_of()));
        if compares_dates && has_data_call(whole) {
            return None;
        }
        tests.push(Test::Any(
            operands.into_iter().map(|right| Test::Compare(left.clone(), comparison, right)).collect(),
        ));
        Some(Test::Some(ranges, Box::new(Test::All(tests))))
    }
}

fn is_date(of: AtomicType) -> bool {
    matches!(of, AtomicType::Date | AtomicType::DateTime)
}

/// Only a node can be read as a date such as `infinity`. After `fn:data` that is an error, which a database would miss.
fn has_data_call(expr: &Expr) -> bool {
    expr.contains(&|inner| matches!(inner.as_call(), Some(("fn:data", _))))
}

/// Whether `expr` only picks among the nodes of one scan or path.
fn is_in_document_order(expr: &Expr) -> bool {
    let mut clauses = expr.clauses().iter().filter(|clause| !matches!(clause.kind, ClauseKind::Pushed(_)));
    match clauses.next() {
        Some(first) => {
            first.as_plain_for().is_some_and(|(var, _)| expr.args[0].as_variable() == Some(var))
                && clauses.all(|clause| matches!(clause.kind, ClauseKind::Where | ClauseKind::Let(_)))
        }
        None => !matches!(expr.op, Op::Call(_)),
    }
}
