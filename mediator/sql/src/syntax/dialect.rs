//! What clients of PostgreSQL write, in forms that DataFusion plans. Whatever would write is refused here.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::FunctionArg::Unnamed;
use datafusion::sql::sqlparser::ast::FunctionArgExpr::Expr as Plain;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, CastKind, DataType, Expr, FunctionArguments, Ident, ObjectName, Query, Select, SetExpr,
    TableAlias, TableFactor, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::Token;
use xweir_query::{Error, Result};

use super::empty::empty_out;
use super::names::{folded, name_items, table_name};
use super::parameters::Hints;
use super::templates;
use super::tokens::Tokens;
use super::xmltable::table_number;
use crate::error::{read_only, state};
use crate::system;
use crate::types::{Scalar, SqlType};
use crate::values::read_array;

/// Planning takes time with the square of each.
const MOST_DEPTH: usize = 1000;
const MOST_SELECTS: usize = 500;

/// Drops `pg_catalog.`, which is searched anyway, `OPERATOR(..)` around an operator, and the collations that mean ours.
pub fn plain_tokens(mut tokens: Tokens) -> Tokens {
    let mut out = Vec::new();
    while !tokens.rest().is_empty() {
        let is_named = |at: usize, names: &[&str]| matches!(tokens.rest().get(at).map(|it| &it.token), Some(Token::Word(word)) if names.contains(&&*word.value));
        if tokens.is_at("collate") && is_named(1, &["default", "C", "POSIX"]) {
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

/// Quotes the unquoted names that are `spelling` in another case: the one that starts at `place`, or else all of them.
/// Says whether there was any.
pub fn respell(query: &mut Query, spelling: &str, place: Option<(u64, u64)>) -> bool {
    struct Respeller<'a>(&'a str, Option<(u64, u64)>, bool);
    impl VisitorMut for Respeller<'_> {
        type Break = ();
        fn pre_visit_ident(&mut self, ident: &mut Ident) -> ControlFlow<()> {
            let is_there = self.1.is_none_or(|end| end == (ident.span.end.line, ident.span.end.column));
            if is_there && ident.quote_style.is_none() && ident.value.eq_ignore_ascii_case(self.0) {
                (ident.value, ident.quote_style, self.2) = (self.0.into(), Some('"'), true);
            }
            ControlFlow::Continue(())
        }
    }
    [place, None].into_iter().any(|place| {
        let mut respeller = Respeller(spelling, place, false);
        query.visit(&mut respeller).is_continue() && respeller.2
    })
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

impl VisitorMut for Adapter {
    type Break = Error;

    fn pre_visit_statement(&mut self, _: &mut ast::Statement) -> ControlFlow<Error> {
        ControlFlow::Break(read_only("a change inside a query"))
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        if !query.locks.is_empty() {
            return ControlFlow::Break(read_only("locking rows"));
        }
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

    fn pre_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Error> {
        self.depth += 1;
        within(self.depth, MOST_DEPTH, "levels in an expression")
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        self.depth -= 1;
        self.plain_form(expr).into_iter().for_each(|plain| *expr = plain);
        ControlFlow::Continue(())
    }
}

impl Adapter {
    fn plain_form(&mut self, expr: &Expr) -> Option<Expr> {
        match expr {
            Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => self.in_list(left, right, false),
            Expr::AllOp { left, compare_op: BinaryOperator::NotEq, right } => self.in_list(left, right, true),
            Expr::Function(ast::Function { name, args: FunctionArguments::Subquery(query), .. })
                if name.to_string().eq_ignore_ascii_case("array") =>
            {
                gathered(query)
            }
            Expr::Function(ast::Function { name, args: FunctionArguments::List(list), .. })
                if let [Unnamed(Plain(first)), Unnamed(Plain(second))] = &list.args[..] =>
            {
                plain_call(&name.to_string().to_lowercase(), first, second)
            }
            Expr::Value(ast::ValueWithSpan { value: Value::Number(digits, _), .. })
                if Scalar::holding(digits) == Scalar::Double =>
            {
                Some(cast(string(digits), DataType::DoublePrecision))
            }
            Expr::Like { escape_char: Some(_), .. } | Expr::ILike { escape_char: Some(_), .. } => {
                let mut plain = expr.clone();
                if let Expr::Like { pattern, escape_char, .. } | Expr::ILike { pattern, escape_char, .. } = &mut plain {
                    **pattern = call("like_escape", vec![*pattern.clone(), *escape_char.take()?]);
                }
                Some(plain)
            }
            Expr::Identifier(name) if name.quote_style.is_none() && system::KEYWORDS.contains(&&*folded(name)) => {
                Some(call(&name.value, Vec::new()))
            }
            Expr::Cast { expr: inner, data_type, .. } => {
                match (data_type.to_string().to_lowercase(), SqlType::named(&data_type.to_string())) {
                    // A name in quotes stands for its object's id, and an id is shown as its object's name.
                    (to, None) if ["regclass", "regtype", "regnamespace"].contains(&&*to) => {
                        let is_name = matches!(**inner, Expr::Value(_));
                        Some(call(&if is_name { format!("to_{to}") } else { format!("{to}out") }, vec![*inner.clone()]))
                    }
                    (_, Some(to)) if let Some(name) = parameter(inner) => {
                        self.hints.casts.insert(name.into(), to).and(None)
                    }
                    (_, Some(to)) if to.is_array && matches!(**inner, Expr::Value(_)) => {
                        let elements = Expr::Array(ast::Array { elem: items(inner)?, named: true });
                        Some(cast(elements, data_type.clone()))
                    }
                    _ => None,
                }
            }
            _ => None,
        }
    }

    /// As a list, the comparison reaches the sources.
    fn in_list(&mut self, left: &Expr, right: &Expr, negated: bool) -> Option<Expr> {
        let list = match parameter(right) {
            Some(name) => {
                self.hints.arrays.insert(name.into());
                vec![right.clone()]
            }
            None => items(right)?,
        };
        Some(match list.is_empty() {
            true => Expr::value(Value::Boolean(negated)),
            false => Expr::InList { expr: Box::new(left.clone()), list, negated },
        })
    }
}

fn plain_call(name: &str, first: &Expr, second: &Expr) -> Option<Expr> {
    let operation = |op, right| {
        let (left, right) = (Expr::Nested(Box::new(first.clone())), Expr::Nested(Box::new(right)));
        Expr::Nested(Box::new(Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }))
    };
    let template = || {
        let Expr::Value(template) = second else { return None };
        templates::translated(&template.value.clone().into_string()?)
    };
    match name {
        "mod" => Some(operation(BinaryOperator::Modulo, second.clone())),
        "to_char" => Some(call(name, vec![first.clone(), string(&template()?)])),
        "to_date" | "to_timestamp" => {
            let (template, missing) = templates::completed(template()?);
            let args = vec![operation(BinaryOperator::StringConcat, string(&missing)), string(&template)];
            Some(call(if name == "to_date" { name } else { "to_timestamp_micros" }, args))
        }
        _ => None,
    }
}

fn string(text: &str) -> Expr {
    Expr::value(Value::SingleQuotedString(text.into()))
}

/// `ARRAY(query)`, as an aggregate.
fn gathered(query: &Query) -> Option<Expr> {
    let template = "(SELECT coalesce(array_agg(item), ARRAY[]) FROM (SELECT 1) AS items (item))";
    let mut gathered = Tokens::of(template).and_then(|mut tokens| tokens.parse(|parser| parser.parse_expr())).ok()?;
    let Expr::Subquery(outer) = &mut gathered else { return None };
    let SetExpr::Select(select) = &mut *outer.body else { return None };
    let TableFactor::Derived { subquery, .. } = &mut select.from.first_mut()?.relation else { return None };
    **subquery = query.clone();
    Some(gathered)
}

fn parameter(expr: &Expr) -> Option<&str> {
    let Expr::Value(literal) = expr else { return None };
    if let Value::Placeholder(name) = &literal.value { name.strip_prefix('$') } else { None }
}

/// Of an array that is written out.
fn items(array: &Expr) -> Option<Vec<Expr>> {
    match array {
        Expr::Array(array) => Some(array.elem.clone()),
        Expr::Nested(inner) => items(inner),
        Expr::Cast { expr, data_type: DataType::Array(ast::ArrayElemTypeDef::SquareBracket(to, _)), .. } => {
            Some(items(expr)?.into_iter().map(|item| cast(item, *to.clone())).collect())
        }
        Expr::Value(literal) if literal.value == Value::Null => Some(vec![array.clone()]),
        Expr::Value(literal) => {
            let item = |item: Option<String>| Expr::value(item.map_or(Value::Null, Value::SingleQuotedString));
            Some(read_array(&literal.value.clone().into_string()?)?.into_iter().map(item).collect())
        }
        _ => None,
    }
}

pub fn cast(expr: Expr, data_type: DataType) -> Expr {
    Expr::Cast { kind: CastKind::Cast, expr: Box::new(expr), data_type, format: None }
}

fn call(name: &str, args: Vec<Expr>) -> Expr {
    let args = args.into_iter().map(|arg| Unnamed(Plain(arg))).collect();
    Expr::Function(ast::Function {
        name: ObjectName::from(vec![Ident::new(name)]),
        args: FunctionArguments::List(ast::FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        within_group: Vec::new(),
        filter: None,
        null_treatment: None,
        over: None,
    })
}
