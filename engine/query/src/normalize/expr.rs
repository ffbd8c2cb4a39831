//! Operators and primary expressions.

use xweir_xml::{Kind, Name, NodeTest};

use super::Normalizer;
use super::function_items::applied;
use super::settings::collated;
use super::types::{Target, checked};
use crate::atomic::{Arithmetic, Atomic, AtomicType, Comparison};
use crate::plan::{CheckMode, Clause, Expr, Op, SetOperator};
use crate::value::{ItemType, Occurrence, SequenceType};
use crate::xquery::ast::{self, BinaryOperator as Binary, ExprKind as Is};
use crate::{Error, Result, Span};

fn comparison(written: ast::Comparison) -> Comparison {
    match written {
        ast::Comparison::Equal => Comparison::Eq,
        ast::Comparison::NotEqual => Comparison::Ne,
        ast::Comparison::Less => Comparison::Lt,
        ast::Comparison::LessOrEqual => Comparison::Le,
        ast::Comparison::Greater => Comparison::Gt,
        ast::Comparison::GreaterOrEqual => Comparison::Ge,
    }
}

fn coerced(value: Expr, to: AtomicType, role: &str) -> Expr {
    checked(value, Some(SequenceType::new(ItemType::Atomic(to), Occurrence::Optional)), CheckMode::Coerce, role)
}

fn an_array() -> SequenceType {
    SequenceType::new(ItemType::Array(None), Occurrence::One)
}

pub(super) fn looked_up(base: Expr, key: Atomic) -> Expr {
    let span = base.span;
    Expr::call("xweir:lookup", [base, Expr::literal(key, span)], span)
}

fn number(kind: ast::NumberKind, text: &str, span: Span) -> Expr {
    let of = match kind {
        ast::NumberKind::Integer => AtomicType::Integer,
        ast::NumberKind::Decimal => AtomicType::Decimal,
        ast::NumberKind::Double => AtomicType::Double,
    };
    match Atomic::parse(text, of) {
        Ok(value) => Expr::literal(value, span),
        Err(error) => Expr::new(Op::Fail(Error::new("FOAR0002", error.message())), [], span),
    }
}

impl Normalizer<'_> {
    pub(super) fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        self.scoped(|this| this.descend(1, expr.span).and_then(|()| this.translate(expr)))
    }

    fn exprs<'e>(&mut self, written: impl IntoIterator<Item = &'e ast::Expr>) -> Result<Vec<Expr>> {
        written.into_iter().map(|expr| self.expr(expr)).collect()
    }

    fn apply<'e>(&mut self, op: Op, operands: impl IntoIterator<Item = &'e ast::Expr>, span: Span) -> Result<Expr> {
        Ok(Expr::new(op, self.exprs(operands)?, span))
    }

    fn translate(&mut self, expr: &ast::Expr) -> Result<Expr> {
        let span = expr.span;
        match &expr.kind {
            Is::String(text) => Ok(Expr::string(text, span)),
            Is::Number(kind, text) => Ok(number(*kind, text, span)),
            Is::Variable(name) => self.variable(name, span),
            Is::ContextItem => Ok(self.context_item(span)),
            Is::Sequence(operands) if operands.is_empty() => Ok(Expr::empty(span)),
            Is::Sequence(operands) => self.apply(Op::Sequence, operands, span),
            Is::Parenthesized(inner) | Is::Ordered(inner) | Is::Unordered(inner) => self.expr(inner),
            Is::Or(operands) => self.apply(Op::Or, operands, span),
            Is::And(operands) => self.apply(Op::And, operands, span),
            Is::Concat(operands) => Ok(Expr::call("fn:concat", self.exprs(operands)?, span)),
            Is::Binary(operator, left, right) => self.binary(*operator, left, right, span),
            Is::Unary(ast::Sign::Minus, operand) => self.apply(Op::Negate, [&**operand], span),
            Is::Unary(ast::Sign::Plus, operand) => {
                Ok(coerced(self.expr(operand)?, AtomicType::Numeric, "the operand of `+`"))
            }
            Is::InstanceOf(operand, of) => self.apply(Op::InstanceOf(self.sequence_type(of)?), [&**operand], span),
            Is::Treat(operand, of) => Ok(checked(
                self.expr(operand)?,
                Some(self.sequence_type(of)?),
                CheckMode::Match("XPDY0050"),
                "the value",
            )),
            Is::Castable(operand, target) => self.castable(operand, target, span),
            Is::Cast(operand, target) => {
                let (value, to) = (self.expr(operand)?, self.cast_target(target)?);
                Ok(self.cast_one(value, to, target.optional, span))
            }
            Is::If { test, then, otherwise } => self.apply(Op::If, [&**test, then, otherwise], span),
            Is::Flwor { clauses, result } => self.flwor(clauses, result, span),
            Is::Quantified { quantifier, bindings, test } => self.quantified(*quantifier, bindings, test, span),
            Is::Switch { operand, cases, default } => self.switch(operand, cases, default, span),
            Is::Typeswitch { operand, cases, default } => self.typeswitch(operand, cases, default, span),
            Is::Path { rooted, steps } => self.path(*rooted, steps, span),
            Is::AxisStep(step) => self.relative_step(step, span),
            Is::Filter { base, predicate } => self.expr(base).and_then(|base| self.filter(base, predicate, false)),
            Is::Call { name, arguments } => self.call(name, None, arguments, span),
            Is::Arrow { input, target: ast::ArrowTarget::Named(name), arguments } => {
                self.call(name, Some(input), arguments, span)
            }
            Is::Extension { pragmas, body } => {
                pragmas.iter().try_for_each(|pragma| self.name(&pragma.name, "").map(drop))?;
                body.as_ref().map_or_else(
                    || super::error("XQST0079", "xweir knows no pragma, so the braces need an expression", span),
                    |body| self.expr(body),
                )
            }
            Is::Validate { .. } => super::error("XQST0075", "xweir does not validate against schemas", span),
            Is::Try { body, catches } => self.attempt(body, catches, span),
            Is::Lookup { base, key } => self.lookup(base.as_deref(), key, span),
            Is::Arrow { input, target: ast::ArrowTarget::Dynamic(function), arguments } => {
                let (function, args) = (self.expr(function)?, self.arguments(Some(input), arguments)?);
                Ok(applied(function, args, span))
            }
            Is::DynamicCall { function, arguments } => {
                Ok(applied(self.expr(function)?, self.arguments(None, arguments)?, span))
            }
            Is::FunctionReference { name, arity } => self.written_reference(name, arity, span),
            Is::InlineFunction { annotations, signature, body } => self.inline_function(annotations, signature, body),
            Is::Map(entries) => self.map(entries, span),
            Is::SquareArray(members) => Ok(Expr::call("xweir:array", self.exprs(members)?, span)),
            Is::CurlyArray(items) => Ok(Expr::call("xweir:array-of-items", [self.expr(items)?], span)),
            Is::StringConstructor(parts) => self.string_constructor(parts, span),
            _ => self.constructor(expr),
        }
    }

    fn map(&mut self, entries: &[(ast::Expr, ast::Expr)], span: Span) -> Result<Expr> {
        let one = SequenceType::new(ItemType::Atomic(AtomicType::AnyAtomic), Occurrence::One);
        let mut args = Vec::new();
        for (key, value) in entries {
            args.push(checked(self.expr(key)?, Some(one.clone()), CheckMode::Coerce, "a key"));
            args.push(self.expr(value)?);
        }
        Ok(Expr::call("xweir:map", args, span))
    }

    fn string_constructor(&mut self, written: &[ast::TemplatePart], span: Span) -> Result<Expr> {
        let part = |part: &ast::TemplatePart| match part {
            ast::TemplatePart::Text(plain) => Ok(Expr::string(plain, span)),
            ast::TemplatePart::Enclosed(inner) => {
                Ok(Expr::call("fn:string-join", [self.expr(inner)?, Expr::string(" ", span)], span))
            }
        };
        let parts = written.iter().map(part).collect::<Result<Vec<_>>>()?;
        Ok(Expr::call("fn:string-join", [Expr::new(Op::Sequence, parts, span)], span))
    }

    fn castable(&mut self, operand: &ast::Expr, target: &ast::SingleType, span: Span) -> Result<Expr> {
        match self.cast_target(target)? {
            Target::One(to) if to != AtomicType::QName => {
                self.apply(Op::Castable { to, optional: target.optional }, [operand], span)
            }
            // These casts are whole expressions, so they are tried. The operand's own errors stay outside.
            to => {
                let (value, operand) = (self.temporary("."), Expr::call("fn:data", [self.expr(operand)?], span));
                let cast = self.cast_one(Expr::variable(value, span), to, target.optional, span);
                let succeeds = cast.under(Op::Try(vec![NodeTest::ANY])).under(Op::InstanceOf(an_array()));
                Ok(Expr::flwor([Clause::bind(value, operand)], succeeds, span))
            }
        }
    }

    fn cast_one(&mut self, value: Expr, to: Target, is_optional: bool, span: Span) -> Expr {
        let one = SequenceType::new(ItemType::Any, Occurrence::One);
        self.cast(
            checked(value, (!is_optional).then_some(one), CheckMode::Match("XPTY0004"), "the value to cast"),
            to,
            span,
        )
    }

    fn lookup(&mut self, base: Option<&ast::Expr>, key: &ast::Key, span: Span) -> Result<Expr> {
        let base = base.map_or(Ok(self.context_item(span)), |base| self.expr(base))?;
        Ok(match key {
            ast::Key::Wildcard => Expr::call("xweir:lookup-all", [base], span),
            ast::Key::Name(name) => looked_up(base, Atomic::String(name.clone())),
            ast::Key::Value(keys) => Expr::call("xweir:lookup", [base, self.expr(keys)?], span),
        })
    }

    /// The outcome is bound to a variable, and the handlers are branches on it.
    fn attempt(&mut self, body: &ast::Expr, catches: &[ast::Catch], span: Span) -> Result<Expr> {
        self.descend(catches.len(), span)?;
        let (body, outcome, mut tests, mut handlers) = (self.expr(body)?, self.temporary("."), Vec::new(), Vec::new());
        let part = |key: &str| looked_up(Expr::variable(outcome, span), Atomic::String(key.into()));
        let parts = ["code", "description", "value", "module", "line-number", "column-number", "additional"];
        let bindings =
            parts.map(|key| Clause::bind(self.bind_name(Name::new("err", key, Error::NAMESPACE)), part(key)));
        for catch in catches {
            for test in &catch.errors {
                tests.push(match test {
                    ast::NameTest::Name(name) => NodeTest::named(Kind::Element, &self.element_name(name)?),
                    ast::NameTest::Any => NodeTest::ANY,
                    ast::NameTest::AnyNamespace(local) => NodeTest::new(None, None, Some(local)),
                    ast::NameTest::AnyLocal(qualifier, span) => {
                        NodeTest::new(None, Some(self.namespace(qualifier, "", *span)?), None)
                    }
                });
            }
            let tests_so_far = Expr::literal(Atomic::Integer(tests.len() as i64), span);
            handlers.push((
                Expr::new(Op::ValueCompare(Comparison::Lt), [part("test"), tests_so_far], span),
                self.expr(&catch.body)?,
            ));
        }
        let last = handlers.pop().map_or(Expr::empty(span), |(_, handler)| handler);
        let handler = handlers
            .into_iter()
            .rev()
            .fold(last, |later, (test, handler)| Expr::new(Op::If, [test, handler, later], span));
        let succeeded = Expr::variable(outcome, span).under(Op::InstanceOf(an_array()));
        let value = looked_up(Expr::variable(outcome, span), Atomic::Integer(1));
        let branches = Expr::new(Op::If, [succeeded, value, Expr::flwor(bindings, handler, span)], span);
        Ok(Expr::flwor([Clause::bind(outcome, body.under(Op::Try(tests)))], branches, span))
    }

    fn binary(&mut self, operator: Binary, left: &ast::Expr, right: &ast::Expr, span: Span) -> Result<Expr> {
        let op = match operator {
            Binary::GeneralComparison(written) => Op::GeneralCompare(comparison(written)),
            Binary::ValueComparison(written) => Op::ValueCompare(comparison(written)),
            Binary::Is => Op::NodeCompare(Comparison::Eq),
            Binary::Precedes => Op::NodeCompare(Comparison::Lt),
            Binary::Follows => Op::NodeCompare(Comparison::Gt),
            Binary::Add => Op::Arithmetic(Arithmetic::Add),
            Binary::Subtract => Op::Arithmetic(Arithmetic::Subtract),
            Binary::Multiply => Op::Arithmetic(Arithmetic::Multiply),
            Binary::Divide => Op::Arithmetic(Arithmetic::Divide),
            Binary::IntegerDivide => Op::Arithmetic(Arithmetic::IntegerDivide),
            Binary::Modulo => Op::Arithmetic(Arithmetic::Modulo),
            Binary::Union => Op::Combine(SetOperator::Union),
            Binary::Intersect => Op::Combine(SetOperator::Intersect),
            Binary::Except => Op::Combine(SetOperator::Except),
            Binary::SimpleMap => {
                return self.expr(left).and_then(|input| self.for_each(input, |this| this.expr(right), span));
            }
            Binary::Range => {
                let bounds = [self.expr(left)?, self.expr(right)?];
                return Ok(Expr::new(
                    Op::Range,
                    bounds.map(|bound| coerced(bound, AtomicType::Integer, "a bound of `to`")),
                    span,
                ));
            }
        };
        let collation =
            self.settings.collation.clone().filter(|_| matches!(op, Op::GeneralCompare(_) | Op::ValueCompare(_)));
        Ok(Expr::new(op, [self.expr(left)?, self.expr(right)?].map(|side| collated(side, collation.as_deref())), span))
    }
}
