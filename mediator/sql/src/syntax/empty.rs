//! Selects that need a row of a system table that never has any. They are cut down to the names of their columns, since
//! tools ask about policies, triggers and the like in SQL that DataFusion cannot plan.

use datafusion::sql::sqlparser::ast::{
    DataType, Expr, GroupByExpr, Ident, Join, JoinOperator, Select, SelectItem, SetExpr, TableFactor, Value,
};

use super::expressions::cast;
use super::names::{name_of_item, table_name};
use crate::system;

/// Says whether all of `body` was cut.
pub fn empty_out(body: &mut SetExpr) -> bool {
    let select = match body {
        SetExpr::Select(select) if gives_no_rows(select) => select,
        SetExpr::SetOperation { left, right, .. } => return empty_out(left) & empty_out(right),
        _ => return false,
    };
    let Some(names) = select.projection.iter().map(name_of_item).collect::<Option<Vec<_>>>() else { return false };
    let null = |name| SelectItem::ExprWithAlias {
        expr: cast(Expr::value(Value::Null), DataType::Text),
        alias: Ident::with_quote('"', name),
    };
    select.projection = names.into_iter().map(null).collect();
    (select.from, select.selection) = (Vec::new(), Some(Expr::value(Value::Boolean(false))));
    (select.group_by, select.having, select.distinct) = (GroupByExpr::Expressions(Vec::new(), Vec::new()), None, None);
    true
}

fn gives_no_rows(select: &Select) -> bool {
    let is_inner = |join: &&Join| {
        matches!(join.join_operator, JoinOperator::Join(_) | JoinOperator::Inner(_) | JoinOperator::CrossJoin(_))
    };
    let keeps_left = |join: &Join| {
        is_inner(&join) || matches!(join.join_operator, JoinOperator::Left(_) | JoinOperator::LeftOuter(_))
    };
    let needs_one = select.from.iter().filter(|from| from.joins.iter().all(keeps_left)).any(|from| {
        from.joins.iter().filter(is_inner).map(|join| &join.relation).chain([&from.relation]).any(has_no_rows)
    });
    // Of no rows, the other aggregates give NULL, which a tool reads as it reads no row.
    needs_one && !select.projection.iter().any(|item| item.to_string().to_lowercase().contains("count("))
}

fn has_no_rows(factor: &TableFactor) -> bool {
    match factor {
        TableFactor::Derived { subquery, .. } => {
            matches!(&*subquery.body, SetExpr::Select(select) if gives_no_rows(select))
        }
        TableFactor::UNNEST { array_exprs, .. } if let [Expr::CompoundIdentifier(parts)] = &array_exprs[..] => {
            parts.last().is_some_and(|column| column.value == "reloptions")
        }
        _ => table_name(factor).is_some_and(|name| system::is_always_empty(&name)),
    }
}
