//! Window clauses. Their conditions become functions of positions, and each variable is picked from the input by those.

use super::expr::looked_up;
use super::{Normalizer, error};
use crate::atomic::{Arithmetic, Atomic, AtomicType};
use crate::plan::{Clause, Expr, Op, Shape, Var};
use crate::value::{ItemType, Occurrence, SequenceType, Signature};
use crate::xquery::ast;
use crate::{Result, Span};

fn plus(value: Expr, step: i64) -> Expr {
    let span = value.span;
    Expr::new(Op::Arithmetic(Arithmetic::Add), [value, Expr::literal(Atomic::Integer(step), span)], span)
}

fn names(condition: &ast::WindowCondition) -> impl Iterator<Item = &ast::QName> {
    [&condition.current, &condition.position, &condition.previous, &condition.next].into_iter().flatten()
}

impl Normalizer<'_> {
    pub(super) fn add_window(&mut self, clauses: &mut Vec<Clause>, window: &ast::Window, span: Span) -> Result<()> {
        let (conditions, mut seen) = (Vec::from_iter([&window.start].into_iter().chain(&window.end)), Vec::new());
        for written in conditions.iter().flat_map(|it| names(it)).chain([&window.variable.name]) {
            let name = self.name(written, "")?;
            if seen.contains(&name) {
                return error("XQST0103", format!("${name} stands twice in the window clause"), written.span);
            }
            seen.push(name);
        }
        let (input, items, bounds) = (self.expr(&window.input)?, self.temporary("."), self.temporary("."));
        self.add(clauses, Clause::bind(items, input));
        let flags = [window.sliding, window.only_end].map(|flag| Expr::literal(Atomic::Boolean(flag), span));
        let mut args = [&[Expr::variable(items, span).under(Op::Count)], &flags[..]].concat();
        for count in 1..=conditions.len() {
            args.push(self.scoped(|this| this.window_test(&conditions[..count], items, span))?);
        }
        self.add(clauses, Clause::each(bounds, Expr::call("xweir:windows", args, span)));
        let [first, last] = [1, 2].map(|at| looked_up(Expr::variable(bounds, span), Atomic::Integer(at)));
        let length = plus(Expr::new(Op::Arithmetic(Arithmetic::Subtract), [last.clone(), first.clone()], span), 1);
        let content = Expr::call("fn:subsequence", [Expr::variable(items, span), first.clone(), length], span);
        conditions
            .iter()
            .zip([first, last])
            .try_for_each(|(it, position)| self.add_window_variables(clauses, it, items, &position))?;
        self.add_let(clauses, &window.variable, content)
    }

    /// The last condition, as a function of a position for each.
    fn window_test(&mut self, conditions: &[&ast::WindowCondition], items: Var, span: Span) -> Result<Expr> {
        let (integer, mut clauses) =
            (SequenceType::new(ItemType::Atomic(AtomicType::Integer), Occurrence::One), Vec::new());
        let positions: Vec<Var> =
            conditions.iter().map(|_| self.variables.add(".", Shape::of_type(&integer))).collect();
        for (condition, &position) in conditions.iter().zip(&positions) {
            self.add_window_variables(&mut clauses, condition, items, &Expr::variable(position, span))?;
        }
        let test = self.expr(&conditions[conditions.len() - 1].when)?.under(Op::And);
        let signature = Signature { name: None, parameters: vec![integer; positions.len()], result: SequenceType::ANY };
        Ok(self.closure(signature, positions, if clauses.is_empty() { test } else { Expr::flwor(clauses, test, span) }))
    }

    fn add_window_variables(
        &mut self,
        clauses: &mut Vec<Clause>,
        condition: &ast::WindowCondition,
        items: Var,
        position: &Expr,
    ) -> Result<()> {
        let item = |step| {
            Expr::new(Op::ItemAt, [Expr::variable(items, position.span), plus(position.clone(), step)], position.span)
        };
        let ast::WindowCondition { current, position: at, previous, next, .. } = condition;
        for (name, value) in [(current, item(0)), (at, position.clone()), (previous, item(-1)), (next, item(1))] {
            if let Some(var) = name.as_ref().map(|name| self.bind(name)).transpose()? {
                self.add(clauses, Clause::bind(var, value));
            }
        }
        Ok(())
    }
}
