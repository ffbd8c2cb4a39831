//! What databases are asked: how many statements run, and how many items travel.

use xweir_test_databases::{Database, Kind, Server as DatabaseServer};

use crate::harness::{Home, Server, wait_until};

pub const ARTISTS: &str = "doc('db/artist')/artist/row";
pub const ALBUMS: &str = "doc('db/album')/album/row";

/// 40 artists, of which the even ones have 5 albums each. Album `n` is by artist `2 * ((n + 4) idiv 5)`.
pub fn music(kind: Kind) -> Database<'static> {
    let artists = (1..=40)
        .map(|id| format!("({id}, 'A{id}', {})", if id % 10 == 0 { "null".into() } else { format!("'C{}'", id % 3) }));
    let albums = (1..=100).map(|id| format!("({id}, {}, 'T{id}', {}.50)", 2 * ((id + 4) / 5), id % 7));
    let script = format!(
        "create table artist (id integer primary key, name varchar(20), country varchar(5));
         create table album (id integer primary key, artist integer, title varchar(20), price numeric(5, 2));
         insert into artist values {}; insert into album values {};",
        artists.collect::<Vec<_>>().join(", "),
        albums.collect::<Vec<_>>().join(", ")
    );
    DatabaseServer::shared(kind).create(&script).unwrap()
}

/// The answer with a space between its items, and the requests and items that the sources sent.
#[track_caller]
pub fn cost(server: &Server, query: &str) -> (String, u64, u64) {
    let answer = server.ask(query);
    let count = |key: &str| answer.summary[key].as_u64().unwrap();
    (answer.items.join(" "), count("source_requests"), count("source_items"))
}

#[test]
fn joins_groups_and_limits_are_one_statement() {
    let joined = format!("for $r in {ARTISTS}, $a in {ALBUMS} where $a/artist = $r/id");
    let cases = [
        (format!("{joined} and $r/name = 'A4' and $a/price > 2 return $a/id/text()"), "6 9 10", 3),
        (format!("for $r in {ARTISTS}[id < 6] where not($r/id = {ALBUMS}/artist) return string($r/id)"), "1 3 5", 3),
        (format!("{ARTISTS}[some $a in {ALBUMS} satisfies $a/title = 'T7' and $a/artist = id]/name/text()"), "A4", 1),
        (format!("({ARTISTS}[id = 1]/name | {ARTISTS}[name = 'A9']/name)/text()"), "A1 A9", 2),
        (format!("count({joined} and not($r/country) return $a)"), "20", 1),
        (format!("sum({ALBUMS}/xs:decimal(price))"), "347", 1),
        (format!("avg({ALBUMS}/id)"), "50.5", 1),
        (format!("distinct-values({ARTISTS}/country)"), "C1 C2 C0", 3),
        (
            format!("{joined} group by $c := $r/country return concat($c, ':', count($a), ':', max($a/id))"),
            "C2:30:95 C1:25:85 C0:25:90 :20:100",
            4,
        ),
        (format!("({joined} group by $c := $r/country order by count($a) return <c>{{$c}}</c>)[1]"), "<c/>", 1),
        (
            format!(
                "({joined} order by xs:decimal($a/price) descending, $r/name return $a/title/text())[position() <= 2]"
            ),
            "T27 T34",
            2,
        ),
        (format!("{ALBUMS}[2]/title/text()"), "T2", 2),
    ];
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), music(kind));
        let server = home.serve(&[&format!("db={}", database.url())]);
        for (query, answer, items) in &cases {
            assert_eq!(cost(&server, query), (answer.to_string(), 1, *items), "{kind:?}: {query}");
        }
    }
}

#[test]
fn explain_prints_sql_with_only_the_needed_columns_and_no_values() {
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), music(kind));
        let server = home.serve(&[&format!("db={}", database.url())]);
        let query = format!("for $a in {ALBUMS} where $a/title = \"x'; --\" return concat($a/id, $a/artist)");
        let explained = server.call(&["explain", &query]).ok();
        let (sql, values) =
            explained.lines().find(|line| line.contains("SELECT")).unwrap().split_once(" -- with ").unwrap();
        let (columns, filter) = sql.split_once(" FROM ").unwrap();
        assert!(columns.contains("artist") && !columns.contains("title") && !sql.contains("price"), "{sql}");
        assert!(filter.contains("title") && !filter.contains("x';") && values.contains("x'; --"), "{sql}");
    }
}

#[test]
fn the_small_side_of_a_join_sends_its_keys() {
    let wishes = "collection('wish')/list/want";
    for kind in Kind::ALL {
        let (home, database, other) = (Home::new(), music(kind), music(Kind::Sqlite));
        home.write("wish/list.xml", r#"<list><want id="70"/><want id="07"/><want id="7"/><want id="x"/></list>"#);
        let server = home.serve(&[&format!("db={}", database.url()), &format!("other={}", other.url()), "wish=wish"]);
        let chosen = "doc('other/artist')/artist/row[name = 'A2']";
        for (query, answer, items) in [
            (format!("for $w in {wishes}, $a in {ALBUMS} where $a/id = $w/@id return $a/title/text()"), "T70 T7", 6),
            (format!("for $a in {ALBUMS}, $w in {wishes} where $a/id = $w/@id return $a/title/text()"), "T7 T70", 6),
            (format!("{ALBUMS}[id = {wishes}/@id]/title/text()"), "T7 T70", 6),
            (format!("for $w in {wishes} return count({ALBUMS}[id = $w/@id])"), "1 0 1 0", 6),
            (format!("count(for $a in {ALBUMS}, $r in {chosen} where $a/artist = $r/id return $a)"), "5", 6),
            (format!("count(for $r in {chosen}, $a in {ALBUMS} where $a/artist = $r/id return $a)"), "5", 6),
        ] {
            assert_eq!(cost(&server, &query), (answer.into(), 2, items), "{kind:?}: {query}");
        }
    }
}

#[test]
fn many_keys_go_in_batches_until_the_whole_table_is_cheaper() {
    let home = Home::new();
    let rows = "with recursive n(i) as (select 1 union all select i + 1 from n where i < 50000) select i from n";
    home.sql("s.db", &format!("create table t (id integer primary key); insert into t {rows}"));
    let server = home.serve(&["db=sqlite:s.db"]);
    let join = |keys: u32| format!("sum(for $k in 1 to {keys}, $r in doc('db/t')/t/row where $r/id = $k return 1)");
    assert_eq!(cost(&server, &join(3000)), ("3000".into(), 3, 3000));
    assert_eq!(cost(&server, &join(40_000)), ("40000".into(), 7, 6 * 1024 + 50_000));
}

#[test]
fn independent_sources_are_read_at_the_same_time() {
    let waits = "create view slow as select 1 as n from pg_sleep(600)";
    let (home, databases) =
        (Home::new(), [(); 2].map(|()| DatabaseServer::shared(Kind::Postgres).create(waits).unwrap()));
    let mut server = home.serve(&[&format!("a={}", databases[0].url()), &format!("b={}", databases[1].url())]);
    let sleeping = |database: &Database| {
        let sql = "select count(*) from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'";
        database.execute(sql).unwrap().trim() == "1"
    };
    let (address, query) = (server.address.clone(), "doc('a/slow')//n, count(doc('b/slow')//row)");
    std::thread::scope(|scope| {
        scope.spawn(|| home.run(&["query", "--server", &address, query]));
        wait_until("both statements run", || databases.iter().all(sleeping).then_some(()));
        server.process.kill().unwrap();
    });
}

#[test]
fn a_value_in_error_fails_a_pushed_query_as_it_would_any() {
    let home = Home::new();
    home.sql("s.db", "create table t (id integer primary key, n integer); insert into t values (1, 5), (2, 'five')");
    let server = home.serve(&["db=sqlite:s.db"]);
    for query in [
        "count(doc('db/t')/t/row[n > 1])",
        "sum(doc('db/t')//n)",
        "for $r in doc('db/t')/t/row order by xs:integer($r/n) return 1",
    ] {
        server.call(&["query", query]).fails(1, &["FORG0001", "five"]);
    }
    assert_eq!(cost(&server, "count(doc('db/t')/t/row[id = 1][n > 1])"), ("1".into(), 1, 1));
}
