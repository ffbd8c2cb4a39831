//! What a query asks of a database beyond one scan: loops over several scans, tests between them, grouping and order.
//!
//! A [`Select`] still speaks of nodes and paths. Which tables and columns those are is the adapter's business, and so
//! it serves tables and virtual views alike. The plan keeps the clauses that it stands for, in case it is declined.

mod lift;

pub use lift::{Gathered, Lifter};

use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::pattern::{Condition, Parts, Pattern, Step};
use crate::plan::{Scan, Scope, SortKey, Var};

/// A tuple for each combination of the ranges' nodes that passes the tests, in the order of nested loops.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Select {
    pub ranges: Vec<Range>,
    pub tests: Vec<Test>,
    /// Without it, a tuple is a node of each range. With it, a group's keys and then its aggregates.
    pub grouping: Option<Grouping>,
    pub order: Vec<(SortBy, SortKey)>,
    /// Later tuples may be left out.
    pub limit: Option<Limit>,
}

/// `for $var in start/steps`
#[derive(Clone, Debug, PartialEq)]
pub struct Range {
    pub var: Var,
    pub start: Start,
    pub steps: Vec<Step>,
    pub parts: Parts,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Start {
    Document(Scope),
    Node(Var),
}

/// True, false or in error, as a [`Condition`] is.
#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    All(Vec<Test>),
    Any(Vec<Test>),
    Not(Box<Test>),
    Meets(Var, Condition),
    /// A general comparison.
    Compare(Term, Comparison, Operand),
    Some(Vec<Range>, Box<Test>),
    /// Only the query can tell.
    Unknown,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Operand {
    Term(Term),
    Constant(Atomic),
}

/// The value of the node, if any, that `path` reaches from `var`. Several nodes would be an error.
#[derive(Clone, Debug, PartialEq)]
pub struct Term {
    pub var: Var,
    pub path: Vec<Step>,
    pub reading: Reading,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// To `xs:untypedAtomic` for the node as it is.
    Cast(AtomicType),
    /// `fn:string`
    String,
    /// `fn:number`
    Number,
}

/// Groups come in the order of their first tuples. With no keys there is one group, even of no tuples.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Grouping {
    pub keys: Vec<Term>,
    pub aggregates: Vec<Aggregate>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Aggregate {
    pub function: Function,
    pub term: Term,
    /// A node that several tuples share counts once, and the nodes come in document order.
    pub is_of_nodes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Count,
    CountDistinct,
    Sum,
    Avg,
    Min,
    Max,
}

#[derive(Clone, Debug, PartialEq)]
pub enum SortBy {
    Term(Term),
    /// A key or an aggregate, by its place in the tuple.
    Output(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub count: u32,
    /// It counts among the children of each parent.
    pub among_siblings: bool,
}

impl Function {
    pub const ALL: [Function; 6] =
        [Function::Count, Function::CountDistinct, Function::Sum, Function::Avg, Function::Min, Function::Max];

    pub fn name(self) -> &'static str {
        ["count", "count-distinct", "sum", "avg", "min", "max"][self as usize]
    }
}

impl Reading {
    pub const UNTYPED: Reading = Reading::Cast(AtomicType::Untyped);

    pub fn type_of(self) -> AtomicType {
        match self {
            Reading::Cast(to) => to,
            Reading::String => AtomicType::String,
            Reading::Number => AtomicType::Double,
        }
    }
}

impl Operand {
    fn type_of(&self) -> AtomicType {
        match self {
            Operand::Term(term) => term.reading.type_of(),
            Operand::Constant(constant) => constant.type_of(),
        }
    }
}

impl Term {
    /// The node in `var` itself.
    pub fn node(var: Var) -> Term {
        Term { var, path: Vec::new(), reading: Reading::UNTYPED }
    }
}

impl Range {
    pub fn as_scan(&self) -> Option<Scan> {
        let Start::Document(scope) = &self.start else { return None };
        Some(Scan { pattern: Pattern { steps: self.steps.clone() }, ..Scan::documents(scope.clone()) })
    }
}

impl Test {
    /// Visits this test and all inside it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Test)) {
        visit(self);
        match self {
            Test::All(operands) | Test::Any(operands) => operands.iter().for_each(|operand| operand.walk(visit)),
            Test::Not(inner) | Test::Some(_, inner) => inner.walk(visit),
            Test::Meets(..) | Test::Compare(..) | Test::Unknown => {}
        }
    }

    /// Which of `ranges` the test looks at, by their places.
    pub fn looks_at(&self, ranges: &[Range]) -> Vec<usize> {
        let mut vars = Vec::new();
        self.walk(&mut |test| match test {
            Test::Meets(var, _) => vars.push(*var),
            Test::Compare(left, _, Operand::Term(right)) => vars.extend([left.var, right.var]),
            Test::Compare(left, ..) => vars.push(left.var),
            Test::Some(inner, _) => vars.extend(
                inner.iter().filter_map(|range| if let Start::Node(var) = range.start { Some(var) } else { None }),
            ),
            _ => {}
        });
        (0..ranges.len()).filter(|&range| vars.contains(&ranges[range].var)).collect()
    }

    /// The scans in it.
    pub fn scans(&self) -> Vec<Scan> {
        let mut scans = Vec::new();
        self.walk(&mut |test| {
            if let Test::Some(ranges, _) = test {
                scans.extend(ranges.iter().filter_map(Range::as_scan));
            }
        });
        scans
    }
}

impl Select {
    /// All the scans that it stands for.
    pub fn scans(&self) -> Vec<Scan> {
        self.ranges.iter().filter_map(Range::as_scan).chain(self.tests.iter().flat_map(Test::scans)).collect()
    }

    /// Whether `tests` tie all the ranges together. Otherwise their product would travel, and not each of them once.
    pub fn is_tied_by<'a>(&self, tests: impl Iterator<Item = &'a Test>) -> bool {
        let mut families: Vec<usize> = (0..self.ranges.len()).collect();
        let below = self.ranges.iter().enumerate().filter_map(|(at, range)| {
            Some(vec![at, self.ranges.iter().position(|above| range.start == Start::Node(above.var))?])
        });
        for tied in tests.map(|test| test.looks_at(&self.ranges)).chain(below) {
            let joined: Vec<usize> = tied.iter().map(|&range| families[range]).collect();
            families.iter_mut().filter(|family| joined.contains(family)).for_each(|family| *family = joined[0]);
        }
        families.iter().all(|family| *family == families[0])
    }
}
