//! SQLite files as sources.

use std::fs;

use rusqlite::Connection;
use xweir_test_databases::{Kind, Server as Engine};

use crate::harness::{BOOKS, Home, wait_until};

#[test]
fn a_table_is_a_document_in_key_order() {
    let home = Home::new();
    home.sql(
        "s.db",
        r#"create table "my items" (kind text collate nocase, n integer, "a""b" text, price numeric(5, 2), primary key (kind, n));
           insert into "my items" values ('a', 10, '<&>', 1.5), ('a', 9, '', null), ('B', 1, null, 2);
           create table log (v); insert into log values ('x'), (2), (null), (2), (x'00');"#,
    );
    let server = home.serve(&["db=sqlite:s.db"]);
    let rows = [
        "<row><kind>B</kind><n>1</n><price>2.00</price></row>",
        "<row><kind>a</kind><n>9</n><a_x0022_b/></row>",
        "<row><kind>a</kind><n>10</n><a_x0022_b>&lt;&amp;&gt;</a_x0022_b><price>1.50</price></row>",
    ];
    server.ask(r#"doc("db/my items")/my_x0020_items/row"#).is("source_only", &rows);
    server.view("twos", r#"doc("db/log")/log/row[v = "2"]"#);
    server.ask(r#"doc("db/log")/log/row/string()"#).is("view_plus_source", &["", "2", "2", "x", "AA=="]);
    server.ask(r#"collection("db")/*/name()"#).is("view_plus_source", &["log", "my_x0020_items"]);
}

#[test]
fn the_database_compares_as_xquery_does() {
    let home = Home::new();
    home.sql(
        "s.db",
        "create table t (id integer primary key, s text collate nocase, n integer, u);
         insert into t values (1, 'abc', 7, 7), (2, 'ABC', 10, '007'), (3, 'a%c', null, 7.0), (4, null, 9007199254740993, '7'),
                              (5, 'it''s', -1, 0.5), (6, '', 0, null)",
    );
    let server = home.serve(&["db=sqlite:s.db"]);
    for (condition, ids) in [
        ("s = 'abc'", "1"),
        ("not(s = 'abc')", "23456"),
        ("s != 'abc'", "2356"),
        ("s < 'a'", "26"),
        ("contains(s, '%')", "3"),
        ("s = \"it's\"", "5"),
        ("s = \"x' or '1' = '1\"", ""),
        ("not(s)", "4"),
        ("n = '07'", ""),
        ("n > '8'", "4"),
        ("not(n > 8)", "1356"),
        ("n = 9007199254740992", "4"),
        ("u = 7", "1234"),
        ("u = '7'", "134"),
        ("* = '10'", "2"),
    ] {
        let answer = server.ask(&format!("string-join(doc('db/t')/t/row[{condition}]/id)")).is("source_only", &[ids]);
        assert_eq!(answer.summary["source_items"], ids.len(), "{condition}");
    }
    server.call(&["query", "doc('db/t')/t/row[s > 1]"]).fails(1, &["FORG0001", "abc"]);
}

#[test]
fn every_kind_of_change_shows_in_the_next_answer() {
    for journal in ["delete", "wal"] {
        let home = Home::new();
        let setup = format!(
            "pragma journal_mode = {journal}; create table t (id integer primary key, n); create table other (x);"
        );
        home.sql("s.db", &format!("{setup} insert into t values (1, 5), (2, 50)"));
        let server = home.serve(&["db=sqlite:s.db"]);
        server.view("large", "doc('db/t')/t/row[n > 10]");
        let query = "doc('db/t')/t/row[n > 20]/string()";
        for (change, mode, expected) in [
            ("insert into other values (1)", "view_only", &["250"][..]),
            ("update t set n = 30 where id = 1", "view_plus_source", &["130", "250"]),
            ("alter table t add column m default 'x'", "view_plus_source", &["130x", "250x"]),
            ("delete from t", "view_plus_source", &[]),
        ] {
            home.sql("s.db", change);
            server.ask(query).is(mode, expected);
        }
        home.sql("s.db", "drop table t");
        server.call(&["query", query]).fails(1, &["no table `t`"]);
    }
}

#[test]
fn a_file_that_is_replaced_is_opened_again() {
    let home = Home::new();
    home.sql("s.db", "create table t (n); insert into t values (1)");
    home.sql("new.db", "create table t (n); insert into t values (2)");
    let server = home.serve(&["db=sqlite:s.db"]);
    server.view("all", "doc('db/t')/t/row");
    fs::rename(home.path("new.db"), home.path("s.db")).unwrap();
    server.ask("doc('db/t')//n/text()").is("view_plus_source", &["2"]);
}

#[test]
fn an_idle_adapter_leaves_a_database_in_wal_mode_to_its_application() {
    let home = Home::new().with_variable("XWEIR_LOG", "info,xweir_adapters=debug");
    let create = "pragma journal_mode = wal; create table t (n)";
    home.sql("s.db", &format!("{create}; insert into t values (1)"));
    let server = home.serve(&["db=sqlite:s.db"]);
    server.view("all", "doc('db/t')/t/row");
    let shows = |expected: &str| {
        assert_eq!(server.ask("doc('db/t')/t/row/n/text()").items, [expected]);
        wait_until("a check needs no pass", || {
            let before = server.log().len();
            server.ask_with("prefer", "doc('db/t')/t/row/n/text()").is("view_only", &[expected]);
            (!server.log()[before..].contains("reading all of")).then_some(())
        });
        let descriptors = format!("/proc/{}/fd", server.adapter("db").unwrap());
        wait_until("the adapter has closed the database", || {
            let mut open = fs::read_dir(&descriptors).unwrap().filter_map(|entry| entry.ok()?.path().read_link().ok());
            (!open.any(|file| file.to_string_lossy().contains("s.db"))).then_some(())
        });
    };

    let application = Connection::open(home.path("s.db")).unwrap();
    for value in ["2", "3"] {
        application.execute_batch(&format!("update t set n = {value}")).unwrap();
        shows(value);
    }
    application.execute_batch("pragma wal_checkpoint(restart); update t set n = 4").unwrap();
    shows("4");
    drop(application);
    fs::copy(home.path("s.db"), home.path("copy.db")).unwrap();
    let copy = Connection::open(home.path("copy.db")).unwrap();
    assert_eq!(copy.query_one("select n from t", [], |row| row.get(0)), Ok(4));
    shows("4");

    home.sql("s.db", "update t set n = 5");
    home.sql("new.db", &format!("{create}; insert into t values (6)"));
    fs::rename(home.path("new.db"), home.path("s.db")).unwrap();
    shows("6");
}

#[test]
fn views_and_generated_columns_may_call_mathematical_functions() {
    let calls = [
        ("sqrt(v)", "3"),
        ("pow(v, 2) + power('2', ' 3 ')", "89"),
        ("log(1000 * v / 9) + log(3, v) + log2(8) + ln(1)", "8"),
        ("typeof(ceil(v)) || floor(-1.5) || trunc('2.7')", "integer-2.02.0"),
        ("mod(v, 4) + degrees(pi()) + cos(0)", "182"),
        ("coalesce(sqrt(-1), ln(0), log(1, 5), acos(2), sin('inf'), exp(x'31'), 'none')", "none"),
    ];
    let columns = calls.iter().enumerate().map(|(at, (call, _))| format!("{call} as c{at}"));
    let home = Home::new();
    home.sql(
        "s.db",
        &format!(
            "create table t (v integer); insert into t values (9); create view worked as select {} from t;
             pragma writable_schema = on;
             update sqlite_schema set sql = 'create table t (v integer, root as (sqrt(v)))' where name = 't'",
            columns.collect::<Vec<_>>().join(", ")
        ),
    );
    let server = home.serve(&["db=sqlite:s.db"]);
    assert_eq!(server.ask("doc('db/worked')/*/row/*/string()").items, calls.map(|(_, result)| result));
    assert_eq!(server.ask("doc('db/t')/t/row[root = 3]/v/string()").items, ["9"]);
}

#[test]
fn a_collation_of_the_application_is_not_needed() {
    let script = "create table t (name text collate backwards primary key, n integer);
        create table bag (name text collate backwards); create index bag_name on bag (name);
        insert into t values ('b', 1), ('A', 2), ('c', 3); insert into bag values ('a'), ('A'), ('c'), ('c');
        create table packed (name text collate backwards primary key) without rowid;
        insert into packed select name from t; create view plain as select * from t;
        create view sorted as select name from bag order by name || '' collate backwards limit 1";
    let (home, database) = (Home::new(), Engine::shared(Kind::Sqlite).create(script).unwrap());
    let server = home.serve(&[&format!("db={}", database.url())]);
    let joined = "for $b in doc('db/bag')/*/row, $t in doc('db/t')/*/row where $b/name = $t/name return $t/n/string()";
    assert_eq!(server.ask(joined).items, ["2", "3", "3"]);
    assert_eq!(server.ask("doc('db/bag')/*/row[name = 'a' or name > 'b']/string()").items, ["a", "c", "c"]);
    for table in ["packed", "plain"] {
        assert_eq!(
            server.ask(&format!("doc('db/{table}')/*/row[name = ('a', 'A', 'c')]/name/string()")).items,
            ["A", "c"]
        );
    }
    server.view("rows", "doc('db/t')/t/row");
    server.ask("doc('db/t')/t/row/string()").is("view_only", &["A2", "b1", "c3"]);
    server.call(&["query", "doc('db/sorted')"]).fails(1, &["backwards", "only the application"]);
}

#[test]
fn a_journal_that_a_crash_left_is_named() {
    let home = Home::new();
    let rows = "with recursive n(i) as (select 1 union all select i + 1 from n where i < 9000) select i from n";
    home.sql("live.db", &format!("create table t (n); insert into t {rows}"));
    home.sql("s.db", "create table t (n)");
    let server = home.serve(&["db=sqlite:s.db"]);
    // With so small a cache, the open transaction has written to the file. Copies of the two files are what a crash leaves.
    let writer = Connection::open(home.path("live.db")).unwrap();
    writer.execute_batch("pragma cache_size = 2; begin; update t set n = 0").unwrap();
    for ending in ["", "-journal"] {
        fs::copy(home.path(format!("live.db{ending}")), home.path(format!("s.db{ending}"))).unwrap();
    }
    let query = "count(doc('db/t')/t/row[n = 0])";
    server.call(&["query", query]).fails(1, &["`db`", "a writer crashed and left a journal"]);
    home.sql("s.db", "analyze");
    assert_eq!(server.ask(query).items, ["0"]);
}

#[test]
fn a_value_that_xml_cannot_hold_is_named() {
    let home = Home::new();
    home.sql(
        "s.db",
        "create table t (id integer primary key, s text); insert into t values (1, 'fine'), (42, char(1))",
    );
    let server = home.serve(&["db=sqlite:s.db"]);
    server.call(&["query", "doc('db/t')"]).fails(1, &["table t, column s, row (id = 42", "U+0001"]);
}

#[test]
fn a_table_in_many_fragments_merges_with_views_and_joins_with_files() {
    let home = Home::with_shop();
    home.sql(
        "s.db",
        "create table sale (id integer primary key, book integer, note text);
         with recursive n(i) as (select 1 union all select i + 1 from n where i < 12000)
         insert into sale select i, i % 5, 'sale number ' || i from n",
    );
    let server = home.serve(&["db=sqlite:s.db", "shop=shop"]);
    server.view("notes", "doc('db/sale')/sale/row/note");
    server.view("late", "doc('db/sale')/sale/row[book > 2]");
    let answer = server.ask("doc('db/sale')/sale/row");
    assert_eq!((answer.items.len(), &answer.summary["source_items"]), (12_000, &7200.into()));
    assert_eq!(answer.summary["views"], serde_json::json!(["late", "notes"]));
    assert_eq!(server.ask("doc('db/sale')/sale").mode, "view_plus_source");

    let join = format!(
        "for $b in {BOOKS}[price > 50] return concat($b/title, ' ', count(doc('db/sale')/sale/row[book = $b/@id]))"
    );
    server.ask(&join).is("view_plus_source", &["Tides 2400", "Twice 2400"]);
    // The inner read begins while the outer one is under way, and the last one is abandoned.
    let nested = "count(for $a in doc('db/sale')//id where $a = doc('db/sale')//book return $a), exists(doc('db/sale')//row), count(doc('db/sale')//note)";
    assert_eq!(server.ask(nested).items, ["4", "true", "12000"]);
}

#[test]
fn a_value_that_xml_cannot_hold_is_stored_and_fails_only_an_answer_that_has_it() {
    let home = Home::new();
    let table =
        "create table t (id integer primary key, s text); insert into t values (1, 'fine'), (42, 'a' || char(11))";
    home.sql("s.db", table);
    let server = home.serve(&["db=sqlite:s.db"]);
    server.view("rows", "doc('db/t')/t/row");
    server
        .ask("doc('db/t')/t/row/string-length(s), doc('db/t')/t/row[id = 1]/s/text()")
        .is("view_only", &["4", "2", "fine"]);
    for cache in ["only", "off"] {
        for (result, says) in
            [(".", "column s, row (id = 42)"), ("string(s)", "after \"a\""), ("<x y='{s}'/>", "new node")]
        {
            let query = format!("doc('db/t')/t/row ! ({result})");
            server.call(&["query", "--cache", cache, &query]).fails(1, &["FODC0002", says, "U+000B"]);
        }
        #[cfg(feature = "sql")]
        assert!(
            server
                .call(&["query", "--cache", cache, "--lang", "sql", "select sum(length(s)) from db.t"])
                .ok()
                .contains('6')
        );
    }
}
