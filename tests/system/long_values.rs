//! Values and rows that are too long for a database's sorts, packets or regular expressions.

use xweir_test_databases::{Kind, Server as Engine};

use crate::harness::Home;

#[test]
fn white_space_is_normalized_in_a_value_of_megabytes() {
    let script = "create table t (id integer primary key, body longtext);
        insert into t values (1, concat(repeat('é  ', 700000), 'the   end')), (2, 'the end ')";
    let (home, database) = (Home::new(), Engine::shared(Kind::Mysql).create(script).unwrap());
    let server = home.serve(&[&format!("db={}", database.url())]);
    let ids = |test: &str| server.ask(&format!("doc('db/t')/t/row[{test}]/id/string()")).items;
    assert_eq!(ids("ends-with(normalize-space(body), 'é the end')"), ["1"]);
    assert_eq!(ids("normalize-space(body) = 'the end'"), ["2"]);
}

#[test]
fn values_that_differ_only_far_from_their_start_sort_and_group_apart() {
    let rows = "hdfbgcead".chars().map(|last| format!("(concat(repeat('x', 70000), '{last}'))"));
    let script = format!("create table t (v mediumtext); insert into t values {}", rows.collect::<Vec<_>>().join(", "));
    let (home, database) = (Home::new(), Engine::shared(Kind::Mysql).create(&script).unwrap());
    let server = home.serve(&[&format!("db={}", database.url())]);
    let rows = "doc('db/t')/t/row";
    for (values, expected) in [
        (format!("{rows}/v"), "abcddefgh"),
        (format!("(for $r in {rows} order by $r/v descending return $r/v)[position() <= 3]"), "hgf"),
        (format!("distinct-values({rows}/v)"), "abcdefgh"),
        (format!("max({rows}/v ! string(.))"), "h"),
    ] {
        assert_eq!(server.ask(&format!("({values}) ! substring(., 70001)")).items.concat(), expected, "{values}");
    }
}

#[test]
fn a_table_with_no_key_may_have_many_columns_of_text() {
    for (kind, width) in [(Kind::Mysql, 36), (Kind::Mysql, 150), (Kind::Postgres, 900)] {
        let columns: String = (1..width).map(|number| format!("c{number} text, ")).collect();
        let script = format!(
            "create table t ({columns} last text); insert into t (last) values ('b'), ('B'), ('b'), ('a');
             create table code (id integer primary key, letter varchar(1)); insert into code values (1, 'b')"
        );
        let (home, database) = (Home::new(), Engine::shared(kind).create(&script).unwrap());
        let server = home.serve(&[&format!("db={}", database.url())]);
        let joined = "for $c in doc('db/code')/*/row, $r in doc('db/t')/*/row where $c/letter = $r/last return $r";
        assert_eq!(server.ask(&format!("({joined}) ! string()")).items, ["b", "b"], "{kind:?}");
        server.view("rows", "doc('db/t')/t/row");
        server.ask("doc('db/t')/t/row/string()").is("view_only", &["B", "a", "b", "b"]);
        if width < 900 {
            let nested =
                "for $r in doc('db/t')/*/row return <r>{$r/last, doc('db/code')/*/row[letter = $r/last]/id}</r>";
            server.call(&["view", "create", "--virtual", "nested", nested]).ok();
            assert_eq!(server.ask("doc('nested')/r/string()").items, ["B", "a", "b1", "b1"], "{kind:?}");
        }
    }
}

#[test]
fn a_row_over_max_allowed_packet_is_read_and_no_value_is_dropped() {
    let script = "create table t (id integer primary key, a longtext, b longtext);
        insert into t values (1, concat(repeat('a', 3000000), 'z'), concat(repeat('b', 3000000), 'İ')), (2, 'z', '');
        set global max_allowed_packet = 1048576";
    let (home, engine) = (Home::new(), Engine::new(Kind::Mysql, &[]).unwrap());
    let server = home.serve(&[&format!("db={}", engine.create(script).unwrap().url())]);
    assert_eq!(server.ask("doc('db/t')/t/row/string-length()").items, ["6000003", "2"]);
    assert_eq!(server.ask("doc('db/t')/t/row[ends-with(a, 'z')]/id/string()").items, ["1", "2"]);
    assert_eq!(server.ask("doc('db/t')/t/row[not(contains(lower-case(a), 'az'))]/id/string()").items, ["2"]);
    // The dotted I becomes two characters, so the server has to build a value that is longer than its limit.
    let grows = "doc('db/t')/t/row[contains(lower-case(b), 'bi')]/id";
    server.call(&["query", grows]).fails(1, &["`db`", "max_allowed_packet"]);
}
