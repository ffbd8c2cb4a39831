//! Shows that a run tested something: right answers prove nothing if no view is used and nothing is pushed down.

use std::collections::BTreeMap;

use xweir_proto::v1::Summary;

use super::tables::Table;

/// In how many of 100 cases each must be seen.
const AT_LEAST: [(&str, usize); 13] = [
    ("an answer with items", 55),
    ("items from a virtual view", 7),
    ("view_only", 5),
    ("view_plus_source", 5),
    ("source_only", 5),
    ("fewer rows sent than the tables hold", 30),
    ("SQL on several tables", 8),
    ("EXISTS", 2),
    ("NOT EXISTS", 1),
    ("GROUP BY", 3),
    ("groups sorted by their keys", 2),
    ("a join with a table that has no key", 2),
    ("LIMIT", 2),
];
const MOST_ERRORS: usize = 10;
/// A shorter run, such as one that repeats a failure, is too small a sample.
const FEWEST_CASES: usize = 300;

#[derive(Default)]
pub struct Coverage(BTreeMap<&'static str, usize>);

impl Coverage {
    pub fn note(&mut self, what: &'static str, is_seen: bool) {
        *self.0.entry(what).or_default() += usize::from(is_seen);
    }

    /// Takes the output of `explain`, where a statement is one line.
    pub fn note_sql(&mut self, explained: &str, tables: &[Table]) {
        let statements: Vec<_> = explained.lines().filter(|line| line.contains("SELECT ")).collect();
        for word in ["EXISTS", "NOT EXISTS", "GROUP BY", "LIMIT"] {
            self.note(word, statements.iter().any(|sql| sql.contains(word)));
        }
        let sorts_by_key =
            |sql: &str| sql.rsplit_once(" GROUP BY ").is_some_and(|(_, rest)| rest.matches("g.c1").count() > 1);
        self.note("groups sorted by their keys", statements.iter().any(|sql| sorts_by_key(sql)));
        self.note("a join with a table that has no key", statements.iter().any(|sql| sql.contains("xweir twin")));
        let named = |sql: &str| sql.split(['"', '`']).filter(|name| tables.iter().any(|t| t.name == *name)).count();
        self.note("SQL on several tables", statements.iter().any(|sql| sql.contains(" JOIN ") || named(sql) > 1));
    }

    /// Takes the summary of an answer that had items and used no stored view.
    pub fn note_traffic(&mut self, query: &str, summary: &Summary, tables: &[Table]) {
        let read = tables.iter().filter(|table| query.contains(&format!("doc('{}')", table.uri())));
        let rows: usize = read.map(|table| table.rows.len()).sum();
        self.note("fewer rows sent than the tables hold", summary.source_items < rows as u64);
    }

    pub fn check(&self, cases: usize) {
        println!("{cases} cases: {:#?}", self.0);
        let count = |what: &str| self.0.get(what).copied().unwrap_or(0);
        if cases >= FEWEST_CASES {
            let rare: Vec<_> = AT_LEAST.iter().filter(|(what, percent)| count(what) * 100 < percent * cases).collect();
            assert!(rare.is_empty(), "seen in fewer of 100 cases than this: {rare:?}");
            assert!(count("an error") * 100 <= MOST_ERRORS * cases, "too many cases end in an error");
        }
    }
}
