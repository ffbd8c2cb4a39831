//! SQL, through the command line and through the PostgreSQL protocol.

mod expressions;
mod filters;
mod output;
mod protocol;
mod refusals;
mod tables;
mod xmltable;
mod xmlview;

use serde_json::Value;

use crate::harness::{Done, Home, Server};

pub const BOOKS: &str = r#"CREATE VIEW books AS SELECT * FROM XMLTABLE('collection("shop")/store/book'
    COLUMNS id INTEGER PATH '@id', title TEXT, price NUMERIC(6,2) PATH 'price[1]')"#;

impl Home {
    /// As [`Home::serve`], with the PostgreSQL protocol.
    fn serve_sql(&self, sources: &[&str]) -> Server<'_> {
        let sources: Vec<&str> = sources.iter().flat_map(|source| ["--source", source]).collect();
        self.start(&[&["serve", "--auto-views", "off", "--pg-listen", "127.0.0.1:0"], &sources[..]].concat())
    }
}

impl Server<'_> {
    fn sql(&self, statement: &str) -> Done {
        self.call(&["query", "--lang", "sql", statement])
    }

    #[track_caller]
    fn sql_json(&self, flags: &[&str], query: &str) -> Value {
        self.json(&[&["query", "--lang", "sql"], flags, &[query]].concat())
    }

    /// The summary, once the rows are as expected both with the cache and without.
    #[track_caller]
    fn gives(&self, query: &str, rows: Value) -> Value {
        let [mut cached, plain] = ["prefer", "off"].map(|cache| self.sql_json(&["--cache", cache], query));
        assert_eq!((&cached["rows"], &plain["rows"]), (&rows, &rows), "{query}");
        cached["summary"].take()
    }

    fn sql_url(&self) -> String {
        format!("postgres://ann@{}/shop", self.sql_address())
    }
}
