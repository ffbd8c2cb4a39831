//! Plain queries on whole tables, of the kinds that a database answers with its indexes and caches.
//!
//! The general queries are seldom pushed down whole and then seldom selective, so they hardly reach the optimizer.

use super::expressions::Draw;
use super::shape::{Document, Field};
use super::values::Type;
use crate::property::Dice;

impl Draw {
    pub fn probe(&mut self, tables: &[Document]) -> String {
        let table = self.pick(tables);
        let other = self.pick(tables);
        match self.rng.u32(..11) {
            0 | 1 => self.prefix_search(&table),
            2 | 3 => self.typed_look_up(&table),
            4 | 5 => self.sorted_groups(&table),
            6 | 7 => self.correlated_subquery(&table, &other),
            8 | 9 => self.join_on_like_columns(&table, &other),
            _ => self.near_miss(tables),
        }
    }

    fn column(&mut self, table: &Document, suits: impl Fn(Type) -> bool) -> Field {
        self.field_where(&table.children[0].fields, |field| suits(field.of))
    }

    fn prefix_search(&mut self, table: &Document) -> String {
        let column = self.column(table, Type::is_words).path;
        format!("{}[starts-with({column}, '{}')]", table.rows(), self.pick(&["a", "b", "b", "B", "b😀", "á"]))
    }

    fn typed_look_up(&mut self, table: &Document) -> String {
        let is_time = self.chance(60);
        let Field { path, of, .. } = self.column(table, |of| if is_time { of.is_time() } else { of.is_number() });
        let cast = self.pick(of.casts());
        let constant = self.typed_constant(cast, of);
        format!(
            "{}[{cast}({path}) {} {constant}]",
            table.rows(),
            self.pick(&["=", "=", "=", "!=", "<", "<=", ">", ">="])
        )
    }

    /// A look-up of a time that no row has, but that a column with fewer places would round to one that rows do have.
    fn near_miss(&mut self, tables: &[Document]) -> String {
        let has_time = |table: &&Document| table.children[0].fields.iter().any(|field| field.of.is_time());
        let timed: Vec<&Document> = tables.iter().filter(has_time).collect();
        if timed.is_empty() {
            return self.typed_look_up(&tables[0]);
        }
        let table = self.pick(&timed);
        let Field { path, of, .. } = self.column(table, Type::is_time);
        let sample = self.sample(of).trim_end_matches("+00:00");
        let point = if sample.contains('.') { "" } else { "." };
        format!("{}[xs:dateTime({path}) = xs:dateTime('{sample}{point}0004')]", table.rows())
    }

    fn sorted_groups(&mut self, table: &Document) -> String {
        let is_number = self.chance(70);
        let Field { path, of, .. } = self.column(table, |of| of.is_number() == is_number);
        let groups = format!("for $x in {} group by $k := {}($x/{path})", table.rows(), self.pick(of.casts()));
        let order = self.pick(&["$k", "$k", "$k descending", "$k empty greatest", "count($x), $k descending"]);
        let items = format!("{groups} order by {order} return concat($k, ':', count($x))");
        if self.chance(30) { self.limited(&items) } else { items }
    }

    /// An equality of two columns of one family, which may differ in collation or in their places.
    fn equality(&mut self, table: &Document, other: &Document) -> String {
        let family = self.pick(&[Type::is_words as fn(Type) -> bool, Type::is_words, Type::is_time, Type::is_exact]);
        let left = self.column(table, family);
        let right = self.column(other, family);
        match left.of.casts().iter().find(|cast| right.of.casts().contains(cast)) {
            Some(cast) if self.chance(50) => format!("{cast}($x/{}) = {cast}($y/{})", left.path, right.path),
            _ => format!("$x/{} = $y/{}", left.path, right.path),
        }
    }

    fn correlated_subquery(&mut self, table: &Document, other: &Document) -> String {
        let some = format!("(some $y in {} satisfies {})", other.rows(), self.equality(table, other));
        let test = match self.rng.u32(..4) {
            0 => some,
            1 => format!("empty($x/{}) or {some}", self.column(table, |_| true).path),
            _ => format!("not{some}"),
        };
        format!("for $x in {} where {test} return $x", table.rows())
    }

    fn join_on_like_columns(&mut self, table: &Document, other: &Document) -> String {
        let equality = self.equality(table, other);
        let pairs = format!("for $x in {}, $y in {} where {equality} return ($x, $y)", table.rows(), other.rows());
        if self.chance(20) { format!("count({pairs})") } else { pairs }
    }
}
