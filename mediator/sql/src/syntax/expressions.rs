//! PostgreSQL's expressions, in forms that DataFusion plans.

use datafusion::sql::sqlparser::ast::FunctionArg::Unnamed;
use datafusion::sql::sqlparser::ast::FunctionArgExpr::Expr as Plain;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, CastKind, DataType, Expr, FunctionArguments, Ident, ObjectName, Query, SetExpr, TableFactor,
    UnaryOperator, Value,
};

use super::names::folded;
use super::parameters::Hints;
use super::templates;
use super::tokens::Tokens;
use crate::system;
use crate::types::{Scalar, SqlType};
use crate::values::read_array;

/// `None` if `expr` may stay. What it says of open parameters goes to `hints`.
pub fn plain_form(expr: &Expr, hints: &mut Hints) -> Option<Expr> {
    match expr {
        Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => in_list(left, right, false, hints),
        Expr::AllOp { left, compare_op: BinaryOperator::NotEq, right } => in_list(left, right, true, hints),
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
                (_, Some(to)) if let Some(name) = parameter(inner) => hints.casts.insert(name.into(), to).and(None),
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

/// A quoted literal or an open parameter is a boolean where it stands for a condition.
pub fn type_condition(condition: &mut Expr) {
    match condition {
        Expr::Nested(inner) => type_condition(inner),
        Expr::Value(literal) if matches!(literal.value, Value::Placeholder(_) | Value::SingleQuotedString(_)) => {
            *condition = cast(condition.clone(), DataType::Boolean);
        }
        _ => {}
    }
}

/// Doubles each cast to `numeric` that is a cell of `VALUES`. The plan could not tell a single one from DataFusion's own.
pub fn keep_casts_in_values(body: &mut SetExpr) {
    fn keep(cell: &mut Expr) {
        match cell {
            Expr::Nested(inner) | Expr::UnaryOp { op: UnaryOperator::Plus, expr: inner } => keep(inner),
            Expr::Cast { data_type: to @ (DataType::Numeric(_) | DataType::Decimal(_) | DataType::Dec(_)), .. } => {
                let to = to.clone();
                *cell = cast(cell.clone(), to);
            }
            _ => {}
        }
    }
    match body {
        SetExpr::Values(values) => values.rows.iter_mut().flat_map(|row| &mut row.content).for_each(keep),
        SetExpr::SetOperation { left, right, .. } => {
            keep_casts_in_values(left);
            keep_casts_in_values(right);
        }
        _ => {}
    }
}

/// As a list, the comparison reaches the sources.
fn in_list(left: &Expr, right: &Expr, negated: bool, hints: &mut Hints) -> Option<Expr> {
    let list = match parameter(right) {
        Some(name) => {
            hints.arrays.insert(name.into());
            vec![right.clone()]
        }
        None => items(right)?,
    };
    Some(match list.is_empty() {
        true => Expr::value(Value::Boolean(negated)),
        false => Expr::InList { expr: Box::new(left.clone()), list, negated },
    })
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
