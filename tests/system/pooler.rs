//! PostgreSQL behind PgBouncer, whose backends are shared and outlive their clients.

use xweir_test_databases::{Route, Server as Engine};

use crate::connections::{TABLE, VALUES};
use crate::harness::{Home, Server, signal, wait_until};

const POOLERS: [Route; 2] = [Route::SessionPooler, Route::TransactionPooler];

fn serve_with_feed<'a>(home: &'a Home, url: &str) -> Server<'a> {
    let server = home.serve(&[&format!("db={url}?changes=feed")]);
    wait_until("the feed is ready", || server.log().contains("the change feed is ready").then_some(()));
    server
}

#[test]
fn two_servers_with_feeds_each_see_every_change() {
    for route in POOLERS {
        let engine = Engine::postgres(route, &["wal_level=logical"]).unwrap();
        let database = engine.create(TABLE).unwrap();
        let homes = [(); 2].map(|()| Home::new().with_variable("XWEIR_LOG", "info,xweir_adapters=debug"));
        let servers = homes.each_ref().map(|home| serve_with_feed(home, &database.url()));
        servers.iter().for_each(|server| server.view("rows", "doc('db/t')/t/row"));
        for round in 0..8 {
            database.execute(&format!("update t set v = '{round}'")).unwrap();
            servers.iter().for_each(|server| assert_eq!(server.ask(VALUES).items, [round.to_string()], "{route:?}"));
        }
        for log in servers.each_ref().map(Server::log) {
            assert_eq!(log.matches("reading all of").count(), 1, "{route:?}: {log}");
        }
        let holding =
            "select count(*) from pg_stat_activity where state = 'idle in transaction' and backend_xmin is null";
        wait_until("the feeds hold no snapshot", || (database.execute(holding).unwrap() == "2\n").then_some(()));
    }
}

#[test]
fn the_pooler_keeps_no_slot_after_the_server_has_gone() {
    let ends: [fn(Server); 2] = [|server| server.stop(), |server| drop(server)];
    for route in POOLERS {
        let (home, engine) = (Home::new(), Engine::postgres(route, &["wal_level=logical"]).unwrap());
        let database = engine.create(TABLE).unwrap();
        let slots = || database.execute("select count(*) from pg_replication_slots").unwrap();
        for end in ends {
            let server = serve_with_feed(&home, &database.url());
            assert_eq!(slots(), "1\n");
            end(server);
            wait_until("the slot is gone", || (slots() == "0\n").then_some(()));
        }
    }
}

/// A crash loses a commit that was not flushed, and the next commit gets its number. The pooler's clients stay connected.
#[test]
fn a_crash_behind_the_pooler_is_noticed() {
    let engine = Engine::postgres(Route::TransactionPooler, &["autovacuum=off"]).unwrap();
    let (home, database) = (Home::new(), engine.create(&format!("{TABLE} checkpoint")).unwrap());
    let server = home.serve(&[&format!("db={}", database.url())]);
    server.view("rows", "doc('db/t')/t/row");
    let process = |kind: &str| {
        let found = database.execute(&format!("select pid from pg_stat_activity where backend_type = '{kind}'"));
        found.ok()?.trim().parse::<u32>().ok()
    };
    let [wal_writer, background_writer] = ["walwriter", "background writer"].map(|kind| process(kind).unwrap());
    [wal_writer, background_writer].into_iter().for_each(|writer| signal("STOP", writer));
    let update = |value: &str| {
        database
            .execute(&format!("set synchronous_commit = off; update t set v = '{value}'; select pg_current_snapshot()"))
    };
    let lost_snapshot = update("lost").unwrap();
    assert_eq!(server.ask(VALUES).items, ["lost"]);
    [wal_writer, background_writer].into_iter().for_each(|writer| signal("KILL", writer));
    wait_until("the server has recovered", || process("walwriter").filter(|new| *new != wal_writer));
    assert_eq!(update("kept").unwrap(), lost_snapshot);
    let answer = wait_until("the pooler reconnects", || {
        Some(server.call(&["query", "--cache", "prefer", VALUES])).filter(|done| done.code == 0)
    });
    assert_eq!(answer.out, "kept\n");
}
