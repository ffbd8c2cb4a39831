//! Paths, name tests, subscripts and `ancestor(..)`.

use xweir_xml::Axis;

use super::build::At;
use super::methods;
use super::translate::{Focus, Value, nodes, test, value};
use super::tree::{Filter, Kind, Name, Selector, Step, Term};
use crate::Result;
use crate::xquery::ast::{BinaryOperator, Comparison, Expr, ExprKind, KindTest, NameTest, NodeTest, PathStep, Text};

pub fn path(rooted: bool, steps: &[Step], at: At) -> Result<Value> {
    let Some((last, earlier)) = steps.split_last() else { return Ok(Value::Nodes(at.linked(rooted, Vec::new()))) };
    let mut path = Vec::new();
    for step in earlier {
        extend(&mut path, rooted, step.after_double_slash, nodes(&step.term)?);
    }
    let ending_in = |mut path, nodes| {
        extend(&mut path, rooted, last.after_double_slash, nodes);
        at.linked(rooted, path)
    };
    match &last.term.kind {
        Kind::Method(None, method) => return methods::of_each(Value::Nodes(ending_in(path, at.dot())), *method, at),
        // The set of `a//b!count()` is all that lies below one `a`, rather than the children of each node there.
        Kind::Method(Some(subject), method) if last.after_double_slash => {
            let mut below = Vec::new();
            extend(&mut below, false, true, nodes(subject)?);
            return Ok(match methods::of_each(Value::Nodes(at.linked(false, below)), *method, at)? {
                Value::Properties(below, property) => {
                    extend(&mut path, rooted, false, below);
                    Value::Properties(at.linked(rooted, path), property)
                }
                values => methods::for_each(at.linked(rooted, path), values, at),
            });
        }
        _ => {}
    }
    Ok(match value(&last.term)? {
        Value::Nodes(nodes) => Value::Nodes(ending_in(path, nodes)),
        Value::Properties(nodes, property) => Value::Properties(ending_in(path, nodes), property),
        values => methods::for_each(ending_in(path, at.dot()), values, at),
    })
}

/// Leaves out `.` and takes groups apart, since only plain steps reach a scan.
fn extend(path: &mut Vec<PathStep>, rooted: bool, after_double_slash: bool, expr: Expr) {
    let at = At(expr.span);
    if after_double_slash && !rooted && path.is_empty() {
        path.push(PathStep { after_double_slash: false, expr: at.dot() });
    }
    match expr.kind {
        ExprKind::ContextItem if after_double_slash => path
            .push(PathStep { after_double_slash: false, expr: at.kind_step(Axis::DescendantOrSelf, KindTest::Node) }),
        ExprKind::ContextItem => {}
        ExprKind::Path { rooted: false, steps } => {
            for (index, step) in steps.into_iter().enumerate() {
                extend(path, rooted, if index == 0 { after_double_slash } else { step.after_double_slash }, step.expr);
            }
        }
        _ => path.push(PathStep { after_double_slash, expr }),
    }
}

pub fn parent(at: At) -> Expr {
    at.kind_step(Axis::Parent, KindTest::Node)
}

/// On a step, a position counts within the parent; on anything else, over the whole set.
pub fn filtered(base: &Term, filters: &[Filter], at: At) -> Result<Expr> {
    match base.kind {
        Kind::Select(selector) => select(selector, filters, at),
        _ => filters.iter().try_fold(nodes(base)?, |base, filter| Ok(at.filter(base, predicate(filter)?))),
    }
}

pub fn select(selector: Selector, filters: &[Filter], at: At) -> Result<Expr> {
    let axis = if let Selector::Attribute(_) = selector { Axis::Attribute } else { Axis::Child };
    select_along(axis, selector, filters, at)
}

fn select_along(axis: Axis, selector: Selector, filters: &[Filter], at: At) -> Result<Expr> {
    let (test, prefix_test) = match selector {
        Selector::Element(name) | Selector::Attribute(name) => name_test(name, axis, at),
        Selector::Text => (NodeTest::Kind(KindTest::Text), None),
        Selector::Comment => (NodeTest::Kind(KindTest::Comment), None),
        Selector::Node => (NodeTest::Kind(KindTest::Node), None),
        Selector::Instruction(target) => {
            let target = target.map(|target| Text { value: target.into(), span: at.0 });
            (NodeTest::Kind(KindTest::ProcessingInstruction(target)), None)
        }
    };
    let predicates = prefix_test.map(Ok).into_iter().chain(filters.iter().map(predicate));
    Ok(at.step(axis, test, predicates.collect::<Result<_>>()?))
}

/// XQL declares no namespaces, so a prefix is a predicate on the name as the document spells it.
fn name_test(name: Name, axis: Axis, at: At) -> (NodeTest, Option<Expr>) {
    let has_prefix = |node, prefix| at.call("starts-with", [at.call("name", [node]), at.string(format!("{prefix}:"))]);
    let (test, prefix_test) = match (name.prefix, name.local) {
        (None | Some("*"), "*") => (NameTest::Any, None),
        (Some("*"), local) => (NameTest::AnyNamespace(local.into()), None),
        (Some(prefix), "*") if axis == Axis::Attribute => {
            let is_unprefixed = at.not(at.call("contains", [at.of_dot("name"), at.string(":")]));
            let inherits = at.expr(ExprKind::And(vec![is_unprefixed, has_prefix(parent(at), prefix)]));
            (NameTest::Any, Some(at.expr(ExprKind::Or(vec![has_prefix(at.dot(), prefix), inherits]))))
        }
        (Some(prefix), "*") => (NameTest::Any, Some(has_prefix(at.dot(), prefix))),
        (prefix @ (None | Some("xml")), local) => (NameTest::Name(at.name(prefix, local)), None),
        (Some(prefix), local) => {
            let is_spelled = at.compare(at.of_dot("name"), Comparison::Equal, at.string(format!("{prefix}:{local}")));
            (NameTest::AnyNamespace(local.into()), Some(is_spelled))
        }
    };
    (NodeTest::Name(test), prefix_test)
}

fn predicate(filter: &Filter) -> Result<Expr> {
    match filter {
        Filter::Test(term) => test(term, Focus::OneNode),
        Filter::Subscript(ranges, span) => Ok(subscript(ranges, At(*span))),
    }
}

fn subscript(ranges: &[(i64, i64)], at: At) -> Expr {
    let position_of = |index: i64| match index {
        0.. => at.integer(index + 1),
        -1 => at.call("last", []),
        _ => at.binary(at.call("last", []), BinaryOperator::Subtract, at.integer(-index - 1)),
    };
    let position_is = |comparison, index| at.compare(at.call("position", []), comparison, position_of(index));
    let within = |&(first, last): &(i64, i64)| match first {
        _ if first == last => position_is(Comparison::Equal, first),
        0 => position_is(Comparison::LessOrEqual, last),
        _ => at.expr(ExprKind::And(vec![
            position_is(Comparison::GreaterOrEqual, first),
            position_is(Comparison::LessOrEqual, last),
        ])),
    };
    match ranges {
        [(first, last)] if first == last => position_of(*first),
        [range] => within(range),
        _ => at.expr(ExprKind::Or(ranges.iter().map(within).collect())),
    }
}

/// The nearest ancestor that `pattern` selects from somewhere above it.
pub fn ancestor(pattern: &Term, at: At) -> Result<Expr> {
    let ancestors = |predicates| at.step(Axis::Ancestor, NodeTest::Name(NameTest::Any), predicates);
    if can_read_upward(pattern) {
        return Ok(ancestors(vec![read_upward(pattern, Axis::Itself)?, at.integer(1)]));
    }
    let selected = at.path([at.kind_step(Axis::Ancestor, KindTest::Node), nodes(pattern)?]);
    Ok(at.filter(at.binary(ancestors(Vec::new()), BinaryOperator::Intersect, selected), at.call("last", [])))
}

/// Whether a node can be matched by looking only at it and above it, which spares a search of its siblings.
fn can_read_upward(pattern: &Term) -> bool {
    let is_plain = |filter: &Filter| matches!(filter, Filter::Test(test) if !test.is_positional());
    let is_step = |term: &Term| match &term.kind {
        Kind::Filtered(base, filters) => {
            matches!(base.kind, Kind::Select(Selector::Element(_))) && filters.iter().all(is_plain)
        }
        kind => matches!(kind, Kind::Select(Selector::Element(_))),
    };
    match &pattern.kind {
        Kind::Union(patterns) => patterns.iter().all(can_read_upward),
        Kind::Path { rooted: false, steps } => steps.iter().all(|step| is_step(&step.term)),
        _ => is_step(pattern),
    }
}

/// `book//author` becomes `self::author/ancestor::book`.
fn read_upward(pattern: &Term, axis: Axis) -> Result<Expr> {
    let at = At(pattern.span);
    match (&pattern.kind, pattern.selector()) {
        (Kind::Union(patterns), _) => {
            Ok(at.expr(ExprKind::Or(patterns.iter().map(|one| read_upward(one, axis)).collect::<Result<_>>()?)))
        }
        (Kind::Path { steps, .. }, _) => {
            let links =
                steps.iter().rev().map(|step| if step.after_double_slash { Axis::Ancestor } else { Axis::Parent });
            let upward = steps.iter().rev().zip(std::iter::once(axis).chain(links));
            Ok(at.path(upward.map(|(step, axis)| read_upward(&step.term, axis)).collect::<Result<Vec<_>>>()?))
        }
        (Kind::Filtered(_, filters), Some(selector)) => select_along(axis, selector, filters, at),
        (_, selector) => select_along(axis, selector.unwrap_or(Selector::Node), &[], at),
    }
}
