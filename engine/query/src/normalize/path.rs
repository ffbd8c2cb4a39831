//! Paths and predicates. Whatever sets a focus becomes a `for` over an unnamed variable.

use xweir_xml::{Axis, Kind, NodeTest};

use super::types::checked;
use super::{Focus, Normalizer};
use crate::plan::{CheckMode, Clause, ClauseKind, Expr, For, Op, Var};
use crate::value::{ItemType, Occurrence, SequenceType};
use crate::xquery::ast::{self, NameTest};
use crate::{Result, Span};

fn nodes_only(value: Expr, code: &'static str, role: &str) -> Expr {
    checked(
        value,
        Some(SequenceType::new(ItemType::Node(NodeTest::ANY), Occurrence::Many)),
        CheckMode::Match(code),
        role,
    )
}

impl Normalizer<'_> {
    /// The clause that runs over `input`, and what `body` makes with each item as the focus, given its position.
    fn with_focus(
        &mut self,
        input: Expr,
        among_siblings: bool,
        body: impl FnOnce(&mut Self, Var) -> Result<Expr>,
    ) -> Result<(Clause, Expr)> {
        let (item, position, size) = (self.temporary("."), self.temporary(".position"), self.temporary(".last"));
        let mut clause = Clause {
            kind: ClauseKind::For(For { position: Some(position), size: Some(size), ..For::new(item) }),
            args: vec![input],
        };
        self.variables.learn(&clause);
        let body = self.scoped(|this| {
            this.focus = Focus::Item { item, position, size };
            body(this, position)
        })?;
        let [position, size] = [position, size].map(|var| (body.uses(var) > 0).then_some(var));
        let among_siblings = among_siblings && position.or(size).is_some();
        clause.kind = ClauseKind::For(For { position, size, among_siblings, ..For::new(item) });
        Ok((clause, body))
    }

    pub(super) fn for_each(
        &mut self,
        input: Expr,
        body: impl FnOnce(&mut Self) -> Result<Expr>,
        span: Span,
    ) -> Result<Expr> {
        let (clause, result) = self.with_focus(input, false, |this, _| body(this))?;
        Ok(Expr::flwor([clause], result, span))
    }

    /// `input[predicate]`
    pub(super) fn filter(&mut self, input: Expr, predicate: &ast::Expr, among_siblings: bool) -> Result<Expr> {
        let span = input.span.to(predicate.span);
        let (clause, test) = self.with_focus(input, among_siblings, |this, position| {
            let test = this.expr(predicate)?;
            Ok(match test.shape(&this.variables).may_be_numeric() {
                true => Expr::new(Op::Selects, [test, Expr::variable(position, span)], predicate.span),
                false => test,
            })
        })?;
        let item = Expr::variable(clause.bound()[0], span);
        Ok(Expr::flwor([clause, Clause::filter(test)], item, span))
    }

    pub(super) fn path(&mut self, rooted: bool, steps: &[ast::PathStep], span: Span) -> Result<Expr> {
        self.descend(steps.len(), span)?;
        let (mut path, steps) = match self.focus {
            _ if !rooted => (self.expr(&steps[0].expr)?, &steps[1..]),
            Focus::Documents(_) => (self.context_item(span), steps),
            _ => (self.context_item(span).under(Op::Root), steps),
        };
        for step in steps {
            let span = span.to(step.expr.span);
            if step.after_double_slash {
                path = Expr::new(Op::Step(Axis::DescendantOrSelf, NodeTest::ANY), [path], span);
            }
            path = match &step.expr.kind {
                ast::ExprKind::AxisStep(axis_step) => self.axis_step(path, axis_step, span)?,
                _ => {
                    let input = nodes_only(path, "XPTY0019", "what stands before `/`");
                    self.for_each(input, |this| this.expr(&step.expr), span)?.under(Op::PathResult)
                }
            };
        }
        Ok(path)
    }

    pub(super) fn relative_step(&mut self, step: &ast::AxisStep, span: Span) -> Result<Expr> {
        let context = self.context_item(span);
        let is_node = context.shape(&self.variables).is_nodes();
        self.axis_step(
            if is_node { context } else { nodes_only(context, "XPTY0020", "the context of a step") },
            step,
            span,
        )
    }

    fn axis_step(&mut self, input: Expr, step: &ast::AxisStep, span: Span) -> Result<Expr> {
        self.descend(step.predicates.len(), span)?;
        // On these axes the nodes of one context are the nodes of one parent, so the step can take all contexts at once.
        let by_parent = matches!(step.axis, Axis::Child | Axis::Attribute);
        if by_parent || step.predicates.is_empty() {
            let found = self.bare_step(input, step, span)?;
            return step.predicates.iter().try_fold(found, |found, predicate| self.filter(found, predicate, true));
        }
        let context = self.temporary(".");
        let clause = Clause::each(context, input);
        self.variables.learn(&clause);
        let mut found = self.bare_step(Expr::variable(context, span), step, span)?;
        if step.axis.is_reverse() {
            found = Expr::call("fn:reverse", [found], span);
        }
        found = step.predicates.iter().try_fold(found, |found, predicate| self.filter(found, predicate, false))?;
        Ok(Expr::flwor([clause], found, span).under(Op::PathResult))
    }

    fn bare_step(&mut self, input: Expr, step: &ast::AxisStep, span: Span) -> Result<Expr> {
        let principal = if step.axis == Axis::Attribute { Kind::Attribute } else { Kind::Element };
        let test = match &step.test {
            ast::NodeTest::Name(NameTest::Any) => NodeTest::of_kind(principal),
            ast::NodeTest::Name(NameTest::AnyNamespace(local)) => NodeTest::new(Some(principal), None, Some(local)),
            ast::NodeTest::Name(NameTest::AnyLocal(qualifier, span)) => {
                NodeTest::new(Some(principal), Some(self.namespace(qualifier, "", *span)?), None)
            }
            ast::NodeTest::Name(NameTest::Name(name)) if principal == Kind::Attribute => {
                NodeTest::named(principal, &self.name(name, "")?)
            }
            ast::NodeTest::Name(NameTest::Name(name)) => NodeTest::named(principal, &self.element_name(name)?),
            ast::NodeTest::Kind(test) => match self.kind_test(test)? {
                ItemType::Node(test) => test,
                other => {
                    let item = self.temporary(".");
                    let test =
                        Expr::variable(item, span).under(Op::InstanceOf(SequenceType::new(other, Occurrence::One)));
                    let clause = Clause::each(item, Expr::new(Op::Step(step.axis, NodeTest::ANY), [input], span));
                    return Ok(Expr::flwor([clause, Clause::filter(test)], Expr::variable(item, span), span));
                }
            },
        };
        Ok(Expr::new(Op::Step(step.axis, test), [input], span))
    }
}
