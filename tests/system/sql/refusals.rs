use serde_json::json;

use crate::harness::Home;

#[test]
fn nothing_writes_or_touches_a_file() {
    let home = Home::with_shop();
    home.sql("s.db", "create table item (id integer); insert into item values (1)");
    home.write("secret.csv", "a\n1\n");
    let server = home.serve(&["db=sqlite:s.db"]);
    for statement in [
        "INSERT INTO db.item VALUES (2)",
        "UPDATE db.item SET id = 2",
        "DELETE FROM db.item",
        "TRUNCATE db.item",
        "DROP TABLE db.item",
        "COPY (SELECT 1) TO 'out.csv'",
        "CREATE EXTERNAL TABLE s STORED AS CSV LOCATION 'secret.csv'",
        "CREATE TABLE t AS SELECT 1",
        "CREATE VIEW db.v AS SELECT 1",
        "SELECT 1 INTO t",
        "EXPLAIN ANALYZE COPY (SELECT 1) TO 'out.csv'",
        "WITH gone AS (DELETE FROM db.item RETURNING id) SELECT * FROM gone",
        "WITH one AS (SELECT 1) INSERT INTO db.item SELECT * FROM one",
    ] {
        server.sql(statement).fails(1, &["25006", "read-only"]);
    }
    server.sql("SELECT * FROM 'secret.csv'").fails(1, &["42P01"]);
    server.sql("SELECT * FROM read_csv('secret.csv')").fails(1, &["42883"]);
    assert!(!home.path("out.csv").exists());
    server.gives("TABLE db.item", json!([[1]]));
}

#[test]
fn mistakes_are_named_with_their_place() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.sql(super::BOOKS).ok();
    server.sql("SELECT id,\n  titel FROM books").fails(1, &["42703 at line 2, column 3", "`title`"]);
    server.sql("SELECT id FROM book").fails(1, &["42P01 at line 1, column 16", "`books`"]);
    server.sql("SELECT * FROM shop").fails(1, &["source describe shop"]);
    server.sql("SELECT id FROM books WHERE )").fails(1, &["42601 at line 1, column 28"]);
    server.sql("SELECT 'é").fails(1, &["42601 at line 1, column 8"]);
    server.sql("SELECT 1 / (id - 1) FROM books").fails(1, &["22012"]);
    server.sql("SELECT id FROM books WHERE id = $1").fails(1, &["42P02", "$1"]);
    server
        .call(&["query", "--lang", "sql", "--bind", "1=x", "SELECT id FROM books WHERE id = $1"])
        .fails(1, &["$1", "\"x\""]);
    server.sql(&format!("SELECT {}1{}", "(".repeat(5000), ")".repeat(5000))).fails(1, &["54001"]);
    server.sql(&format!("SELECT 1{}", "+1".repeat(40_000))).fails(1, &["54001"]);
}

#[test]
fn the_timeout_and_the_memory_limit_hold() {
    let home = Home::new();
    let server = home.start(&["serve", "--query-memory", "8MiB"]);
    for endless in [
        "SELECT count(*) FROM generate_series(1, 100000) a, generate_series(1, 1000000000000) b WHERE a + b < 0",
        "WITH RECURSIVE w AS (SELECT 1 AS k UNION ALL SELECT k FROM w) SELECT count(*) FROM w",
        "SELECT * FROM XMLTABLE('(1 to 1000000000000)[. < 0]')",
    ] {
        server.call(&["query", "--lang", "sql", "--timeout", "300ms", endless]).fails(1, &["passed its timeout"]);
    }
    for large in [
        "SELECT value % 7 FROM generate_series(1, 100000000) ORDER BY 1",
        "SELECT count(DISTINCT value * 7919 % 100000007) FROM generate_series(1, 100000000)",
        "SELECT length(repeat('ab', 1000000000))",
        "SELECT replace(repeat('a', 1000000), 'a', repeat('b', 1000000))",
        "SELECT * FROM XMLTABLE('reverse(1 to 100000000)')",
    ] {
        server.sql(large).fails(1, &["XPDY0130", "--query-memory"]);
    }
    server.gives("SELECT count(n) FROM XMLTABLE('1 to 2000000' COLUMNS n BIGINT PATH '.')", json!([[2_000_000]]));
}
