//! Shorthand for making XQuery syntax.

use xweir_xml::Axis;

use crate::Span;
use crate::xquery::ast::{
    Argument, AxisStep, BinaryOperator, Clause, ClauseKind, Comparison, Expr, ExprKind, KindTest, NodeTest, NumberKind,
    PathStep, QName, Qualifier, Variable,
};

/// Makes expressions that stand for one place in the XQL text.
#[derive(Clone, Copy)]
pub struct At(pub Span);

impl At {
    pub fn expr(self, kind: ExprKind) -> Expr {
        Expr { kind, span: self.0 }
    }

    pub fn name(self, prefix: Option<&str>, local: &str) -> QName {
        let qualifier = prefix.map_or(Qualifier::None, |prefix| Qualifier::Prefix(prefix.into()));
        QName { qualifier, local: local.into(), span: self.0 }
    }

    pub fn dot(self) -> Expr {
        self.expr(ExprKind::ContextItem)
    }

    pub fn string(self, text: impl Into<String>) -> Expr {
        self.expr(ExprKind::String(text.into()))
    }

    pub fn integer(self, value: i64) -> Expr {
        self.expr(ExprKind::Number(NumberKind::Integer, value.to_string().into()))
    }

    /// A double where the digits might not fit an integer, so that no literal overflows.
    pub fn number(self, digits: &str) -> Expr {
        let as_double = |_| self.expr(ExprKind::Number(NumberKind::Double, digits.into()));
        digits.parse().map_or_else(as_double, |value| self.integer(value))
    }

    pub fn call<const N: usize>(self, function: &str, arguments: [Expr; N]) -> Expr {
        self.expr(ExprKind::Call { name: self.name(None, function), arguments: arguments.map(Argument::Value).into() })
    }

    /// `function(.)`
    pub fn of_dot(self, function: &str) -> Expr {
        self.call(function, [self.dot()])
    }

    pub fn not(self, test: Expr) -> Expr {
        self.call("not", [test])
    }

    pub fn binary(self, left: Expr, operator: BinaryOperator, right: Expr) -> Expr {
        self.expr(ExprKind::Binary(operator, Box::new(left), Box::new(right)))
    }

    pub fn compare(self, left: Expr, comparison: Comparison, right: Expr) -> Expr {
        self.binary(left, BinaryOperator::GeneralComparison(comparison), right)
    }

    /// `items ! each`
    pub fn map(self, items: Expr, each: Expr) -> Expr {
        self.binary(items, BinaryOperator::SimpleMap, each)
    }

    pub fn filter(self, base: Expr, predicate: Expr) -> Expr {
        self.expr(ExprKind::Filter { base: Box::new(base), predicate: Box::new(predicate) })
    }

    pub fn step(self, axis: Axis, test: NodeTest, predicates: Vec<Expr>) -> Expr {
        self.expr(ExprKind::AxisStep(Box::new(AxisStep { axis, test, predicates })))
    }

    pub fn kind_step(self, axis: Axis, kind: KindTest) -> Expr {
        self.step(axis, NodeTest::Kind(kind), Vec::new())
    }

    /// A relative path with `/` between its steps.
    pub fn path(self, steps: impl IntoIterator<Item = Expr>) -> Expr {
        self.linked(false, steps.into_iter().map(|expr| PathStep { after_double_slash: false, expr }).collect())
    }

    pub fn linked(self, rooted: bool, mut steps: Vec<PathStep>) -> Expr {
        match steps.len() {
            0 if !rooted => self.dot(),
            1 if !rooted => steps.remove(0).expr,
            _ => self.expr(ExprKind::Path { rooted, steps }),
        }
    }

    pub fn variable(self, name: &str) -> Expr {
        self.expr(ExprKind::Variable(self.name(None, name)))
    }

    /// `let $name := value return result`
    pub fn bind(self, name: &str, value: Expr, result: Expr) -> Expr {
        let variable = Variable { name: self.name(None, name), declared_type: None };
        let clauses = vec![Clause { kind: ClauseKind::Let { variable, value }, span: self.0 }];
        self.expr(ExprKind::Flwor { clauses, result: Box::new(result) })
    }

    /// Joins by halves, so that a long union is not a deep one.
    pub fn balanced(self, operator: BinaryOperator, mut operands: Vec<Expr>) -> Expr {
        if operands.len() < 2 {
            return operands.pop().unwrap_or_else(|| self.expr(ExprKind::Sequence(Vec::new())));
        }
        let later = operands.split_off(operands.len() / 2);
        self.binary(self.balanced(operator, operands), operator, self.balanced(operator, later))
    }
}
