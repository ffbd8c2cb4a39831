//! The cache never costs much more than no cache.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use xweir_test_databases::{Database, Kind, Server as Engine};

use crate::harness::{Home, Server, wait_until};

const ROWS: &str = "doc('db/item')/item/row";

/// It is so large that a pass over it takes far longer than a look-up.
fn items(kind: Kind) -> Database<'static> {
    let script = "create table item (id integer primary key, name integer);";
    let database = Engine::shared(kind).create(script).unwrap();
    let journal = if kind == Kind::Sqlite { "pragma journal_mode = wal;" } else { "" };
    database.execute(&format!("{journal} {}", database.insert_numbered("item", "n, 2 * n", 150_000))).unwrap();
    database
}

fn while_written(database: &Database, work: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut session = database.connect().unwrap();
            while !is_over.load(Relaxed) {
                session.execute("update item set name = name + 1 where id = 1").unwrap();
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, Relaxed);
        outcome.unwrap();
    })
}

/// Gives the mode.
fn look_up(server: &Server) -> String {
    let id = fastrand::u32(2..150_000);
    let answer = server.ask_with("auto", &format!("{ROWS}[id = {id}]/name/text()"));
    assert_eq!(answer.items, [(2 * id).to_string()]);
    answer.mode
}

#[test]
fn look_ups_go_to_a_busy_source_and_come_back_to_the_view_when_it_rests() {
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), items(kind));
        let server = home.start(&["serve", "--source", &format!("db={}", database.url())]);
        server.view("items", ROWS);
        while_written(&database, || {
            wait_until("the source answers", || (0..10).all(|_| look_up(&server) == "source_only").then_some(()));
            let explained = wait_until("explain says so", || {
                // On a fast machine a pass fits a full balance, which only queries of the same shape draw on.
                look_up(&server);
                Some(server.call(&["explain", &format!("{ROWS}[id = 5]/name/text()")]).ok())
                    .filter(|text| text.contains("source_only"))
            });
            assert!(explained.contains("view items is not used: ") && explained.contains("check"), "{explained}");
            assert_eq!(explained.contains("?changes=feed"), kind != Kind::Sqlite, "{explained}");
        });
        // Other tests write to the shared servers.
        if kind == Kind::Sqlite {
            wait_until("the view answers", || (look_up(&server) == "view_only").then_some(()));
        }
        assert_eq!(
            server.json(&["view", "list"]).as_array().unwrap().len(),
            1,
            "an automatic view doubles the declared one"
        );
    }
}
