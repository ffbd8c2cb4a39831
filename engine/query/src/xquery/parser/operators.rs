//! Operators, by precedence climbing.

use super::Parser;
use crate::Result;
use crate::xquery::ast::{ArrowTarget, BinaryOperator, Comparison, Expr, ExprKind, Sign};

/// From the loosest to the tightest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    Comma,
    Or,
    And,
    Comparison,
    Concat,
    Range,
    Additive,
    Multiplicative,
    Union,
    Intersect,
    InstanceOf,
    Treat,
    Castable,
    Cast,
    Arrow,
}

impl Precedence {
    /// Whether `a op b op c` is allowed.
    fn chains(self) -> bool {
        !matches!(self, Self::Comparison | Self::Range | Self::InstanceOf | Self::Treat | Self::Castable | Self::Cast)
    }
}

enum Operator {
    Nary(fn(Vec<Expr>) -> ExprKind),
    Binary(BinaryOperator),
    InstanceOf,
    Treat,
    Castable,
    Cast,
    Arrow,
}

fn operator(token: &str) -> Option<(Precedence, Operator)> {
    let binary = |precedence, operator| (precedence, Operator::Binary(operator));
    let general = |comparison| binary(Precedence::Comparison, BinaryOperator::GeneralComparison(comparison));
    let value = |comparison| binary(Precedence::Comparison, BinaryOperator::ValueComparison(comparison));
    Some(match token {
        "or" => (Precedence::Or, Operator::Nary(ExprKind::Or)),
        "and" => (Precedence::And, Operator::Nary(ExprKind::And)),
        "=" => general(Comparison::Equal),
        "!=" => general(Comparison::NotEqual),
        "<" => general(Comparison::Less),
        "<=" => general(Comparison::LessOrEqual),
        ">" => general(Comparison::Greater),
        ">=" => general(Comparison::GreaterOrEqual),
        "eq" => value(Comparison::Equal),
        "ne" => value(Comparison::NotEqual),
        "lt" => value(Comparison::Less),
        "le" => value(Comparison::LessOrEqual),
        "gt" => value(Comparison::Greater),
        "ge" => value(Comparison::GreaterOrEqual),
        "is" => binary(Precedence::Comparison, BinaryOperator::Is),
        "<<" => binary(Precedence::Comparison, BinaryOperator::Precedes),
        ">>" => binary(Precedence::Comparison, BinaryOperator::Follows),
        "||" => (Precedence::Concat, Operator::Nary(ExprKind::Concat)),
        "to" => binary(Precedence::Range, BinaryOperator::Range),
        "+" => binary(Precedence::Additive, BinaryOperator::Add),
        "-" => binary(Precedence::Additive, BinaryOperator::Subtract),
        "*" => binary(Precedence::Multiplicative, BinaryOperator::Multiply),
        "div" => binary(Precedence::Multiplicative, BinaryOperator::Divide),
        "idiv" => binary(Precedence::Multiplicative, BinaryOperator::IntegerDivide),
        "mod" => binary(Precedence::Multiplicative, BinaryOperator::Modulo),
        "union" | "|" => binary(Precedence::Union, BinaryOperator::Union),
        "intersect" => binary(Precedence::Intersect, BinaryOperator::Intersect),
        "except" => binary(Precedence::Intersect, BinaryOperator::Except),
        "instance" => (Precedence::InstanceOf, Operator::InstanceOf),
        "treat" => (Precedence::Treat, Operator::Treat),
        "castable" => (Precedence::Castable, Operator::Castable),
        "cast" => (Precedence::Cast, Operator::Cast),
        "=>" => (Precedence::Arrow, Operator::Arrow),
        _ => return None,
    })
}

impl Parser<'_> {
    /// An expression that may have commas.
    pub(super) fn expr(&mut self) -> Result<Expr> {
        self.nested(|parser| {
            let start = parser.token_start();
            let first = parser.keyword_or_operator_expr()?;
            if !parser.eat(",") {
                return Ok(first);
            }
            parser.deepen()?;
            let mut operands = parser.separated(",", Self::expr_single)?;
            operands.insert(0, first);
            Ok(parser.finish(start, ExprKind::Sequence(operands)))
        })
    }

    pub(super) fn expr_single(&mut self) -> Result<Expr> {
        self.nested(Self::keyword_or_operator_expr)
    }

    fn keyword_or_operator_expr(&mut self) -> Result<Expr> {
        let start = self.token_start();
        let Some(rule) = self.keyword_rule() else { return self.operators_above(Precedence::Comma) };
        let kind = rule(self)?;
        Ok(self.finish(start, kind))
    }

    fn operators_above(&mut self, floor: Precedence) -> Result<Expr> {
        let start = self.token_start();
        let mut left = self.unary()?;
        let mut previous: Option<(Precedence, &str)> = None;
        loop {
            let token = self.peek();
            let Some((precedence, operator)) = operator(token).filter(|(precedence, _)| *precedence > floor) else {
                return Ok(left);
            };
            if let Some((ceiling, earlier)) = previous
                && (precedence > ceiling || precedence == ceiling && !precedence.chains())
            {
                return Err(self.error(format!("put the `{earlier}` expression before this `{token}` in parentheses")));
            }
            previous = Some((precedence, token));
            self.deepen()?;
            let kind = self.operation(left, precedence, operator)?;
            left = self.finish(start, kind);
        }
    }

    /// Reads `operator`, which is at the cursor, and what follows it.
    fn operation(&mut self, left: Expr, precedence: Precedence, operator: Operator) -> Result<ExprKind> {
        let token = self.peek();
        self.bump();
        match operator {
            Operator::InstanceOf => self.expect("of")?,
            Operator::Treat | Operator::Castable | Operator::Cast => self.expect("as")?,
            Operator::Nary(_) | Operator::Binary(_) | Operator::Arrow => {}
        }
        let operand = |parser: &mut Self| parser.nested(|parser| parser.operators_above(precedence));
        Ok(match operator {
            Operator::Nary(build) => {
                let mut operands = self.separated(token, operand)?;
                operands.insert(0, left);
                build(operands)
            }
            Operator::Binary(operator) => ExprKind::Binary(operator, left.into(), operand(self)?.into()),
            Operator::InstanceOf => ExprKind::InstanceOf(left.into(), self.sequence_type()?.into()),
            Operator::Treat => ExprKind::Treat(left.into(), self.sequence_type()?.into()),
            Operator::Castable => ExprKind::Castable(left.into(), self.single_type()?.into()),
            Operator::Cast => ExprKind::Cast(left.into(), self.single_type()?.into()),
            Operator::Arrow => {
                ExprKind::Arrow { input: left.into(), target: self.arrow_target()?, arguments: self.arguments()? }
            }
        })
    }

    fn arrow_target(&mut self) -> Result<ArrowTarget> {
        if self.at_name() {
            Ok(ArrowTarget::Named(self.eqname()?))
        } else if matches!(self.peek(), "$" | "(") {
            Ok(ArrowTarget::Dynamic(self.nested(Self::primary)?.into()))
        } else {
            Err(self.expected("a function name, a variable or `(`"))
        }
    }

    fn unary(&mut self) -> Result<Expr> {
        let start = self.token_start();
        let kind = match self.peek() {
            "+" => self.signed(Sign::Plus)?,
            "-" => self.signed(Sign::Minus)?,
            "(#" => self.extension()?,
            "validate" if matches!(self.peek_second(), "{" | "lax" | "strict" | "type") => self.validate()?,
            _ => return self.simple_map(),
        };
        Ok(self.finish(start, kind))
    }

    fn signed(&mut self, sign: Sign) -> Result<ExprKind> {
        self.bump();
        Ok(ExprKind::Unary(sign, self.nested(Self::unary)?.into()))
    }

    fn simple_map(&mut self) -> Result<Expr> {
        let start = self.token_start();
        let mut left = self.path()?;
        while self.eat("!") {
            self.deepen()?;
            let right = self.nested(Self::path)?;
            left = self.finish(start, ExprKind::Binary(BinaryOperator::SimpleMap, left.into(), right.into()));
        }
        Ok(left)
    }
}
