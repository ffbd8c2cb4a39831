//! The sources' tables in SQL.

use serde_json::json;
use xweir_test_databases::{Kind, Server as DatabaseServer};

use crate::harness::Home;
use crate::statements::music;

#[test]
fn filters_columns_and_limits_reach_each_database_and_its_views() {
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), music(kind));
        let server = home.serve(&[&format!("db={}", database.url())]);
        let sent = |query, rows| server.gives(query, rows)["source_items"].as_u64().unwrap();
        assert_eq!(sent("SELECT id FROM db.artist WHERE name IN ('A4', 'a5') OR id = 7", json!([[4], [7]])), 2);
        assert_eq!(sent("SELECT title, price FROM db.album WHERE id > 98", json!([["T99", 1.5], ["T100", 2.5]])), 2);
        assert_eq!(sent("SELECT id FROM db.album WHERE title LIKE 'T9%' LIMIT 2", json!([[9], [90]])), 2);
        assert_eq!(sent("SELECT count(*) FROM db.artist WHERE country IS NULL", json!([[4]])), 1);
        let plan = server.call(&["explain", "--lang", "sql", "SELECT name FROM db.artist WHERE id = 1"]).ok();
        assert!(plan.contains("SELECT") && !plan.contains("country"), "{plan}");

        server.view("first", "doc('db/album')/album/row[id <= 10]");
        assert_eq!(server.gives("SELECT sum(price) FROM db.album WHERE id < 3", json!([[4.0]]))["mode"], "view_only");
        let joined = "SELECT r.name, count(*) FROM artist r JOIN album a ON a.artist = r.id WHERE a.id < 13 GROUP BY 1 ORDER BY 1";
        assert_eq!(server.gives(joined, json!([["A2", 5], ["A4", 5], ["A6", 2]]))["mode"], "view_plus_source");
        database.execute("update album set price = 9 where id = 1").unwrap();
        server.gives("SELECT sum(price) FROM db.album WHERE id < 3", json!([[11.5]]));
        server.sql("TABLE db.albun").fails(1, &["42P01", "`album`"]);
    }
}

#[test]
fn columns_have_their_real_types() {
    let common =
        r#"i smallint, b bigint, n numeric(20, 2), d double precision, day date, "Mixed Case" varchar(9), Up text"#;
    let values = "-3, 9007199254740993, 1234.50, 123456.789, '2024-02-29', '', 'é'";
    let cases = [
        (
            Kind::Sqlite,
            "t datetime, f boolean, x blob",
            "'2024-01-02 03:04:05', 1, x'00ff'",
            json!(["2024-01-02T03:04:05", true, "\\x00ff"]),
        ),
        (
            Kind::Mysql,
            "t datetime(1), u bigint unsigned",
            "'2024-01-02 03:04:05.5', 18446744073709551615",
            json!(["2024-01-02T03:04:05.5", u64::MAX]),
        ),
        (
            Kind::Postgres,
            "t timestamptz, a int[], e text[], x xml, c time, any_n numeric",
            "'2024-01-02 03:04:05+01', '{1,2}', '{}', '<a>&amp;</a>', '03:04', 0.125",
            json!(["2024-01-02T02:04:05+00:00", [1, 2], [], "<a>&amp;</a>", "03:04:00", 0.125]),
        ),
    ];
    for (kind, columns, own, expected) in cases {
        let script = format!(
            "create table t ({common}, {columns}); insert into t values ({values}, {own}); insert into t (i) values (1)"
        );
        let (home, database) = (Home::new(), DatabaseServer::shared(kind).create(&script).unwrap());
        let server = home.serve(&[&format!("db={}", database.url())]);
        let mut row = json!([-3, 9007199254740993_i64, 1234.5, 123456.789, "2024-02-29", "", "é"]);
        row.as_array_mut().unwrap().extend(expected.as_array().unwrap().iter().cloned());
        let test = r#"b = 9007199254740993 AND n = 1234.5 AND d = 123456.789 AND day > '2024-02-28' AND "Mixed Case" = '' AND Up = 'é'"#;
        server.gives(&format!("SELECT * FROM db.t WHERE {test} AND t > '2024-01-02'"), json!([row]));
        server.gives("SELECT i FROM db.t WHERE b = 9007199254740992 OR b IS NULL", json!([[1]]));
        server.gives("SELECT i::int * 2000000000::int FROM db.T WHERE i < 0", json!([[-6_000_000_000_i64]]));
    }
}

#[test]
fn a_statement_sees_a_database_at_one_snapshot() {
    let script =
        "create table a (id integer primary key, n integer); create table b (id integer primary key, n integer);
                  insert into a values (1, 100); insert into b values (1, 0)";
    let (home, database) = (Home::new(), DatabaseServer::shared(Kind::Postgres).create(script).unwrap());
    let server = home.serve(&[&format!("db={}", database.url())]);
    server.view("held", "doc('db/a')/a/row");
    let total = "SELECT sum(n) FROM (SELECT n FROM db.a UNION ALL SELECT n FROM db.b) all_rows";
    std::thread::scope(|scope| {
        let moves =
            "begin; update a set n = n - 1; update b set n = n + 1; commit; select pg_sleep(0.002);".repeat(800);
        let writer = scope.spawn(move || database.execute(&moves).unwrap());
        while !writer.is_finished() {
            server.gives(total, json!([[100]]));
        }
    });
    server.gives("SELECT n FROM db.b", json!([[800]]));
}

#[test]
fn scans_that_wait_for_each_other_finish() {
    let home = Home::new();
    home.write("d/a.xml", format!("<r>{}</r>", (1..=60_000).map(|n| format!("<n>{n}</n>")).collect::<String>()));
    let server = home.serve(&["d=d"]);
    server.sql(r#"CREATE VIEW n AS SELECT * FROM XMLTABLE('doc("d/a.xml")/r/n' COLUMNS n INT PATH '.')"#).ok();
    server.gives("SELECT count(*) FROM (SELECT n FROM n UNION ALL SELECT -n FROM n) both_signs", json!([[120_000]]));
    server.gives(
        "SELECT count(*) FROM n a JOIN n b ON a.n = b.n * 2 WHERE a.n IN (SELECT n * 3 FROM n)",
        json!([[10_000]]),
    );
    server.gives(
        "SELECT count(*) FROM ((SELECT n FROM n WHERE n % 2 = 0 LIMIT 1) UNION ALL SELECT n FROM n) cut",
        json!([[60_001]]),
    );
    let walk = "WITH RECURSIVE w AS (SELECT 1::bigint AS k UNION ALL SELECT n + 1 FROM w JOIN n ON n = k WHERE n < 3) SELECT k FROM w";
    server.gives(walk, json!([[1], [2], [3]]));
}
