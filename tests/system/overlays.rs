//! With a change feed, one changed row costs one row: it is laid over the views, and later folded into them.

use xweir_test_databases::{Database, Kind, Server as Engine};

use crate::harness::{Answer, Home, Server, wait_until};

const ROWS: &str = "doc('db/t')/t/row";
const COUNT: usize = 6000;

fn engines() -> [Engine; 2] {
    let postgres = Engine::new(Kind::Postgres, &["wal_level=logical"]).unwrap();
    [postgres, Engine::new(Kind::Mysql, &["log-bin=binlog", "binlog-format=ROW"]).unwrap()]
}

/// The ids are the even numbers. Some rows are so long that their range takes several chunks.
fn table(engine: &Engine) -> Database<'_> {
    let database = engine.create("create table t (id integer primary key, amount varchar(9), note text)").unwrap();
    let note = "case when n between 1000 and 1010 then repeat('long ', 12000) end";
    database.execute(&database.insert_numbered("t", &format!("2 * n, n % 100, {note}"), COUNT)).unwrap();
    database
}

fn serve<'a>(home: &'a Home, database: &Database) -> Server<'a> {
    let server = home.serve(&[&format!("db={}?changes=feed", database.url())]);
    if database.kind() == Kind::Postgres {
        wait_until("the feed is ready", || server.log().contains("the change feed is ready").then_some(()));
    }
    server
}

fn home() -> Home {
    Home::new().with_variable("XWEIR_LOG", "info,xweir_adapters=debug")
}

/// The view answers alone, and as the source does.
#[track_caller]
fn ask_view(server: &Server, query: &str) -> Answer {
    let answer = server.ask_with("only", query);
    assert_eq!(answer.items, server.ask_with("off", query).items, "{query}");
    answer
}

fn random_changes(rng: &mut fastrand::Rng) -> String {
    let change = |_| {
        let (id, amount) = (rng.usize(..2 * COUNT + 50), rng.u32(..100));
        let near_long_rows = 1990 + rng.usize(..40);
        match rng.u32(..5) {
            0 => format!("delete from t where id between {id} and {id} + 3;"),
            1 => format!("delete from t where id = {id}; insert into t values ({id}, '{amount}', 'new');"),
            2 => format!(
                "delete from t where id = {near_long_rows}; insert into t values ({near_long_rows}, '99', null);"
            ),
            _ => format!("update t set amount = '{amount}' where id between {id} and {id} + 5;"),
        }
    };
    (0..5).map(change).collect()
}

#[test]
fn changed_rows_are_laid_over_a_view_and_folded_in_with_no_read() {
    let dear = format!("{ROWS}[amount > 90]");
    for engine in &engines() {
        for definition in [ROWS, &dear, "doc('db/t')"] {
            let (home, database, mut rng) = (home(), table(engine), fastrand::Rng::with_seed(1));
            let server = serve(&home, &database);
            server.view("held", definition);
            server.call(&["index", "create", "held", "/t/row/amount"]).ok();
            let statements = || server.log().matches("ORDER BY").count();
            for round in 0..6 {
                database.execute(&random_changes(&mut rng)).unwrap();
                for query in [format!("{dear}/id/text()"), format!("count({ROWS}[amount = 99]), count({dear})")] {
                    assert_eq!(ask_view(&server, &query).summary["source_items"], 0);
                }
                if round % 2 == 1 {
                    let before = statements();
                    server.call(&["view", "refresh", "held"]).ok();
                    assert_eq!(statements(), before, "{}", server.log());
                    ask_view(
                        &server,
                        &format!("string-join({definition}//id, ' '), string-length(string-join({definition}))"),
                    );
                }
            }
            let log = server.log();
            assert_eq!(log.matches("reading all of").count(), 1, "{log}");
            server.stop();

            // The folded view has the version that a pass over the table gives.
            ask_view(&serve(&home, &database), &format!("{dear}/id/text()"));
        }
    }
}

#[test]
fn a_bad_value_counts_for_just_as_long_as_the_table_has_it() {
    let [engine, _] = &engines();
    let (home, database) = (home(), table(engine));
    database.execute("update t set amount = 'n/a' where id = 8").unwrap();
    let server = serve(&home, &database);
    server.view("held", ROWS);
    let query = format!("count({ROWS}[amount > 98])");
    for (change, fails) in [("'5' where id = 8", false), ("'none' where id = 10", true), ("'99' where id = 10", false)]
    {
        database.execute(&format!("update t set amount = {change}")).unwrap();
        if fails {
            server.call(&["query", "--cache", "only", &query]).fails(1, &["FORG0001", "none"]);
        } else {
            ask_view(&server, &query);
        }
    }
    let explained = server.call(&["explain", &query]).ok();
    assert!(explained.contains("2 changed rows from the change feed are laid over it"), "{explained}");

    // XML cannot hold this one, which matters only to a query that gives it.
    database.execute("update t set note = chr(1) where id = 12").unwrap();
    server.ask(&query);
    server.call(&["query", &format!("{ROWS}[id = 12]")]).fails(1, &["FODC0002", "id = 12"]);
}

#[test]
fn a_query_that_looks_above_the_rows_sees_the_changes_too() {
    let [engine, _] = &engines();
    let (home, database) = (home(), table(engine));
    let server = serve(&home, &database);
    server.view("held", "doc('db/t')");
    for (id, query) in
        [(4, "count(doc('db/t')/t[row/amount = 'x']/row)"), (6, "doc('db/t')//row[id = 6]/preceding-sibling::*/id")]
    {
        database
            .execute(&format!("update t set amount = 'x' where id = {id}; delete from t where id = {id} - 2"))
            .unwrap();
        assert_eq!(server.ask(query).summary["source_items"], 0, "{query}");
    }
}

#[test]
fn a_table_that_grows_at_its_end_is_read_only_there() {
    for engine in &engines() {
        let (home, database) = (home(), table(engine));
        let server = serve(&home, &database);
        server.view("held", ROWS);
        for round in 1..=8 {
            database.execute(&database.insert_numbered("t", &format!("{round}00000 + n, '1', null"), 600)).unwrap();
            assert_eq!(ask_view(&server, &format!("count({ROWS})")).items, [(COUNT + 600 * round).to_string()]);
            if round % 3 == 0 {
                server.call(&["view", "refresh", "held"]).ok();
            }
        }
        assert_eq!(server.log().matches("reading all of").count(), 1);
    }
}

#[test]
fn a_burst_of_changes_costs_time_and_no_answer() {
    for engine in &engines() {
        let (home, database) = (home(), table(engine));
        let server = serve(&home, &database);
        server.view("held", ROWS);
        database.execute(&database.insert_numbered("t", "100000 + n, '1', null", 40_000)).unwrap();
        assert_eq!(server.ask_with("auto", &format!("count({ROWS})")).items, ["46000"]);
        wait_until("the view catches up", || {
            Some(server.ask(&format!("count({ROWS})"))).filter(|it| it.mode == "view_only")
        });
        database.execute("delete from t where id = 2").unwrap();
        ask_view(&server, &format!("count({ROWS})"));
    }
}

#[test]
fn a_look_up_by_key_fetches_changed_rows_only_if_its_own_is_among_them() {
    let [engine, _] = &engines();
    let (home, database) = (home(), table(engine));
    database
        .execute("create user reader replication; create role readers user reader; grant select on t to readers")
        .unwrap();
    let server = home.serve(&[&format!("db={}?changes=feed", database.url_as("reader"))]);
    wait_until("the feed is ready", || server.log().contains("the change feed is ready").then_some(()));
    server.view("held", ROWS);
    let look_up = |id: u32| format!("{ROWS}[id = {id}]/amount/text()");
    let fetches = || server.log().matches("rows of table").count();
    ask_view(&server, &look_up(2));
    let before = fetches();
    database.execute("update t set amount = 'new' where id = 4; delete from t where id = 6").unwrap();
    ask_view(&server, &look_up(8));
    assert_eq!(fetches(), before);
    ask_view(&server, &look_up(4)).is("view_only", &["new"]);
    database.execute("update t set id = 3 where id = 10").unwrap();
    [3, 6, 10].into_iter().for_each(|id| drop(ask_view(&server, &look_up(id))));

    // Neither of these is a change to any row.
    database
        .execute(
            "create schema reader authorization reader; create table reader.t (id integer, amount text); \
        insert into reader.t values (8, 'nearer'); grant select on reader.t to reader",
        )
        .unwrap();
    assert_eq!(server.ask(&look_up(8)).items, ["nearer"]);
    database.execute("drop schema reader cascade").unwrap();
    server.ask(&look_up(8));
    database.execute("revoke readers from reader").unwrap();
    server.call(&["query", &look_up(8)]).fails(1, &["permission denied"]);
}
