//! Operators and primary expressions.

use super::types::checked;
use super::{Normalizer, unsupported};
use crate::atomic::{Arithmetic, Atomic, AtomicType, Comparison};
use crate::plan::{CheckMode, Expr, Op, SetOperator};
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

    fn apply<'e>(&mut self, op: Op, operands: impl IntoIterator<Item = &'e ast::Expr>, span: Span) -> Result<Expr> {
        Ok(Expr::new(op, operands.into_iter().map(|operand| self.expr(operand)).collect::<Result<Vec<_>>>()?, span))
    }

    fn translate(&mut self, expr: &ast::Expr) -> Result<Expr> {
        let span = expr.span;
        match &expr.kind {
            Is::String(text) => Ok(Expr::literal(Atomic::String(text.into()), span)),
            Is::Number(kind, text) => Ok(number(*kind, text, span)),
            Is::Variable(name) => self.variable(name, span),
            Is::ContextItem => Ok(self.context_item(span)),
            Is::Sequence(operands) if operands.is_empty() => Ok(Expr::empty(span)),
            Is::Sequence(operands) => self.apply(Op::Sequence, operands, span),
            Is::Parenthesized(inner) | Is::Ordered(inner) | Is::Unordered(inner) => self.expr(inner),
            Is::Or(operands) => self.apply(Op::Or, operands, span),
            Is::And(operands) => self.apply(Op::And, operands, span),
            Is::Concat(operands) => Ok(Expr::call("fn:concat", self.apply(Op::Sequence, operands, span)?.args, span)),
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
            Is::Castable(operand, target) => match self.cast_target(target)? {
                AtomicType::QName => unsupported("castable as xs:QName", span),
                to => self.apply(Op::Castable { to, optional: target.optional }, [&**operand], span),
            },
            Is::Cast(operand, target) => {
                let one = (!target.optional).then_some(SequenceType::new(ItemType::Any, Occurrence::One));
                let value = checked(self.expr(operand)?, one, CheckMode::Match("XPTY0004"), "the value to cast");
                Ok(self.cast(value, self.cast_target(target)?, span))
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
            Is::Try { .. } => unsupported("try/catch", span),
            Is::Lookup { .. } => unsupported("the lookup operator `?`", span),
            Is::Arrow { .. } | Is::DynamicCall { .. } => unsupported("calling a function item", span),
            Is::FunctionReference { .. } => unsupported("a named function reference", span),
            Is::InlineFunction { .. } => unsupported("an inline function", span),
            Is::Map(_) => unsupported("a map constructor", span),
            Is::SquareArray(_) | Is::CurlyArray(_) => unsupported("an array constructor", span),
            Is::StringConstructor(_) => unsupported("a string constructor", span),
            _ => self.constructor(expr),
        }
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
        self.apply(op, [left, right], span)
    }
}
