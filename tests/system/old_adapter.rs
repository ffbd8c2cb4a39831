//! The mediator works with the adapters of a release. `tests/old-adapter` builds one, and runs these tests.

use std::process::{Child, Command, Stdio};

use xweir_test_databases::{Kind, Server as Engine};

use crate::harness::{BOOKS, Home, wait_until};

struct OldAdapter {
    process: Child,
    source: String,
}

impl OldAdapter {
    fn start(home: &Home, name: &str, url: &str) -> OldAdapter {
        let program = std::env::var_os("XWEIR_OLD_PROGRAM").expect("XWEIR_OLD_PROGRAM names the xweir of a release");
        let log = home.path(format!("{name}.log"));
        let mut command = Command::new(program);
        command.args(["adapter", url, "--listen", "127.0.0.1:0"]).current_dir(home.path("")).stdin(Stdio::null());
        let process = command.stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap();
        let mut adapter = OldAdapter { process, source: String::new() };
        adapter.source = wait_until("it listens", || {
            let log = std::fs::read_to_string(&log).ok()?;
            Some(format!("{name}=grpc://{}", log.split_once("listens on ")?.1.split_once(['\n', ','])?.0))
        });
        adapter
    }
}

impl Drop for OldAdapter {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}

#[test]
#[ignore = "tests/old-adapter runs it, with a build of that release"]
fn views_of_files_follow_their_source() {
    let home = Home::with_shop();
    let adapter = OldAdapter::start(&home, "shop", "shop");
    let server = home.serve(&[&adapter.source]);
    server.view("dear", &format!("{BOOKS}[price > 10]"));
    server.view("total", &format!("sum({BOOKS}/price)"));
    let dear = format!("{BOOKS}[price > 50]/@id");
    server.ask(&dear).is("view_only", &["2", "4"]);
    server.ask(&format!("{BOOKS}/@id")).is("view_plus_source", &["1", "2", "3", "4"]);
    home.write("shop/north.xml", "<store><book id='9'><price>61</price></book></store>");
    assert_eq!(server.ask_with("auto", &dear).items, ["2", "9", "4"]);
    std::fs::remove_file(home.path("shop/east.xml")).unwrap();
    assert_eq!(server.ask(&dear).items, ["9", "4"]);
    assert_eq!(server.ask(&format!("sum({BOOKS}/price)")).items, ["136"]);
    wait_until("the view answers alone", || (server.ask(&dear).mode == "view_only").then_some(()));
}

#[test]
#[ignore = "tests/old-adapter runs it, with a build of that release"]
fn views_of_tables_follow_their_source() {
    let postgres = Engine::new(Kind::Postgres, &["wal_level=logical"]).unwrap();
    for (engine, parameters) in [(Engine::shared(Kind::Sqlite), ""), (&postgres, "?changes=feed")] {
        let (home, database) =
            (Home::new(), engine.create("create table t (id integer primary key, v integer)").unwrap());
        database.execute(&database.insert_numbered("t", "n, 0", 12_000)).unwrap();
        let adapter = OldAdapter::start(&home, "db", &(database.url() + parameters));
        let server = home.serve(&[&adapter.source]);
        server.view("rows", "doc('db/t')/t/row");
        let changed = "doc('db/t')/t/row[v = 1]/id/text()";
        database.execute("update t set v = 1 where id = 7000").unwrap();
        let answer = server.ask(changed).is("view_plus_source", &["7000"]);
        assert!(answer.summary["source_items"].as_u64() < Some(6000), "{answer:?}");
        server.ask(changed).is("view_only", &["7000"]);
        database.execute("delete from t where id = 7000").unwrap();
        assert!(server.ask_with("auto", changed).items.is_empty());
    }
}
