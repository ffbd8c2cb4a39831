//! The maintainer does the work on views, with no query to carry it.

use std::time::Duration;

use xweir_test_databases::{Kind, Server as Engine};

use crate::harness::{Answer, BOOKS, Home, Server, signal, wait_until};

fn shown(server: &Server, view: &str) -> serde_json::Value {
    server.json(&["view", "show", view])
}

fn await_items(server: &Server, view: &str, items: u64) {
    wait_until(&format!("`{view}` has {items} items"), || (shown(server, view)["items"] == items).then_some(()));
}

#[test]
fn a_refresh_has_neither_the_deadline_nor_the_cache_mode_of_the_query_that_asked_for_it() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("books", BOOKS);
    home.write("shop/north.xml", "<store><book/></store>");
    server.call(&["query", "--cache", "only", BOOKS]).fails(1, &["XWCA0001", "`books` is out of date"]);
    await_items(&server, "books", 5);
    server.ask_with("only", &format!("count({BOOKS})")).is("view_only", &["5"]);
}

#[test]
fn a_failed_refresh_is_tried_again_with_no_query() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("books", BOOKS);
    home.write("shop/north.xml", "<store><book/>");
    server.call(&["query", BOOKS]).fails(1, &["north.xml"]);
    wait_until("the refresh has failed", || shown(&server, "books")["error"].as_str().map(drop));
    // Its first retries fail in the same way, which is no news.
    std::thread::sleep(Duration::from_millis(1500));
    home.write("shop/north.xml", "<store><book/></store>");
    await_items(&server, "books", 5);
    assert_eq!(server.log().matches("cannot be refreshed").count(), 1, "{}", server.log());
}

#[test]
fn a_view_is_kept_within_the_staleness_that_clients_allow() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("books", BOOKS);
    let count = || {
        Answer::parse(
            &server.call(&["query", "--format", "json", "--max-staleness", "2s", &format!("count({BOOKS})")]).ok(),
        )
    };
    count();
    home.write("shop/north.xml", "<store><book/></store>");
    await_items(&server, "books", 5);
    count().is("view_only", &["5"]);
}

#[test]
fn a_store_that_was_full_takes_the_view_again_once_there_is_room() {
    let home = Home::new();
    let noise =
        |bytes| format!("<r>{}</r>", String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(bytes)));
    home.write("d/a.xml", noise(10));
    home.write("d/b.xml", noise(300_000));
    let server = home.start(&["serve", "--source", "d=d", "--auto-views", "off", "--disk", "1MB"]);
    server.view("growing", "doc('d/a.xml')/r");
    server.view("other", "doc('d/b.xml')/r");
    home.write("d/a.xml", noise(300_000));
    let length = "string-length(doc('d/a.xml')/r)";
    assert_eq!(server.ask(length).items, ["300000"]);
    wait_until("the refresh has failed", || shown(&server, "growing")["error"].as_str().map(drop));
    server.call(&["view", "drop", "other"]).ok();
    wait_until("the view is filled", || shown(&server, "growing")["error"].is_null().then_some(()));
    server.ask_with("only", length).is("view_only", &["300000"]);
}

#[test]
fn an_overflow_of_inotify_costs_a_walk_and_no_answer() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("books", BOOKS);
    let queued: usize =
        std::fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap().trim().parse().unwrap();
    let adapter = server.adapter("shop").unwrap();
    signal("STOP", adapter);
    (0..queued).for_each(|number| std::fs::write(home.path(format!("shop/{}.tmp", number % 2)), "x").unwrap());
    home.write("shop/north.xml", "<store><book/></store>");
    signal("CONT", adapter);
    assert_eq!(server.ask(&format!("count({BOOKS})")).items, ["5"]);
}

#[test]
fn an_arrival_costs_its_own_file_and_few_watches_are_taken() {
    let home = Home::new();
    let order = |number: usize| home.write(&format!("in/{number:05}.xml"), format!("<order id='{number}'/>"));
    let limit: usize =
        std::fs::read_to_string("/proc/sys/fs/inotify/max_user_watches").unwrap().trim().parse().unwrap();
    let files = (limit / 16).min(20_000);
    (0..files).for_each(order);
    let server = home.serve(&["in=in"]);
    server.view("orders", "collection('in')/order");
    for number in files..files + 3 {
        order(number);
        let found = server.ask_with("auto", &format!("collection('in')/order[@id = '{number}']/@id/string()"));
        assert_eq!(found.items, [number.to_string()]);
        assert!(found.summary["source_items"].as_u64() <= Some(3), "{found:?}");
    }
    let descriptors = std::fs::read_dir(format!("/proc/{}/fdinfo", server.adapter("in").unwrap())).unwrap();
    let texts = descriptors.filter_map(|entry| std::fs::read_to_string(entry.ok()?.path()).ok());
    let watches: usize = texts.map(|text| text.matches("inotify wd:").count()).sum();
    assert!((1..=limit / 32).contains(&watches), "{watches} of {limit}");
}

#[test]
fn postgres_finds_the_changed_ranges_itself() {
    let keys = [("integer", "n"), ("text", r#"'"\,{' || md5(n::text)"#), ("uuid", "md5(n::text)::uuid")];
    for (key_type, key) in keys {
        let script = format!(
            "create table t (id {key_type} primary key, n integer, v text); insert into t select {key}, n, 'v' from generate_series(1, 30000) n"
        );
        let home = Home::new().with_variable("XWEIR_LOG", "info,xweir_adapters=debug");
        let database = Engine::shared(Kind::Postgres).create(&script).unwrap();
        let server = home.serve(&[&format!("db={}", database.url())]);
        server.view("rows", "doc('db/t')/t/row");
        let passes_after = |change: &str| {
            database.execute(change).unwrap();
            server.ask("count(doc('db/t')/t/row), doc('db/t')/t/row[v != 'v']/n/text()");
            server.log().matches("reading all of").count()
        };
        assert_eq!(passes_after("update t set v = 'new' where n in (1, 777, 30000)"), 1);
        assert_eq!(passes_after("delete from t where n between 5 and 9; vacuum t"), 1);
        assert_eq!(passes_after(&format!("insert into t select {key}, n, 'w' from generate_series(-9000, 0) n")), 1);
        assert_eq!(passes_after("update t set v = 'v' where n < 0"), 1);
        // This moves no row, and yet changes them all.
        assert_eq!(passes_after("alter table t drop v, add v text default 'x'"), 1);
    }
}
