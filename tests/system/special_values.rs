//! Values that are legal in a database and not in XML Schema. Views compare them as their sources do.

use xweir_test_databases::{Kind, Server as Engine};

use crate::harness::{Home, Server};

const ROWS: &str = "doc('db/t')/t/row";

/// Rows 1 to 5 rise in both `day` and `at`. The third is 2024-02-10, and the first is special in every way.
fn script(kind: Kind) -> String {
    let (timestamp, days) = match kind {
        Kind::Mysql => ("datetime", ["0000-00-00", "2024-02-00", "2024-02-10", "2024-03-00", "9999-12-31"]),
        Kind::Postgres => ("timestamp", ["-infinity", "0044-03-15 BC", "2024-02-10", "12000-01-01", "infinity"]),
        Kind::Sqlite => ("text", ["-infinity", "0000-00-00", "2024-02-10", "2024-03-00", "infinity"]),
    };
    let row = |at: usize| {
        let time = if kind == Kind::Sqlite && !days[at].ends_with('y') { "T00:00:00" } else { "" };
        format!("({}, '{1}', '{1}{time}')", at + 1, days[at])
    };
    let rows = [3, 0, 4, 2, 1].map(row).join(", ");
    format!("create table t (id integer primary key, day date, at {timestamp}); insert into t values {rows}")
}

#[track_caller]
fn in_view_and_source(server: &Server, query: &str) -> String {
    let answer = server.ask(query);
    assert_eq!(answer.mode, "view_only", "{query}");
    answer.items.join(" ")
}

#[test]
fn special_dates_keep_their_place_in_the_databases_order() {
    let day = "xs:date('2024-02-10')";
    let pairs = format!("for $a in {ROWS}, $b in {ROWS}");
    let cases = [
        (format!("{ROWS}[day > {day}]/id/string()"), "4 5"),
        (format!("{ROWS}[xs:date(day) le {day}]/id/string()"), "1 2 3"),
        (format!("{ROWS}[xs:dateTime('2024-02-10T00:00:00') != at]/id/string()"), "1 2 4 5"),
        (format!("{ROWS}[day = ({day}, xs:date('2024-03-01'))]/id/string()"), "3"),
        (format!("for $r in {ROWS} let $d := xs:date($r/day) where $d >= {day} return string($r/id)"), "3 4 5"),
        (format!("for $r in {ROWS} order by xs:dateTime($r/at) descending return string($r/id)"), "5 4 3 2 1"),
        (format!("count({pairs} where xs:date($a/day) = $b/day return 1)"), "5"),
        (format!("count({pairs} where xs:date($a/day) < xs:date($b/day) return 1)"), "10"),
        (format!("for $r in {ROWS} group by $d := xs:date($r/day) order by $d return count($r)"), "1 1 1 1 1"),
        (format!("min({ROWS}[id >= 3]/xs:date(day))"), "2024-02-10"),
        (format!("min({ROWS}/xs:date(day)) = {ROWS}[id = 1]/day"), "true"),
    ];
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), Engine::shared(kind).create(&script(kind)).unwrap());
        let server = home.serve(&[&format!("db={}", database.url())]);
        server.view("rows", ROWS);
        for (query, expected) in &cases {
            assert_eq!(in_view_and_source(&server, query), *expected, "{kind:?}: {query}");
        }
    }
}

#[test]
fn a_special_date_has_no_parts_and_is_none_in_a_file() {
    let (home, database) = (Home::new(), Engine::shared(Kind::Mysql).create(&script(Kind::Mysql)).unwrap());
    home.write("files/a.xml", "<day>0000-00-00</day>");
    let server = home.serve(&[&format!("db={}", database.url()), "files=files"]);
    server.view("rows", ROWS);
    let zero = format!("{ROWS}[id = 1]/day");
    let sorted_out = format!("{zero} castable as xs:date, try {{ xs:date({zero}) }} catch err:FORG0001 {{ 'caught' }}");
    assert_eq!(in_view_and_source(&server, &sorted_out), "false caught");
    assert_eq!(in_view_and_source(&server, &format!("xs:date({zero})")), "0000-00-00");
    for query in [
        format!("year-from-date(xs:date({zero}))"),
        format!("format-date(xs:date({zero}), '[Y]')"),
        format!("xs:date({zero}) + xs:dayTimeDuration('P1D')"),
        format!("xs:dateTime(xs:date({zero}))"),
        format!("{ROWS}[data(day) > xs:date('2024-02-10')]"),
        "xs:date(doc('files/a.xml')/day)".into(),
    ] {
        for cache in ["prefer", "off"] {
            server.call(&["query", "--cache", cache, &query]).fails(1, &["FORG0001", "0000-00-00"]);
        }
    }
}

#[test]
fn special_dates_compare_in_views_that_make_their_own_elements() {
    let (home, database) = (Home::new(), Engine::shared(Kind::Postgres).create(&script(Kind::Postgres)).unwrap());
    let server = home.serve(&[&format!("db={}", database.url())]);
    let definition = format!("for $r in {ROWS} return <event id='{{$r/id}}' on='{{$r/day}}'>{{$r/at}}</event>");
    server.call(&["view", "create", "--virtual", "virtual", &definition]).ok();
    server.view("stored", "doc('virtual')/event");
    server.view("computed", &definition);
    for view in ["virtual", "computed"] {
        let query = format!("doc('{view}')/event[@on > xs:date('2024-02-10')]/@id");
        assert_eq!(in_view_and_source(&server, &query), "4 5");
    }
}

#[cfg(feature = "sql")]
#[test]
fn sql_filters_special_values_as_the_database_does() {
    let numbers = "alter table t add fixed numeric(6,2), add free numeric, add wide float8;
        update t set fixed = id, free = id + 0.00000000000000000001, wide = id;
        update t set fixed = 'NaN', free = 'NaN', wide = 'NaN' where id = 1;
        update t set free = 'Infinity', wide = '-Infinity' where id = 2";
    let mut tests = Vec::new();
    for operator in ["=", "<>", "<", "<=", ">", ">="] {
        tests.extend(["day", "at"].map(|column| (format!("{column} {operator} '2024-02-10'"), false)));
        tests.extend(["fixed", "free", "wide"].map(|column| (format!("{column} {operator} 4"), true)));
    }
    for kind in [Kind::Postgres, Kind::Mysql] {
        let (home, database) = (Home::new(), Engine::shared(kind).create(&script(kind)).unwrap());
        if kind == Kind::Postgres {
            database.execute(numbers).unwrap();
        }
        let server = home.serve(&[&format!("db={}", database.url())]);
        server.view("rows", ROWS);
        for (test, _) in tests.iter().filter(|(_, is_of_numbers)| kind == Kind::Postgres || !is_of_numbers) {
            let query = format!("select id from t where {test} order by id");
            let expected = format!("id\n{}", database.execute(&query).unwrap());
            for cache in ["only", "off"] {
                let found = server.call(&["query", "--lang", "sql", "--format", "csv", "--cache", cache, &query]).ok();
                assert_eq!(found.replace('\r', ""), expected, "{kind:?}, cache {cache}: {query}");
            }
        }
    }
}

#[test]
fn text_that_xml_cannot_hold_fails_no_query_that_the_source_answers() {
    let script = "create table t (id integer primary key, body varchar(9)); insert into t values (1, 'a'), (2, 'b')";
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), Engine::shared(kind).create(script).unwrap());
        let server = home.serve(&[&format!("db={}", database.url())]);
        server.view("rows", ROWS);
        database.execute("insert into t values (3, '\u{1}')").unwrap();
        assert_eq!(server.ask(&format!("{ROWS}/id/string()")).items, ["1", "2", "3"], "{kind:?}");
        assert_eq!(server.ask(&format!("{ROWS}[id < 3]/body/string()")).items, ["a", "b"], "{kind:?}");
    }
}
