//! The names of a query's columns. PostgreSQL calls `count(*)` `count`, and lets names repeat; DataFusion does neither.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Expr, Ident, Query, SelectItem, SetExpr, TableFactor, VisitMut, VisitorMut};

/// Invisible. It stands between a name that repeats and the number that tells it apart.
const SEPARATOR: char = '\u{2063}';

pub fn shown_name(name: &str) -> &str {
    name.split_once(SEPARATOR).map_or(name, |(shown, _)| shown)
}

pub fn folded(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

pub fn name_of_item(item: &SelectItem) -> Option<String> {
    match item {
        SelectItem::UnnamedExpr(expr) => Some(name_of(expr).unwrap_or("?column?".into())),
        SelectItem::ExprWithAlias { alias, .. } => Some(folded(alias)),
        _ => None,
    }
}

fn name_of(expr: &Expr) -> Option<String> {
    Some(match expr {
        Expr::Identifier(name) => folded(name),
        Expr::CompoundIdentifier(parts) => folded(parts.last()?),
        Expr::Function(function) => folded(function.name.0.last()?.as_ident()?),
        Expr::Nested(inner) | Expr::Cast { expr: inner, .. } => name_of(inner)?,
        Expr::Subquery(query) if let SetExpr::Select(select) = &*query.body => {
            name_of_item(select.projection.first()?)?
        }
        Expr::Case { .. } => "case".into(),
        Expr::Exists { .. } => "exists".into(),
        Expr::Extract { .. } => "extract".into(),
        Expr::Substring { .. } => "substring".into(),
        Expr::Array(_) => "array".into(),
        _ => return None,
    })
}

/// Gives an alias to each item that needs one. DataFusion will add the columns that are `sorted_by`.
pub fn name_items(items: &mut [SelectItem], sorted_by: &[String]) {
    let names: Vec<Option<String>> = items.iter().map(name_of_item).collect();
    let is_column = |item: &SelectItem| match item {
        SelectItem::UnnamedExpr(Expr::Identifier(name)) => !crate::system::KEYWORDS.contains(&&*folded(name)),
        other => matches!(other, SelectItem::UnnamedExpr(Expr::CompoundIdentifier(_))),
    };
    let (has_wildcard, mut seen) = (names.contains(&None), std::collections::HashSet::new());
    // Columns keep their names where they can, since other clauses may refer to them through their tables.
    let columns: Vec<bool> = items.iter().map(is_column).collect();
    for at in (0..items.len()).filter(|&at| columns[at]).chain((0..items.len()).filter(|&at| !columns[at])) {
        let (Some(name), SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }) =
            (&names[at], &items[at])
        else {
            continue;
        };
        let is_written = matches!(items[at], SelectItem::ExprWithAlias { .. });
        let repeats = !seen.insert(name)
            || (!columns[at] && sorted_by.contains(name))
            || (has_wildcard && !is_written && (columns[at] || matches!(expr, Expr::Cast { .. })));
        if repeats || !(columns[at] || is_written) {
            let alias = Ident::with_quote('"', if repeats { format!("{name}{SEPARATOR}{at}") } else { name.clone() });
            items[at] = SelectItem::ExprWithAlias { expr: expr.clone(), alias };
        }
    }
}

/// Of a table that is named with no schema.
pub fn table_name(factor: &TableFactor) -> Option<String> {
    let TableFactor::Table { name, args: None, .. } = factor else { return None };
    if let [only] = name.0.as_slice() { only.as_ident().map(folded) } else { None }
}

/// Quotes the unquoted names that are `spelling` in another case: the one that ends at the line and column `end`, or else
/// all of them. Says whether there was any.
pub fn respell(query: &mut Query, spelling: &str, end: Option<(u64, u64)>) -> bool {
    [end, None].into_iter().any(|end| {
        let mut respeller = Respeller { spelling, end, has_changed: false };
        query.visit(&mut respeller).is_continue() && respeller.has_changed
    })
}

struct Respeller<'a> {
    spelling: &'a str,
    end: Option<(u64, u64)>,
    has_changed: bool,
}

impl VisitorMut for Respeller<'_> {
    type Break = ();

    fn pre_visit_ident(&mut self, ident: &mut Ident) -> ControlFlow<()> {
        let is_there = self.end.is_none_or(|end| end == (ident.span.end.line, ident.span.end.column));
        if is_there && ident.quote_style.is_none() && ident.value.eq_ignore_ascii_case(self.spelling) {
            (ident.value, ident.quote_style, self.has_changed) = (self.spelling.into(), Some('"'), true);
        }
        ControlFlow::Continue(())
    }
}
