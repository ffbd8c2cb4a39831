//! Selects to and from their messages.

use xweir_query::atomic::{Atomic, AtomicType};
use xweir_query::plan::{Scope, SortKey, Var};
use xweir_query::relational::{
    Aggregate, Function, Grouping, Limit, Operand, Range, Reading, Select, SortBy, Start, Term, Test,
};
use xweir_query::{Error, Result};

use crate::pattern::{COMPARISONS, read_condition, read_downward_steps, write_condition, write_steps, wrong};
use crate::v1::test::Test as Wire;
use crate::{read_parts, v1, write_parts};

/// The caller fills in `documents`.
impl From<&Select> for v1::SelectRequest {
    fn from(select: &Select) -> v1::SelectRequest {
        let aggregate = |Aggregate { function, term, is_of_nodes }: &Aggregate| v1::Aggregate {
            function: function.name().into(),
            term: Some(write_term(term)),
            is_of_nodes: *is_of_nodes,
        };
        let sort_key = |(by, way): &(SortBy, SortKey)| v1::SortKey {
            by: Some(match by {
                SortBy::Term(term) => v1::sort_key::By::Term(write_term(term)),
                SortBy::Output(place) => v1::sort_key::By::Output(*place as u32),
            }),
            descending: way.descending,
            empty_greatest: way.empty_greatest,
        };
        v1::SelectRequest {
            documents: Default::default(),
            ranges: select.ranges.iter().map(write_range).collect(),
            tests: select.tests.iter().map(write_test).collect(),
            grouping: select.grouping.as_ref().map(|grouping| v1::Grouping {
                keys: grouping.keys.iter().map(write_term).collect(),
                aggregates: grouping.aggregates.iter().map(aggregate).collect(),
            }),
            order: select.order.iter().map(sort_key).collect(),
            limit: select.limit.map(|limit| limit.count),
            among_siblings: select.limit.is_some_and(|limit| limit.among_siblings),
        }
    }
}

impl From<&Atomic> for v1::Atomic {
    fn from(value: &Atomic) -> v1::Atomic {
        v1::Atomic { r#type: value.type_of().local_name().into(), text: value.to_string() }
    }
}

impl v1::Atomic {
    pub fn value(&self) -> Result<Option<Atomic>> {
        let of = || AtomicType::named(&self.r#type).ok_or_else(|| wrong("type"));
        (!self.r#type.is_empty()).then(|| Atomic::parse(&self.text, of()?)).transpose()
    }
}

fn write_range(range: &Range) -> v1::Range {
    let start = match &range.start {
        Start::Document(scope) => v1::range::Start::Document(scope.uri.to_string()),
        Start::Node(var) => v1::range::Start::Node(var.0),
    };
    v1::Range {
        variable: range.var.0,
        start: Some(start),
        path: Some(write_steps(&range.steps)),
        parts: write_parts(&range.parts),
    }
}

fn write_term(term: &Term) -> v1::Term {
    let reading = match term.reading {
        Reading::Cast(to) => to.local_name(),
        Reading::String => "string()",
        Reading::Number => "number()",
    };
    v1::Term { variable: term.var.0, path: Some(write_steps(&term.path)), reading: reading.into() }
}

fn write_test(test: &Test) -> v1::Test {
    let list = |operands: &[Test]| v1::Tests { operands: operands.iter().map(write_test).collect() };
    let wire = match test {
        Test::All(operands) => Wire::All(list(operands)),
        Test::Any(operands) => Wire::Any(list(operands)),
        Test::Not(inner) => Wire::Not(Box::new(write_test(inner))),
        Test::Meets(var, condition) => {
            Wire::Meets(v1::Meets { variable: var.0, condition: Some(write_condition(condition)) })
        }
        Test::Compare(left, comparison, right) => Wire::Compare(v1::Compare {
            left: Some(write_term(left)),
            operator: comparison.symbol().into(),
            right: Some(match right {
                Operand::Term(term) => v1::compare::Right::Term(write_term(term)),
                Operand::Constant(value) => v1::compare::Right::Constant(value.into()),
            }),
        }),
        Test::Some(ranges, inner) => Wire::Exists(Box::new(v1::Exists {
            ranges: ranges.iter().map(write_range).collect(),
            test: Some(Box::new(write_test(inner))),
        })),
        Test::Unknown => return v1::Test { test: None },
    };
    v1::Test { test: Some(wire) }
}

fn each<W, T>(wires: &[W], read: impl Fn(&W) -> Result<T>) -> Result<Vec<T>> {
    wires.iter().map(read).collect()
}

fn given<'a, T>(field: &'a Option<T>, what: &str) -> Result<&'a T> {
    field.as_ref().ok_or_else(|| wrong(what))
}

impl TryFrom<&v1::SelectRequest> for Select {
    type Error = Error;

    fn try_from(wire: &v1::SelectRequest) -> Result<Select> {
        let aggregate = |wire: &v1::Aggregate| {
            let function = Function::ALL.into_iter().find(|known| known.name() == wire.function);
            let term = read_term(given(&wire.term, "aggregate")?)?;
            Ok(Aggregate { function: *given(&function, "aggregate")?, term, is_of_nodes: wire.is_of_nodes })
        };
        let grouping = |wire: &v1::Grouping| {
            Ok::<_, Error>(Grouping {
                keys: each(&wire.keys, read_term)?,
                aggregates: each(&wire.aggregates, aggregate)?,
            })
        };
        let sort_key = |wire: &v1::SortKey| {
            let by = match given(&wire.by, "sort key")? {
                v1::sort_key::By::Term(term) => SortBy::Term(read_term(term)?),
                v1::sort_key::By::Output(place) => SortBy::Output(*place as usize),
            };
            Ok((by, SortKey { descending: wire.descending, empty_greatest: wire.empty_greatest }))
        };
        Ok(Select {
            ranges: each(&wire.ranges, read_range)?,
            tests: each(&wire.tests, read_test)?,
            grouping: wire.grouping.as_ref().map(grouping).transpose()?,
            order: each(&wire.order, sort_key)?,
            limit: wire.limit.map(|count| Limit { count, among_siblings: wire.among_siblings }),
        })
    }
}

fn read_range(wire: &v1::Range) -> Result<Range> {
    let start = match given(&wire.start, "range")? {
        v1::range::Start::Document(uri) => Start::Document(Scope::new(uri, false)),
        v1::range::Start::Node(var) => Start::Node(Var(*var)),
    };
    let steps = read_downward_steps(given(&wire.path, "range")?)?;
    Ok(Range { var: Var(wire.variable), start, steps, parts: read_parts(wire.parts.as_ref())? })
}

fn read_term(wire: &v1::Term) -> Result<Term> {
    let reading = match wire.reading.as_str() {
        "string()" => Reading::String,
        "number()" => Reading::Number,
        name => Reading::Cast(*given(&AtomicType::named(name), "reading")?),
    };
    Ok(Term { var: Var(wire.variable), path: read_downward_steps(given(&wire.path, "term")?)?, reading })
}

fn read_test(wire: &v1::Test) -> Result<Test> {
    let Some(test) = &wire.test else { return Ok(Test::Unknown) };
    Ok(match test {
        Wire::All(list) => Test::All(each(&list.operands, read_test)?),
        Wire::Any(list) => Test::Any(each(&list.operands, read_test)?),
        Wire::Not(inner) => Test::Not(Box::new(read_test(inner)?)),
        Wire::Meets(meets) => Test::Meets(Var(meets.variable), read_condition(given(&meets.condition, "test")?)?),
        Wire::Exists(exists) => {
            Test::Some(each(&exists.ranges, read_range)?, Box::new(read_test(given(&exists.test, "test")?)?))
        }
        Wire::Compare(compare) => {
            let right = match given(&compare.right, "comparison")? {
                v1::compare::Right::Term(term) => Operand::Term(read_term(term)?),
                // A QName does not come back from its text.
                v1::compare::Right::Constant(value) => match value.value() {
                    Ok(Some(value)) => Operand::Constant(value),
                    _ => return Ok(Test::Unknown),
                },
            };
            let comparison = COMPARISONS.into_iter().find(|known| known.symbol() == compare.operator);
            Test::Compare(read_term(given(&compare.left, "comparison")?)?, *given(&comparison, "comparison")?, right)
        }
    })
}
