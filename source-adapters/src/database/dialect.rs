//! What differs between the databases' SQL.
//!
//! Each method gives an expression that means just what XQuery would make of a column's element, or `None` where the
//! database has none. An expression is NULL for NULL, raises no error, and can stand as an operand with no brackets.

use xweir_query::atomic::AtomicType;
use xweir_query::pattern::{TextForm, TextOperator};

use super::table::{Class, Column};

/// A column in a statement.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    /// Such as `t1."price"`.
    pub sql: &'a str,
    pub column: &'a Column,
}

/// One term of the order of a table's rows.
pub struct Sorter {
    /// What to sort by. It is the bare column wherever that sorts rightly, so that an index can serve.
    pub sql: String,
    /// What to fetch: a value that sorts the same, as a number, or else by its bytes.
    pub key: String,
    /// Whether `key` is a decimal number as text, perhaps `NaN`, `Infinity` or `-Infinity`.
    pub is_decimal: bool,
}

impl Sorter {
    /// For a value that is fetched just as it sorts.
    pub fn plain(sql: String) -> Sorter {
        Sorter { key: sql.clone(), sql, is_decimal: false }
    }
}

/// A column's text, cast to a type of XQuery. It compares, sorts and groups as that type does.
pub struct Typed {
    /// Also NULL for NaN, and where the cast fails.
    pub sql: String,
    /// Whether it can be NULL for a value that is not.
    pub has_gaps: bool,
    /// True where the cast fails, if the column can hold such a value.
    pub fails: Option<String>,
}

impl Typed {
    /// For a cast that has a result for every value.
    pub fn whole(sql: impl Into<String>) -> Option<Typed> {
        Some(Typed { sql: sql.into(), has_gaps: false, fails: None })
    }
}

pub trait Dialect {
    /// A part of every version. It changes when wrong answers are corrected, so that views which may hold one are filled
    /// again.
    fn revision(&self) -> &'static str {
        ""
    }

    fn quote(&self, name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    /// A column of the table with this alias.
    fn column(&self, alias: &str, column: &Column) -> String {
        format!("{alias}.{}", self.quote(&column.name))
    }

    /// Parameters count from 1, in the order in which they stand.
    fn placeholder(&self, _number: usize) -> String {
        "?".into()
    }

    /// What to select so that the column's spelling makes the element's text of it.
    fn fetch(&self, field: Field) -> String;

    /// Numbers and times by value, and all else by the code points of its text or by its bytes. Values that tie in all
    /// terms must be spelled alike.
    fn ordering(&self, field: Field) -> Vec<Sorter>;

    /// Whether the database sorts and groups by all of these columns at once, and by the whole of each value.
    fn can_sort(&self, _columns: &[&Column]) -> bool {
        true
    }

    /// Terms that are all equal for two values only if those are spelled alike. Any number of them can be sorted.
    fn identity(&self, field: Field) -> Vec<String> {
        self.ordering(field).into_iter().map(|sorter| sorter.sql).collect()
    }

    /// One or more `ORDER BY` terms.
    fn sort(&self, sql: &str, is_descending: bool, nulls_first: bool) -> String {
        format!(
            "{sql}{} NULLS {}",
            if is_descending { " DESC" } else { "" },
            if nulls_first { "FIRST" } else { "LAST" }
        )
    }

    /// The element's text, which compares by code point with a text parameter or another such text, and is fetched as
    /// UTF-8. With `form.lower_case`, it need only be right about which characters become ASCII, and as what.
    fn text(&self, field: Field, form: TextForm) -> Option<String>;

    /// `contains`, `starts-with` or `ends-with` of a [`Dialect::text`]. `bind` makes a text parameter.
    fn search(&self, text: &str, operator: TextOperator, part: &str, bind: &dyn Fn(&str) -> String) -> String {
        format!("({text} LIKE {} ESCAPE '!')", bind(&like_pattern(operator, part)))
    }

    /// `to` is `Integer`, `Decimal`, `Double`, `Boolean`, `Date` or `DateTime`. Special dates, such as `infinity` or
    /// `0000-00-00`, keep their place in the database's order, as they do in the engine.
    fn typed(&self, field: Field, to: AtomicType) -> Option<Typed>;

    /// A text parameter as a value that compares with columns of the class. It is spelled as in XML, with a time in UTC
    /// and no zone. `to` is `Decimal`, `Boolean`, `Date`, `Timestamp`, `ZonedTimestamp`, `Uuid` or `Binary`.
    fn cast(&self, parameter: &str, to: Class) -> String;

    /// The digits that the column has after the point, if the database may round a constant to them before comparing.
    fn rounds_constants_to(&self, _column: &Column) -> Option<usize> {
        None
    }

    /// The sum of doubles, added one by one in the order of `rank`, since any other order rounds differently.
    fn ordered_sum(&self, _sql: &str, _rank: &str) -> Option<String> {
        None
    }

    /// The exact sum of decimals, and whether it sorts as a number.
    fn decimal_sum(&self, sql: &str) -> (String, bool) {
        (format!("SUM({sql})"), true)
    }

    /// What to select for an integer, a decimal or a date that was worked out, so that no digit is lost on the way.
    fn result(&self, sql: &str) -> String {
        format!("CAST({sql} AS TEXT)")
    }

    /// Whether a join on anything but bare columns takes less than a pass for each row.
    fn joins_on_expressions(&self) -> bool {
        false
    }
}

/// `part` for `LIKE .. ESCAPE '!'`.
pub fn like_pattern(operator: TextOperator, part: &str) -> String {
    let escaped = part.replace('!', "!!").replace('%', "!%").replace('_', "!_");
    let wildcard = |unless| if operator == unless { "" } else { "%" };
    format!("{}{escaped}{}", wildcard(TextOperator::StartsWith), wildcard(TextOperator::EndsWith))
}
