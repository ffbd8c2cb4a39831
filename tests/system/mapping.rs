//! How the tables of PostgreSQL, MariaDB and MySQL become XML.

use xweir_test_databases::Kind::{self, Mysql, Postgres};
use xweir_test_databases::Server;

use crate::harness::Home;

/// A type, and values of it in rising order: each as SQL, and as the content of its element.
type Case<'a> = (&'a str, &'a [(&'a str, &'a str)]);

const UUIDS: Case = (
    "uuid",
    &[
        ("'0A000000-0000-1000-8000-0000000000FF'", "0a000000-0000-1000-8000-0000000000ff"),
        ("'B0000000-0000-1000-8000-000000000001'", "b0000000-0000-1000-8000-000000000001"),
    ],
);

/// Each case is a table with no key, filled backwards. Its values must come in order, and be found by their text.
fn check_types(kind: Kind, preamble: &str, cases: &[Case]) {
    let mut script = preamble.to_string();
    for (number, (declared, values)) in cases.iter().enumerate() {
        script += &format!("create table t{number} (v {declared} null);");
        for value in values.iter().rev().map(|(sql, _)| *sql).chain(["null"]) {
            script += &format!("insert into t{number} values ({value});");
        }
    }
    let (home, database) = (Home::new(), Server::shared(kind).create(&script).unwrap());
    let server = home.serve(&[&format!("db={}", database.url())]);
    for (number, (declared, values)) in cases.iter().enumerate() {
        let element = |content: &str| if content.is_empty() { "<v/>".into() } else { format!("<v>{content}</v>") };
        let rows = values.iter().map(|(_, content)| format!("<row>{}</row>", element(content)));
        let expected: Vec<String> = ["<row/>".into()].into_iter().chain(rows).collect();
        let table = format!("doc('db/t{number}')/t{number}");
        assert_eq!(server.ask_with("off", &format!("{table}/row")).items, expected, "{kind:?} {declared}");

        let texts: Vec<&str> = values.iter().map(|(_, content)| *content).filter(|text| !text.contains('<')).collect();
        let finds: Vec<String> = texts.iter().map(|text| format!("{table}/row[v = '{text}']/v")).collect();
        let found = server.ask_with("off", &format!("({})", finds.join(", "))).items;
        assert_eq!(found, texts.into_iter().map(element).collect::<Vec<_>>(), "{kind:?} {declared}");
    }
}

#[test]
fn the_common_types_are_spelled_alike_on_both() {
    for (kind, timestamp, zoned, single) in
        [(Postgres, "timestamp", "timestamptz", "real"), (Mysql, "datetime(6)", "timestamp(3)", "float")]
    {
        let zone = if kind == Postgres { "set time zone 'Asia/Karachi';" } else { "set time_zone = '+05:00';" };
        let (bytes, sixty) = match kind {
            Postgres => ([r"'\xdeadbeef'", "''"], "decode(repeat('ff', 60), 'hex')"),
            _ => (["x'deadbeef'", "''"], "unhex(repeat('ff', 60))"),
        };
        let cases: &[Case] = &[
            ("smallint", &[("-2", "-2"), ("9", "9"), ("10", "10")]),
            ("bigint", &[("-9223372036854775808", "-9223372036854775808"), ("9007199254740993", "9007199254740993")]),
            (
                "numeric(30, 5)",
                &[
                    ("-10000.5", "-10000.50000"),
                    ("0", "0.00000"),
                    ("0.00001", "0.00001"),
                    ("1e20", "100000000000000000000.00000"),
                ],
            ),
            (single, &[("0.1", "0.1"), ("1234567", "1.234567e+06")]),
            (
                "double precision",
                &[("-1e-7", "-1e-07"), ("0.30000000000000004", "0.30000000000000004"), ("1e20", "1e+20")],
            ),
            (
                "varchar(9)",
                &[("''", ""), ("'B'", "B"), ("'a'", "a"), ("'a '", "a "), ("'é'", "é"), ("'ﬁ'", "ﬁ"), ("'😀'", "😀")],
            ),
            ("text", &[(r#"'"%_\'"#, r#""%_\"#), ("'<&'", "&lt;&amp;"), ("'Z'", "Z"), ("'a'", "a")]),
            ("date", &[("'1000-01-01'", "1000-01-01"), ("'1999-12-31'", "1999-12-31"), ("'2024-02-29'", "2024-02-29")]),
            ("time(6)", &[("'03:04:00'", "03:04:00"), ("'03:04:00.50'", "03:04:00.5"), ("'23:00:10'", "23:00:10")]),
            (
                timestamp,
                &[
                    ("'1969-12-31 23:59:50'", "1969-12-31T23:59:50"),
                    ("'2024-01-02 03:04:05.6'", "2024-01-02T03:04:05.6"),
                ],
            ),
            (
                zoned,
                &[
                    ("'2024-01-02 03:00:00'", "2024-01-01T22:00:00+00:00"),
                    ("'2024-01-02 05:00:00.12'", "2024-01-02T00:00:00.12+00:00"),
                ],
            ),
            (
                if kind == Postgres { "bytea" } else { "blob" },
                &[(bytes[1], ""), (bytes[0], "3q2+7w=="), (sixty, &"/".repeat(80))],
            ),
        ];
        check_types(kind, zone, cases);
    }
}

#[test]
fn the_types_of_postgresql() {
    let preamble = "create type mood as enum ('sad', 'glad'); create type pair as (a integer, b text);
        create domain price as numeric(5, 2); create domain prices as price[]; create extension citext;
        create collation blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false);";
    let cases: &[Case] = &[
        UUIDS,
        ("boolean", &[("false", "false"), ("true", "true")]),
        (
            "numeric",
            &[("'-Infinity'", "-INF"), ("1.0", "1.0"), ("1.00", "1.00"), ("'Infinity'", "INF"), ("'NaN'", "NaN")],
        ),
        ("float8", &[("'-Infinity'", "-INF"), ("0", "0"), ("'-0'", "-0"), ("'NaN'", "NaN")]),
        ("char(4)", &[("'B'", "B   "), ("'ab'", "ab  ")]),
        ("citext", &[("'B'", "B"), ("'a'", "a"), ("'b'", "b")]),
        ("text collate blind", &[("'B'", "B"), ("'a'", "a"), ("'b'", "b")]),
        (
            "date",
            &[("'-infinity'", "-infinity"), ("'0044-03-15 BC'", "0044-03-15 BC"), ("'10000-01-01'", "10000-01-01")],
        ),
        ("timestamptz", &[("'0001-03-15 12:00+00 BC'", "0001-03-15T12:00:00+00:00 BC"), ("'infinity'", "infinity")]),
        ("timetz", &[("'03:04:05.5+02'", "01:04:05.5+00:00")]),
        (
            "interval",
            &[
                ("'-1 day -2.5 seconds'", "-P1DT2.5S"),
                ("'0'", "PT0S"),
                ("'1 day 2 hours'", "P1DT2H"),
                ("'1 month -1 day'", "P1M-1D"),
            ],
        ),
        ("mood", &[("'glad'", "glad"), ("'sad'", "sad")]),
        ("pair", &[("'(,)'", "(,)"), ("'(1,x)'", "(1,x)")]),
        ("price", &[("9", "9.00"), ("10.5", "10.50")]),
        ("inet", &[("'10.0.0.1'", "10.0.0.1")]),
        ("json", &[(r#"'{"b":1,  "a":2}'"#, r#"{"b":1,  "a":2}"#)]),
        ("jsonb", &[(r#"'{"b":1,  "a":2}'"#, r#"{"a": 2, "b": 1}"#)]),
        ("bit(3)", &[("'101'", "101")]),
        ("integer[]", &[("'{}'", ""), ("'{{1},{null},{3}}'", "<element>1</element><element>3</element>")]),
        ("text[]", &[("'{<&}'", "<element>&lt;&amp;</element>")]),
        ("timestamp[]", &[("'{2024-01-02 03:04:05}'", "<element>2024-01-02T03:04:05</element>")]),
        ("prices", &[("'{1.5}'", "<element>1.50</element>")]),
        ("pair[]", &[(r#"'{"(1,x)"}'"#, "<element>(1,x)</element>")]),
        ("xml", &[(r#"'<?xml version="1.0" standalone="yes"?><a b="1">x</a>y'"#, r#"<a b="1">x</a>y"#)]),
    ];
    check_types(Postgres, preamble, cases);
}

#[test]
fn the_types_of_mariadb_or_mysql() {
    let cases: &[Case] = &[
        ("boolean", &[("false", "0"), ("true", "1"), ("2", "2")]),
        ("int(5) zerofill", &[("7", "7"), ("10", "10")]),
        ("decimal(6, 2) zerofill", &[("7", "7.00"), ("10", "10.00")]),
        ("bigint unsigned", &[("9", "9"), ("18446744073709551615", "18446744073709551615")]),
        ("bit(64)", &[("5", "5"), ("10", "10"), ("18446744073709551615", "18446744073709551615")]),
        ("year", &[("0", "0"), ("2024", "2024")]),
        ("char(4)", &[("'B'", "B"), ("'ab  '", "ab")]),
        ("varchar(4) character set latin1", &[("'B'", "B"), ("'é'", "é"), ("'€'", "€")]),
        ("varbinary(4)", &[("x'00'", "AA=="), ("x'0000'", "AAA="), ("'a'", "YQ==")]),
        ("date", &[("'0000-00-00'", "0000-00-00"), ("'2024-01-02'", "2024-01-02")]),
        ("datetime", &[("'0000-00-00'", "0000-00-00T00:00:00"), ("'2024-01-02 03:04:00'", "2024-01-02T03:04:00")]),
        ("time", &[("'-100:00:00'", "-100:00:00"), ("'09:00:00'", "09:00:00"), ("'838:00:00'", "838:00:00")]),
        ("enum('sad', 'glad')", &[("'glad'", "glad"), ("'sad'", "sad")]),
        ("set('b', 'a')", &[("'a'", "a"), ("'a,b'", "b,a")]),
        ("point", &[("point(1, 2)", "POINT(1 2)")]),
    ];
    let unpadded = &[("'B'", "B"), ("'a'", "a"), ("'a\t'", "a\t"), ("'a '", "a ")];
    let json = r#"'{"b":1,  "a":2}'"#;
    let of_mariadb: &[Case] = &[
        ("varchar(4) collate utf8mb4_nopad_bin", unpadded),
        ("json", &[(json, r#"{"b":1,  "a":2}"#)]),
        ("inet6", &[("'::1'", "::1")]),
        UUIDS,
    ];
    let of_mysql: &[Case] =
        &[("varchar(4) collate utf8mb4_0900_bin", unpadded), ("json", &[(json, r#"{"a": 2, "b": 1}"#)])];
    let own = if Server::shared(Mysql).is_mariadb() { of_mariadb } else { of_mysql };
    check_types(Mysql, "", &[cases, own].concat());
}

#[test]
fn long_values_and_other_encodings_sort_by_code_point() {
    let home = Home::new();
    let long = "create table t (v text);
        insert into t values (concat(repeat('x', 9000), 'b')), (concat(repeat('x', 9000), 'a'))";
    let (long, other) = (Server::shared(Mysql).create(long).unwrap(), Server::shared(Postgres).create("").unwrap());
    // In this encoding the euro sign comes before the letters with accents.
    let name = format!("{}_narrow", other.name());
    let script = format!(
        "create database {name} template template0 encoding 'WIN1252' locale 'C' locale_provider libc;
         \\connect {name}
         \\encoding UTF8
         create table t (v text primary key); insert into t values ('€'), ('é'), ('z')"
    );
    other.execute(&script).unwrap();
    let server = home.serve(&[&format!("long={}", long.url()), &format!("narrow={}_narrow", other.url())]);
    assert_eq!(server.ask("doc('long/t')/t/row/substring(v, 9001)").items, ["a", "b"]);
    assert_eq!(server.ask("doc('narrow/t')/t/row/string()").items, ["z", "é", "€"]);
    assert_eq!(server.ask("doc('narrow/t')/t/row[v = ('😀', 'é')]/string()").items, ["é"]);
    server.call(&["query", "doc('narrow/😀')"]).fails(1, &["no table"]);
}

#[test]
fn case_and_space_are_folded_as_xquery_does() {
    let script = "create table t (id integer primary key, v varchar(20));
        insert into t values (1, '\u{212A}I'), (2, 'k\u{130}'), (3, ' \tK\r\n i '), (4, 'k\u{A0}i'),
            (5, 'k\u{2003}i'), (6, null)";
    for kind in [Postgres, Mysql] {
        let (home, database) = (Home::new(), Server::shared(kind).create(script).unwrap());
        let server = home.serve(&[&format!("db={}", database.url())]);
        for (condition, ids) in [
            ("lower-case(v) = 'ki'", "1"),
            ("starts-with(lower-case(v), 'ki')", "12"),
            ("normalize-space(v) = 'K i'", "3"),
            ("lower-case(normalize-space(v)) = 'k i'", "3"),
        ] {
            let found = server.ask(&format!("doc('db/t')/t/row[{condition}]/id/string()"));
            assert_eq!(found.items.concat(), ids, "{kind:?} {condition}");
        }
    }
}

#[test]
fn keys_schemas_views_and_odd_names() {
    for kind in [Postgres, Mysql] {
        let script = r#"create table "my ""it`ems?" ("select" varchar(5), "a b" integer, "$1" integer,
                primary key ("a b", "select"));
            insert into "my ""it`ems?" values ('a', 10, 1), ('a', 9, null), ('B', 10, 2);
            create table "a.b" (n integer); insert into "a.b" values (2), (1), (2);
            create view twos as select n from "a.b" where n = 2"#;
        let (home, database) = (Home::new(), Server::shared(kind).create(script).unwrap());
        let other = format!("{}.other", database.name());
        let script = format!(
            r#"create schema "{other}"; create table "{other}".far (n integer); insert into "{other}".far values (7)"#
        );
        database.execute(&script).unwrap();
        let server = home.serve(&[&format!("db={}", database.url())]);

        let rows = [
            "<row><select>a</select><a_x0020_b>9</a_x0020_b></row>",
            "<row><select>B</select><a_x0020_b>10</a_x0020_b><_x0024_1>2</_x0024_1></row>",
            "<row><select>a</select><a_x0020_b>10</a_x0020_b><_x0024_1>1</_x0024_1></row>",
        ];
        assert_eq!(server.ask(r#"doc('db/my "it`ems?')/*/row[select != 'x']"#).items, rows);
        assert_eq!(server.ask("doc('db/a.b')/a.b/row/string()").items, ["1", "2", "2"]);
        assert_eq!(server.ask("doc('db/twos')/twos/row/string()").items, ["2", "2"]);
        assert_eq!(server.ask(&format!("doc('db/{other}.far')")).items, ["<far><row><n>7</n></row></far>"]);
        assert_eq!(
            server.ask("collection('db')/*/name()").items,
            ["a.b", "my_x0020__x0022_it_x0060_ems_x003F_", "twos"]
        );
        for missing in ["TWOS", "twos ", "far", "no.such", ".x", &"x".repeat(300)] {
            server.call(&["query", &format!("doc('db/{missing}')")]).fails(1, &["`db`", "no table"]);
        }
        let described = server.call(&["source", "describe", "db"]).ok();
        for part in ["key a b, select", "as <a_x0020_b>", "(5)", "no key"] {
            assert!(described.contains(part), "{described}");
        }
    }
}

#[test]
fn a_value_that_xml_cannot_hold_is_named() {
    for kind in [Postgres, Mysql] {
        let script = "create table notes (id integer primary key, body text);
            insert into notes values (41, 'a\u{1}')";
        let (home, database) = (Home::new(), Server::shared(kind).create(script).unwrap());
        let source = format!("db={}", database.url());
        home.run(&["query", "--source", &source, "doc('db/notes')"]).fails(1, &["notes", "body", "41", "U+0001"]);
    }
}

#[test]
fn rows_of_heirs_and_partitions_belong_to_their_parent() {
    let script = "create table parent (id integer primary key, v text); create table heir () inherits (parent);
        insert into parent values (1, 'b'); insert into heir values (1, 'a'), (1, 'b');
        create table whole (id integer primary key) partition by range (id);
        create table part partition of whole default; insert into whole values (2), (1)";
    let (home, database) = (Home::new(), Server::shared(Postgres).create(script).unwrap());
    let server = home.serve(&[&format!("db={}", database.url())]);
    server.view("all", "collection('db')/*/row");
    assert_eq!(server.ask("doc('db/parent')/parent/row/string()").items, ["1a", "1b", "1b"]);
    database.execute("insert into part values (3)").unwrap();
    assert_eq!(server.ask("doc('db/whole')/whole/row/string()").items, ["1", "2", "3"]);
}

#[test]
fn rows_that_change_with_no_commit_are_not_served_from_a_view() {
    let script = "create view clock as select clock_timestamp() as now";
    let (home, postgres) = (Home::new(), Server::new(Postgres, &["autovacuum=off"]).unwrap());
    let server = home.serve(&[&format!("db={}", postgres.create(script).unwrap().url())]);
    server.view("times", "doc('db/clock')/clock/row");
    let ask = || server.ask_with("prefer", "doc('db/clock')/clock/row").items;
    assert_ne!(ask(), ask());
}
