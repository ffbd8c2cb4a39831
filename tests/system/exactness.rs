//! Queries that a database's optimizer gets wrong if it is asked in the obvious way.

use xweir_test_databases::{Database, Kind, Server as Engine};

use crate::harness::{Home, Server};

fn serve<'a>(home: &'a Home, database: &Database) -> Server<'a> {
    home.serve(&[&format!("db={}", database.url())])
}

/// The answer with a space between its items. The source must have sent no more than those.
#[track_caller]
fn pushed(server: &Server, query: &str) -> String {
    let answer = server.ask_with("off", query);
    assert_eq!(answer.summary["source_items"], answer.items.len(), "{query}");
    answer.items.join(" ")
}

/// Rows that match nothing, so that an index is worth using. `row` makes one from a number that no other has.
fn filler(table: &str, row: impl Fn(u32) -> String) -> String {
    format!("insert into {table} values {};", (1000..1300).map(row).collect::<Vec<_>>().join(", "))
}

#[test]
fn groups_sort_by_value_and_not_by_spelling() {
    let script = "create table t (id integer primary key, n integer, price numeric(6,2));
        insert into t values (1, 30, 8.25), (2, 4, 70), (3, -5, 600), (4, 200, -1), (5, 4, 70)";
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), Engine::shared(kind).create(script).unwrap());
        let server = serve(&home, &database);
        for (key, order, expected) in [
            ("xs:integer($r/n)", "$k", "-5 4 30 200"),
            ("xs:integer($r/n)", "count($r) descending, $k descending", "4 200 30 -5"),
            ("xs:decimal($r/price)", "$k descending", "600 70 8.25 -1"),
        ] {
            let groups = format!("for $r in doc('db/t')/t/row group by $k := {key} order by {order} return string($k)");
            assert_eq!(pushed(&server, &groups), expected, "{kind:?}");
            assert_eq!(Some(&*pushed(&server, &format!("({groups})[1]"))), expected.split(' ').next(), "{kind:?}");
        }
    }
}

#[test]
fn a_subquery_tells_apart_what_a_collation_equates() {
    let script = "create table guest (id integer primary key, name varchar(9));
        create table invited (id integer primary key, name varchar(9));
        insert into guest values (1, 'Eve'), (2, 'eve'), (3, 'Ève'), (4, 'Eve '), (5, 'max'), (6, 'Max');
        insert into invited values (1, 'Eve'), (2, 'Max')";
    let invited = "doc('db/invited')/invited/row";
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), Engine::shared(kind).create(script).unwrap());
        let server = serve(&home, &database);
        for (test, expected) in [
            (format!("not($g/name = {invited}/name)"), "2 3 4 5"),
            (format!("$g/id = 4 or $g/name = {invited}/name"), "1 4 6"),
            (format!("every $i in {invited} satisfies not($i/name = $g/name)"), "2 3 4 5"),
        ] {
            let query = format!("for $g in doc('db/guest')/guest/row where {test} return string($g/id)");
            assert_eq!(pushed(&server, &query), expected, "{kind:?}: {test}");
        }
    }
}

#[test]
fn an_index_entry_that_two_spellings_share_decides_nothing() {
    let script = format!(
        "create table code (id integer primary key, letter char(4)); insert into code values (1, 'x'), (2, 'X');
         create table remark (letter char(4), body text); insert into remark values ('X', 'upper'), ('x', 'lower');
         create table packed (id integer primary key, letter varchar(20), body text, key (letter)) engine = Aria;
         insert into packed values (1, 'x', 'lower'), (2, 'X', 'upper'); {} {}",
        filler("remark", |number| format!("('{number}', '')")),
        filler("packed", |number| format!("({number}, '{number}', '')")),
    );
    let (home, engine) = (Home::new(), Engine::mariadb(&[]).unwrap());
    let server = serve(&home, &engine.create(&script).unwrap());
    for table in ["remark", "packed"] {
        let pairs =
            format!("for $c in doc('db/code')/*/row, $r in doc('db/{table}')/*/row where $c/letter = $r/letter");
        assert_eq!(pushed(&server, &format!("{pairs} return concat($c/id, $r/body)")), "1lower 2upper", "{table}");
    }
    assert_eq!(pushed(&server, "doc('db/packed')/*/row[letter = 'X']/body/string()"), "upper");
}

#[test]
fn an_index_entry_with_no_padding_loses_no_row() {
    let script = format!(
        "create table person (id integer primary key, city varchar(20)) collate utf8mb4_general_ci;
         insert into person values (1, 'a ');
         create table part (code varchar(20), n integer, body text, primary key (code, n))
             engine = MyISAM collate utf8mb4_general_ci;
         insert into part values ('A', 1, 'upper'), ('a ', 2, 'padded'); {}",
        filler("part", |number| format!("('{number}', 0, '')")),
    );
    let home = Home::new();
    let server = serve(&home, &Engine::shared(Kind::Mysql).create(&script).unwrap());
    let join =
        "for $p in doc('db/person')/*/row, $q in doc('db/part')/*/row where $p/city = $q/code return string($q/body)";
    assert_eq!(pushed(&server, join), "padded");
}

/// This is the proof for the collations under which the adapter sends `LIKE`, and the others must do without.
#[test]
fn a_prefix_is_found_whatever_character_follows_it() {
    let engine = Engine::shared(Kind::Mysql);
    let newer = if engine.is_mariadb() {
        ["utf8mb4_nopad_bin", "utf8mb4_uca1400_ai_ci"]
    } else {
        ["utf8mb4_0900_bin", "utf8mb4_0900_ai_ci"]
    };
    let last_and_sent = [
        ("ascii_general_ci", '\u{7F}', true),
        ("latin1_swedish_ci", '\u{FF}', true),
        ("utf8mb3_general_ci", '\u{FFFD}', true),
        ("utf8mb4_general_ci", char::MAX, true),
        ("utf8mb4_bin", char::MAX, false),
        ("utf8mb4_unicode_ci", char::MAX, false),
        (newer[0], char::MAX, false),
        (newer[1], char::MAX, false),
    ];
    for (collation, last, is_sent) in last_and_sent {
        let basic = ['\t', '\n'].into_iter().chain(' '..='~').chain('\u{A0}'..='\u{FFFD}');
        let step = if is_sent { 1 } else { 97 };
        let following =
            basic.step_by(step).chain(['\u{FFFD}', '\u{10000}', '😀', '𠮷', char::MAX]).filter(|c| *c <= last);
        let row = |(id, c): (usize, char)| format!("({id}, 'Go{}')", c.to_string().replace('\'', "''"));
        let rows: Vec<String> = following.enumerate().map(row).collect();
        // With no other column, the index alone can answer, and is used however many rows match.
        let script = format!(
            "create table t (id integer primary key, name varchar(9) collate {collation}, key (name));
             insert into t values (-1, 'Go'), (-2, 'go'), (-3, 'Gp'), {};",
            rows.join(", ")
        );
        let (home, database) = (Home::new(), engine.create(&script).unwrap());
        let server = serve(&home, &database);
        let query = "count(doc('db/t')/t/row[starts-with(name, 'Go')])";
        assert_eq!(pushed(&server, query), (rows.len() + 1).to_string(), "{collation}");
        let explained = server.call(&["explain", query]).ok();
        assert_eq!(explained.contains("`name` LIKE"), is_sent, "{explained}");
    }
}

#[test]
fn a_constant_with_more_places_than_its_column_is_not_rounded() {
    for kind in Kind::ALL {
        let timestamp = if kind == Kind::Mysql { "datetime" } else { "timestamp" };
        let script = format!(
            "create table t (id integer primary key, at {timestamp}, price numeric(6,2), n integer);
             create index t_at on t (at); create index t_price on t (price); create index t_n on t (n);
             insert into t values (1, '2024-05-06 07:08:09', 2.50, 3), (2, '2024-05-06 07:08:10', -2.50, -3); {}",
            filler("t", |number| format!("({number}, null, null, null)"))
        );
        let (home, database) = (Home::new(), Engine::shared(kind).create(&script).unwrap());
        let server = serve(&home, &database);
        // Each constant lies between the two rows' values, and the lesser is given.
        for (subject, constant, lesser) in [
            ("xs:dateTime(at)", "xs:dateTime('2024-05-06T07:08:09.2')", "1"),
            ("xs:dateTime(at)", "xs:dateTime('2024-05-06T07:08:09.8')", "1"),
            ("xs:decimal(price)", "2.499", "2"),
            ("xs:decimal(price)", "-2.499", "2"),
            ("xs:integer(n)", "2.9", "2"),
            ("xs:integer(n)", "-2.9", "2"),
        ] {
            let greater = if lesser == "1" { "2" } else { "1" };
            let cases = [("=", ""), ("!=", "1 2"), ("<", lesser), ("<=", lesser), (">", greater), (">=", greater)];
            for (operator, expected) in cases {
                let query = format!("doc('db/t')/t/row[{subject} {operator} {constant}]/id/string()");
                assert_eq!(pushed(&server, &query), expected, "{kind:?}: {query}");
            }
        }
    }
}
