//! The clauses that clients of PostgreSQL write, in forms that DataFusion plans. Whatever would write is refused here.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Expr, Ident, Join, JoinConstraint, JoinOperator, Query, Select, SetExpr, TableAlias,
    TableFactor, UnaryOperator, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::Token;
use xweir_query::{Error, Result};

use super::empty::empty_out;
use super::expressions::{keep_casts_in_values, plain_form, type_condition};
use super::names::{folded, name_items, table_name};
use super::parameters::Hints;
use super::tokens::Tokens;
use super::xmltable::table_number;
use crate::error::{read_only, state};

/// Planning takes time with the square of each.
const MOST_DEPTH: usize = 1000;
const MOST_SELECTS: usize = 500;

/// Drops `pg_catalog.`, which is searched anyway, `OPERATOR(..)` around an operator, and the collations that mean ours.
pub fn plain_tokens(mut tokens: Tokens) -> Tokens {
    let mut out = Vec::new();
    while !tokens.rest().is_empty() {
        if tokens.is_at("collate")
            && let Some(Token::Word(collation)) = tokens.rest().get(1).map(|next| &next.token)
            && ["default", "C", "POSIX"].contains(&&*collation.value)
        {
            let _ = (tokens.take(), tokens.take());
        } else if tokens.eat("operator ( pg_catalog .") {
            out.extend(tokens.take());
            tokens.eat(")");
        } else if !tokens.eat("collate pg_catalog . default") && !tokens.eat("pg_catalog .") {
            out.extend(tokens.take());
        }
    }
    tokens.with(out)
}

pub fn adapt(query: &mut Query) -> Result<Hints> {
    let mut adapter = Adapter::default();
    query.visit(&mut adapter).break_value().map_or(Ok(adapter.hints), Err)
}

#[derive(Default)]
struct Adapter {
    hints: Hints,
    depth: usize,
    selects: usize,
}

fn within(count: usize, most: usize, what: &str) -> ControlFlow<Error> {
    match count <= most {
        true => ControlFlow::Continue(()),
        false => ControlFlow::Break(Error::new(
            state::TOO_COMPLEX,
            format!("the statement passes the limit of {most} {what}"),
        )),
    }
}

fn condition_of(join: &mut Join) -> Option<&mut Expr> {
    use JoinOperator::{FullOuter, Inner, Left, LeftOuter, Right, RightOuter};
    let (JoinOperator::Join(how)
    | Inner(how)
    | Left(how)
    | LeftOuter(how)
    | Right(how)
    | RightOuter(how)
    | FullOuter(how)) = &mut join.join_operator
    else {
        return None;
    };
    if let JoinConstraint::On(condition) = how { Some(condition) } else { None }
}

impl VisitorMut for Adapter {
    type Break = Error;

    fn pre_visit_statement(&mut self, _: &mut ast::Statement) -> ControlFlow<Error> {
        ControlFlow::Break(read_only("a change inside a query"))
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        if !query.locks.is_empty() {
            return ControlFlow::Break(read_only("locking rows"));
        }
        keep_casts_in_values(&mut query.body);
        if empty_out(&mut query.body) {
            query.order_by = None;
        }
        if let (SetExpr::Select(select), Some(ast::OrderByKind::Expressions(keys))) =
            (&mut *query.body, query.order_by.as_ref().map(|by| &by.kind))
        {
            let qualified = keys.iter().filter_map(|key| {
                if let Expr::CompoundIdentifier(parts) = &key.expr { parts.last().map(folded) } else { None }
            });
            name_items(&mut select.projection, &qualified.collect::<Vec<_>>());
        }
        if let Some(fetch) = query.fetch.take_if(|fetch| !fetch.with_ties && !fetch.percent) {
            let offset = match query.limit_clause.take() {
                Some(ast::LimitClause::LimitOffset { offset, .. }) => offset,
                _ => None,
            };
            let limit = fetch.quantity.or(Some(Expr::value(Value::Number("1".into(), false))));
            query.limit_clause = Some(ast::LimitClause::LimitOffset { limit, offset, limit_by: Vec::new() });
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        if select.into.is_some() {
            return ControlFlow::Break(read_only("SELECT INTO"));
        }
        if select.projection.is_empty() {
            return ControlFlow::Break(Error::new(state::SYNTAX, "a SELECT needs a column"));
        }
        name_items(&mut select.projection, &[]);
        let joins = select.from.iter_mut().flat_map(|from| &mut from.joins).filter_map(condition_of);
        joins.chain(&mut select.selection).chain(&mut select.having).for_each(type_condition);
        self.selects += 1;
        within(self.selects, MOST_SELECTS, "selects")
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        if let TableFactor::Derived { subquery, alias: alias @ None, .. } = factor
            && let SetExpr::Select(select) = &*subquery.body
            && select
                .from
                .first()
                .and_then(|from| table_name(&from.relation))
                .is_some_and(|name| table_number(&name).is_some())
        {
            *alias = Some(TableAlias { explicit: true, name: Ident::new("xmltable"), columns: Vec::new(), at: None });
        }
        if let TableFactor::Table { name, args: Some(_), alias: Some(alias), .. } = factor
            && name.to_string().eq_ignore_ascii_case("generate_series")
            && alias.columns.is_empty()
        {
            alias.columns.push(ast::TableAliasColumnDef { name: alias.name.clone(), data_type: None });
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        match expr {
            Expr::BinaryOp { left, op: BinaryOperator::And | BinaryOperator::Or, right } => {
                type_condition(left);
                type_condition(right);
            }
            Expr::UnaryOp { op: UnaryOperator::Not, expr: operand }
            | Expr::IsTrue(operand)
            | Expr::IsNotTrue(operand)
            | Expr::IsFalse(operand)
            | Expr::IsNotFalse(operand) => type_condition(operand),
            _ => {}
        }
        self.depth += 1;
        within(self.depth, MOST_DEPTH, "levels in an expression")
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        self.depth -= 1;
        plain_form(expr, &mut self.hints).into_iter().for_each(|plain| *expr = plain);
        ControlFlow::Continue(())
    }
}
