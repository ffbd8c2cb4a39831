//! FLWORs, and the expressions that are sugar for them: quantifiers, `switch` and `typeswitch`.

use super::settings::collated;
use super::types::checked;
use super::{Normalizer, error};
use crate::atomic::{Atomic, AtomicType};
use crate::plan::{CheckMode, Clause, ClauseKind, Expr, For, Op, SortKey, Var};
use crate::value::{ItemType, Occurrence, SequenceType};
use crate::xquery::ast::{self, ClauseKind as Is};
use crate::{Result, Span};

fn atomized(value: Expr, role: &str) -> Expr {
    checked(
        value,
        Some(SequenceType::new(ItemType::Atomic(AtomicType::AnyAtomic), Occurrence::Optional)),
        CheckMode::Coerce,
        role,
    )
}

impl Normalizer<'_> {
    pub(super) fn add(&mut self, clauses: &mut Vec<Clause>, clause: Clause) {
        self.variables.learn(&clause);
        clauses.push(clause);
    }

    pub(super) fn add_let(&mut self, clauses: &mut Vec<Clause>, variable: &ast::Variable, value: Expr) -> Result<()> {
        let role = format!("${}", variable.name.local);
        let value = checked(value, self.optional_type(&variable.declared_type)?, CheckMode::Match("XPTY0004"), &role);
        let clause = Clause::bind(self.bind(&variable.name)?, value);
        self.add(clauses, clause);
        Ok(())
    }

    fn add_for(
        &mut self,
        clauses: &mut Vec<Clause>,
        variable: &ast::Variable,
        input: &ast::Expr,
        position: Option<&ast::QName>,
        allowing_empty: bool,
    ) -> Result<()> {
        let (input, span) = (self.expr(input)?, variable.name.span);
        if let Some(position) = position.filter(|at| self.name(at, "").ok() == self.name(&variable.name, "").ok()) {
            return error("XQST0089", "the position needs a name of its own", position.span);
        }
        let item = if variable.declared_type.is_some() { self.temporary(".") } else { self.bind(&variable.name)? };
        let binding =
            For { position: position.map(|name| self.bind(name)).transpose()?, allowing_empty, ..For::new(item) };
        self.add(clauses, Clause { kind: ClauseKind::For(binding), args: vec![input] });
        match variable.declared_type {
            Some(_) => self.add_let(clauses, variable, Expr::variable(item, span)),
            None => Ok(()),
        }
    }

    pub(super) fn flwor(&mut self, written: &[ast::Clause], result: &ast::Expr, span: Span) -> Result<Expr> {
        self.descend(written.len(), span)?;
        let (outer_locals, mut clauses) = (self.locals.len(), Vec::new());
        for clause in written {
            match &clause.kind {
                Is::For { variable, allowing_empty, position, input } => {
                    self.add_for(&mut clauses, variable, input, position.as_ref(), *allowing_empty)?;
                }
                Is::Let { variable, value } => {
                    self.expr(value).and_then(|value| self.add_let(&mut clauses, variable, value))?
                }
                Is::Where(test) => clauses.push(Clause::filter(self.expr(test)?)),
                Is::Count(name) => {
                    let kind = ClauseKind::Count(self.bind(name)?);
                    self.add(&mut clauses, Clause { kind, args: Vec::new() });
                }
                Is::OrderBy { keys, .. } => clauses.push(self.order_by(keys)?),
                Is::GroupBy(keys) => self.add_group_by(&mut clauses, keys, outer_locals)?,
                Is::Window(window) => self.add_window(&mut clauses, window, clause.span)?,
            }
        }
        Ok(Expr::flwor(clauses, self.expr(result)?, span))
    }

    fn order_by(&mut self, keys: &[ast::OrderKey]) -> Result<Clause> {
        let way = |key: &ast::OrderKey| SortKey {
            descending: key.descending,
            empty_greatest: key.empty.map_or(self.settings.empty_greatest, |empty| empty == ast::EmptyOrder::Greatest),
        };
        let kind = ClauseKind::OrderBy(keys.iter().map(way).collect());
        let value = |key: &ast::OrderKey| {
            Ok(collated(self.expr(&key.value)?, self.collation(key.collation.as_ref(), "XQST0076")?.as_deref()))
        };
        Ok(Clause { kind, args: keys.iter().map(value).collect::<Result<_>>()? })
    }

    /// Every variable of the FLWOR gets a successor: a key its value, and any other its values over the group.
    fn add_group_by(
        &mut self,
        clauses: &mut Vec<Clause>,
        written: &[ast::GroupingKey],
        outer_locals: usize,
    ) -> Result<()> {
        for key in written {
            if let Some(value) = &key.value {
                let value = self.expr(value)?;
                let value =
                    if key.variable.declared_type.is_some() { atomized(value, "a grouping key") } else { value };
                self.add_let(clauses, &key.variable, value)?;
            }
        }
        let mut visible = self.locals[outer_locals..].to_vec();
        let all = visible.clone();
        visible
            .retain(|(name, var)| all.iter().rfind(|(other, _)| other == name).is_some_and(|latest| latest.1 == *var));
        let names = written.iter().map(|key| self.name(&key.variable.name, "")).collect::<Result<Vec<_>>>()?;
        if let Some((name, key)) =
            names.iter().zip(written).find(|(name, _)| visible.iter().all(|local| local.0 != **name))
        {
            return error("XQST0094", format!("${name} is not a variable of this FLWOR"), key.variable.name.span);
        }
        let (mut keys, mut others): (Vec<_>, Vec<_>) = visible.into_iter().partition(|(name, _)| names.contains(name));
        let (span, mut args, mut firsts) = (written[0].variable.name.span, Vec::new(), Vec::new());
        for (name, var) in &mut keys {
            let key =
                names.iter().zip(written).find(|(key, _)| *key == name).and_then(|(_, key)| key.collation.as_ref());
            let collation = self.collation(key, "XQST0076")?;
            args.push(collated(Expr::variable(*var, span), collation.as_deref()));
            // The group is one of collation keys, and the variable gets its first value.
            if collation.is_some() {
                firsts.push((std::mem::take(name), others.len()));
                others.push((Default::default(), *var));
            }
        }
        args.extend(others.iter().map(|(_, var)| Expr::variable(*var, span)));
        let [keys, gathered]: [Vec<Var>; 2] =
            [keys, others].map(|locals| locals.into_iter().map(|(name, _)| self.bind_name(name)).collect());
        self.add(clauses, Clause { kind: ClauseKind::GroupBy { keys, gathered: gathered.clone() }, args });
        for (name, at) in firsts {
            let first = Expr::call("fn:data", [Expr::variable(gathered[at], span).under(Op::Limit(1))], span);
            let clause = Clause::bind(self.bind_name(name), first);
            self.add(clauses, clause);
        }
        Ok(())
    }

    /// `some` asks whether a tuple passes the test, and `every` whether none fails it.
    pub(super) fn quantified(
        &mut self,
        quantifier: ast::Quantifier,
        bindings: &[(ast::Variable, ast::Expr)],
        test: &ast::Expr,
        span: Span,
    ) -> Result<Expr> {
        self.descend(bindings.len(), span)?;
        let mut clauses = Vec::new();
        bindings.iter().try_for_each(|(variable, input)| self.add_for(&mut clauses, variable, input, None, false))?;
        let negate = |test: Expr| if quantifier == ast::Quantifier::Every { test.under(Op::Not) } else { test };
        clauses.push(Clause::filter(negate(self.expr(test)?)));
        Ok(negate(Expr::flwor(clauses, Expr::literal(Atomic::Boolean(true), span), span).under(Op::Exists)))
    }

    fn branches(
        &mut self,
        var: Var,
        operand: Expr,
        cases: Vec<(Vec<Expr>, Expr)>,
        default: Expr,
        span: Span,
    ) -> Result<Expr> {
        self.descend(cases.len(), span)?;
        let branch =
            |otherwise, (tests, then)| Expr::new(Op::If, [Expr::new(Op::Or, tests, span), then, otherwise], span);
        Ok(Expr::flwor([Clause::bind(var, operand)], cases.into_iter().rev().fold(default, branch), span))
    }

    pub(super) fn switch(
        &mut self,
        operand: &ast::Expr,
        written: &[ast::SwitchCase],
        default: &ast::Expr,
        span: Span,
    ) -> Result<Expr> {
        let (var, operand, mut cases) =
            (self.temporary("."), atomized(self.expr(operand)?, "the operand of `switch`"), Vec::new());
        for case in written {
            let mut equals = |value: &ast::Expr| {
                let sides = [Expr::variable(var, span), atomized(self.expr(value)?, "a case")];
                Ok(Expr::call(
                    "fn:deep-equal",
                    sides.map(|it| collated(it, self.settings.collation.as_deref())),
                    value.span,
                ))
            };
            cases.push((case.values.iter().map(&mut equals).collect::<Result<_>>()?, self.expr(&case.result)?));
        }
        let default = self.expr(default)?;
        self.branches(var, operand, cases, default, span)
    }

    pub(super) fn typeswitch(
        &mut self,
        operand: &ast::Expr,
        written: &[ast::TypeswitchCase],
        default: &ast::TypeswitchCase,
        span: Span,
    ) -> Result<Expr> {
        let (var, operand) = (self.temporary("."), self.expr(operand)?);
        let mut case = |case: &ast::TypeswitchCase| {
            self.scoped(|this| {
                let test = |of| Ok(Expr::variable(var, span).under(Op::InstanceOf(this.sequence_type(of)?)));
                let tests = case.types.iter().map(test).collect::<Result<Vec<_>>>()?;
                if let Some(name) = &case.variable {
                    this.locals.push((this.name(name, "")?, var));
                }
                Ok((tests, this.expr(&case.result)?))
            })
        };
        let (cases, (_, default)) = (written.iter().map(&mut case).collect::<Result<_>>()?, case(default)?);
        self.branches(var, operand, cases, default, span)
    }
}
