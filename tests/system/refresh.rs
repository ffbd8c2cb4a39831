//! What a change costs: only the documents and key ranges that it touched are read again.

use xweir_test_databases::{Database, Kind, Server as DatabaseServer};

use crate::harness::{Answer, BOOKS, Home, Server, WEST};

const HEADS: &str = "doc('db/head')/head/row";
const LINES: &str = "doc('db/line')/line/row";
const ROWS: u64 = 12_000;

/// Heads 1 to `ROWS`, each with one line of the same key.
fn heads_and_lines(kind: Kind) -> Database<'static> {
    let rows = |row: fn(u64) -> String| (1..=ROWS).map(row).collect::<Vec<_>>().join(",");
    let script = format!(
        "create table head (id integer primary key, amount integer);
         create table line (id integer primary key, head integer);
         create index line_head on line (head);
         create table other (id integer primary key);
         insert into head values {}; insert into line values {};",
        rows(|id| format!("({id},{})", id % 10)),
        rows(|id| format!("({id},{id})"))
    );
    DatabaseServer::shared(kind).create(&script).unwrap()
}

fn items_sent(answer: &Answer) -> u64 {
    answer.summary["source_items"].as_u64().unwrap()
}

/// The first query after a change reads a part, and the second nothing.
#[track_caller]
fn catches_up(server: &Server, query: &str, expected: &[&str]) {
    let sent = items_sent(&server.ask(query).is("view_plus_source", expected));
    assert!(sent < ROWS / 2, "{query} had {sent} items sent");
    server.ask(query).is("view_only", expected);
}

#[test]
fn a_view_of_a_table_reads_only_the_changed_ranges() {
    for (kind, view) in Kind::ALL.into_iter().zip([HEADS, "doc('db/head')", "doc('db/head')/head"]) {
        let (home, database) = (Home::new(), heads_and_lines(kind));
        let source = format!("db={}", database.url());
        let server = home.serve(&[&source]);
        server.view("heads", view);
        let large = format!("{HEADS}[amount > 9]/id/text()");
        database.execute("insert into other values (1)").unwrap();
        server.ask(&large).is("view_only", &[]);
        database.execute("update head set amount = 10 where id = 7000").unwrap();
        catches_up(&server, &large, &["7000"]);
        server.stop();

        let server = home.serve(&[&source]);
        database.execute("insert into head values (0, 11); delete from head where id = 7000").unwrap();
        catches_up(&server, &large, &["0"]);
        server.ask(&format!("count({HEADS}), ({HEADS})[7001]/id/text()")).is("view_only", &["12000", "7001"]);
        server.ask(view);
    }
}

#[test]
fn a_row_that_moves_between_parents_changes_both_in_nested_views() {
    let nested = format!(
        "for $h in {HEADS} return <head id='{{$h/id}}'>{{
           for $l in {LINES} where $l/head = $h/id return <line id='{{$l/id}}'/>
         }}</head>"
    );
    for kind in Kind::ALL {
        let (home, database) = (Home::new(), heads_and_lines(kind));
        let server = home.serve(&[&format!("db={}", database.url())]);
        server.call(&["view", "create", "--virtual", "virtual", &nested]).ok();
        server.view("path", "doc('virtual')/head");
        server.view("computed", &nested);
        database.execute("update line set head = 11000 where id = 5").unwrap();
        for document in ["virtual", "computed"] {
            catches_up(&server, &format!("doc('{document}')/head[not(line) or line/@id = 5]/@id"), &["5", "11000"]);
        }
        assert_eq!(server.ask(&nested).mode, "view_only");
    }
}

#[test]
fn a_computed_view_of_files_works_out_only_the_changed_one() {
    let home = Home::with_shop();
    home.write("shop/north.xml", "<store><book id='5'/></store>");
    let server = home.serve(&["shop=shop"]);
    let definition = format!("for $b in {BOOKS} return concat($b/@id, ':', count($b/price))");
    server.view("prices", &definition);
    home.write("shop/west.xml", WEST.replace("<price>5</price>", ""));
    let changed = server.ask(&definition).is("view_plus_source", &["1:1", "2:1", "5:0", "3:0", "4:1"]);
    assert_eq!(items_sent(&changed), 2);
    std::fs::remove_file(home.path("shop/east.xml")).unwrap();
    assert_eq!(items_sent(&server.ask(&definition).is("view_plus_source", &["5:0", "3:0", "4:1"])), 0);
}

#[test]
fn many_queries_on_one_stale_view_refill_it_once() {
    let (home, database) = (Home::new(), heads_and_lines(Kind::Sqlite));
    let server = home.serve(&[&format!("db={}", database.url())]);
    server.view("heads", HEADS);
    database.execute("update head set amount = amount + id").unwrap();
    let ask = || server.ask_with("prefer", &format!("{HEADS}[id = 77]/amount/text()"));
    let answers = std::thread::scope(|scope| [(); 8].map(|()| scope.spawn(ask)).map(|asker| asker.join().unwrap()));
    assert!(answers.iter().all(|answer| answer.items == ["84"]));
    let sent: u64 = answers.iter().map(items_sent).sum();
    assert!((ROWS..ROWS + 8).contains(&sent), "{sent}");
}
