//! A PostgreSQL standby as a source.

use xweir_test_databases::{Route, Server as Engine};

use crate::connections::{TABLE, VALUES};
use crate::harness::{Home, wait_until};

#[test]
fn a_quiet_standby_is_not_read_and_each_commit_shows() {
    let engine = Engine::postgres(Route::Standby, &["autovacuum=off", "max_prepared_transactions=2"]).unwrap();
    let database = engine.create(TABLE).unwrap();
    let home = Home::new().with_variable("XWEIR_LOG", "info,xweir_adapters=debug");
    let server = home.serve(&[&format!("db={}", database.url())]);
    server.view("rows", "doc('db/t')/t/row");
    let passes = || server.log().matches("reading all of").count();
    // While `held` is open, the standby's snapshots have one text before and after `late` commits.
    for (change, expected) in [
        ("update t set v = 'two'", &["two"][..]),
        (
            "begin; insert into t values (2, 'held'); prepare transaction 'held';
             begin; insert into t values (3, 'late'); prepare transaction 'late'; update t set v = 'three'",
            &["three"],
        ),
        ("commit prepared 'late'", &["three", "late"]),
        ("commit prepared 'held'", &["three", "held", "late"]),
    ] {
        let before_change = passes();
        database.execute(change).unwrap();
        assert_eq!(server.ask(VALUES).items, expected, "{change}");
        assert!(passes() > before_change, "the log does not tell of passes");
        wait_until("three checks need no pass", || {
            let before = passes();
            (0..3).for_each(|_| drop(server.ask_with("prefer", VALUES).is("view_only", expected)));
            (passes() == before).then_some(())
        });
    }
}

#[test]
fn an_unlogged_table_is_no_document_of_a_standby() {
    let (home, engine) = (Home::new(), Engine::postgres(Route::Standby, &[]).unwrap());
    let database = engine.create(&format!("{TABLE} create unlogged table scratch (n integer)")).unwrap();
    let server = home.serve(&[&format!("db={}?changes=feed", database.url())]);
    server.view("all", "collection('db')/*/row");
    assert_eq!(server.ask("collection('db')/*/name()").items, ["t"]);
    server.call(&["query", "doc('db/scratch')"]).fails(1, &["`db`", "unlogged"]);
    wait_until("it says why there is no feed", || server.log().contains("the server is a standby").then_some(()));
}
