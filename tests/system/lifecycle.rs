//! Restarts, crashes and cancellation.

use std::time::Duration;

use crate::harness::{BOOKS, Home, process_fields, signal, wait_until};

const ENDLESS_VIEW: &str = "create view endless as with recursive n(i) as (select 1 union all select i + 1 from n) select i from n where i < 0";

#[test]
fn sources_and_views_outlive_a_crash() {
    let home = Home::with_shop();
    home.sql("stock.db", "create table item (id integer primary key); insert into item values (1), (2)");
    let server = home.serve(&["shop=shop", "db=sqlite:stock.db"]);
    let queries = [
        (format!("{BOOKS}[price > 60]/@id"), "4"),
        (r#"doc("db/item")/item/row[id > 1]/id/text()"#.into(), "2"),
        (format!("sum({BOOKS}/price)"), "142"),
    ];
    queries.iter().enumerate().for_each(|(number, (query, _))| server.view(&format!("v{number}"), query));
    drop(server);

    let server = home.serve(&[]);
    queries.iter().for_each(|(query, item)| drop(server.ask(query).is("view_only", &[item])));
}

#[test]
fn damage_to_the_store_costs_a_refill_and_no_answer() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("books", BOOKS);
    server.stop();
    {
        let store = sled::open(home.path("xweir-data/store")).unwrap();
        let (first_chunk, _) = store.scan_prefix(b"c").next().unwrap().unwrap();
        store.insert(first_chunk, "rubbish").unwrap();
        store.flush().unwrap();
    }
    let count = format!("count({BOOKS})");
    let server = home.serve(&[]);
    server.ask(&count).is("view_plus_source", &["4"]);
    server.ask(&count).is("view_only", &["4"]);
    assert!(server.log().contains("damaged"));
    server.stop();

    home.write("xweir-data/store/conf", "a folder that sled will not open, with a line long enough to be read");
    let server = home.serve(&[]);
    server.ask(&count).is("view_plus_source", &["4"]);
    server.ask(&count).is("view_only", &["4"]);
}

#[test]
fn a_view_larger_than_memory_is_read_from_disk() {
    let home = Home::with_shop();
    let server = home.start(&["serve", "--source", "shop=shop", "--memory", "1"]);
    server.view("books", BOOKS);
    server.ask(&format!("{BOOKS}/@id")).is("view_only", &["1", "2", "3", "4"]);
    assert!(server.call(&["status"]).ok().contains(" 0 B in memory"));
}

#[test]
fn a_fill_past_the_disk_budget_fails_and_queries_go_on() {
    let home = Home::with_shop();
    let server = home.start(&["serve", "--source", "shop=shop", "--disk", "20KB"]);
    server.view("books", BOOKS);
    let mut random = fastrand::Rng::with_seed(0);
    let noise: String = (0..40_000).map(|_| random.alphanumeric()).collect();
    home.write("shop/west.xml", format!("<store><book id='9'>{noise}</book></store>"));
    server.call(&["view", "create", "all", "collection('shop')"]).fails(1, &["XWCA0003", "--disk"]);
    assert_eq!(server.ask(&format!("{BOOKS}/@id")).items, ["1", "2", "9"]);
    assert!(server.call(&["view", "show", "books"]).ok().contains("--disk"));

    home.write("shop/west.xml", "<store/>");
    let ask = || Some(server.ask(&format!("{BOOKS}/@id"))).filter(|answer| answer.mode == "view_only");
    assert_eq!(wait_until("the view is filled again", ask).items, ["1", "2"]);
}

#[test]
fn a_query_past_its_memory_limit_fails_and_the_server_goes_on() {
    let home = Home::with_shop();
    let server = home.start(&["serve", "--source", "shop=shop", "--query-memory", "2MiB"]);
    let greedy = [
        "count(reverse(1 to 100000000))",
        "for $n in 1 to 100000000 order by -$n return $n",
        "for $n in 1 to 100000000 group by $k := $n return $k",
        "<all>{(1 to 20000) ! <copy>{collection('shop')}</copy>}</all>",
        "string-join((1 to 10000) ! string-join((1 to 300) ! 'long'))",
        "let $keys := 1 to 40000 return count(for $a in $keys, $b in $keys where $a = $b return 1)",
    ];
    for query in greedy {
        server.call(&["query", query]).fails(1, &["XPDY0130", "2.0 MiB", "--query-memory"]);
    }
    // What only streams needs no room.
    server.ask("sum((1 to 200000) ! (. mod 2))").is("source_only", &["100000"]);
    server.ask("(for $n in 1 to 100000 order by -$n return $n)[1]").is("source_only", &["100000"]);
    home.run(&["query", "--source", "shop=shop", "--query-memory", "1MiB", greedy[0]]).fails(1, &["--query-memory"]);
}

#[test]
fn an_adapter_that_dies_is_started_again() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("books", BOOKS);
    for _ in 0..3 {
        let adapter = server.adapter("shop").unwrap();
        signal("KILL", adapter);
        server.ask(&format!("count({BOOKS})")).is("view_only", &["4"]);
        assert_ne!(server.adapter("shop").unwrap(), adapter);
    }
}

#[test]
fn adapters_end_with_their_server_however_it_ends() {
    let home = Home::with_shop();
    for is_crash in [false, true] {
        let server = home.serve(&["shop=shop"]);
        server.ask(BOOKS);
        let adapter = server.adapter("shop").unwrap();
        if is_crash {
            drop(server)
        } else {
            server.stop()
        }
        wait_until("the adapter ends", || process_fields(adapter).is_none().then_some(()));
    }
}

#[test]
fn an_adapter_runs_on_its_own() {
    let home = Home::with_shop();
    let adapter = home.start(&["adapter", "shop"]);
    let address = adapter.address.clone();
    let server = home.serve(&[&format!("shop=grpc://{address}")]);
    server.view("dear", &format!("{BOOKS}[price > 10]"));
    server.ask(&format!("{BOOKS}/@id")).is("view_plus_source", &["1", "2", "3", "4"]);

    // With no way to check, even a view that holds the answer is not used.
    adapter.stop();
    server.call(&["query", &format!("{BOOKS}[price > 20]")]).fails(1, &["source `shop`", "cannot reach"]);
    let _adapter = home.start(&["adapter", "shop", "--listen", &address]);
    server.ask(&format!("{BOOKS}[price > 60]/@id")).is("view_only", &["4"]);
}

fn wait_until_idle(process: u32) {
    let ticks = || process_fields(process).unwrap()[11..13].to_vec();
    wait_until("the work stops", || {
        let before = ticks();
        std::thread::sleep(Duration::from_millis(300));
        (ticks() == before).then_some(())
    });
}

#[test]
fn a_timeout_stops_the_work_in_mediator_and_adapter() {
    let home = Home::new();
    home.sql("n.db", ENDLESS_VIEW);
    let server = home.serve(&["db=sqlite:n.db"]);
    let loops = "count(for $a in 1 to 1000000000, $b in 1 to 1000000000 where $a < 0 - $b return 1)";
    for query in [loops, r#"doc("db/endless")/endless/row"#] {
        server.call(&["query", "--timeout", "300ms", query]).fails(1, &["timeout"]);
        server.call(&["explain", "--analyze", "--timeout", "300ms", query]).fails(1, &["timeout"]);
        wait_until_idle(server.process.id());
        wait_until_idle(server.adapter("db").unwrap());
    }
}

#[test]
fn a_client_that_goes_away_stops_its_fill_and_leaves_nothing() {
    let home = Home::new();
    home.sql("n.db", ENDLESS_VIEW);
    let server = home.serve(&["db=sqlite:n.db"]);
    let adapter = server.adapter("db").unwrap();
    let busy_since =
        |before: u64| Some(process_fields(adapter)?[11].parse::<u64>().unwrap()).filter(|now| *now >= before);
    let before = busy_since(0).unwrap();
    let create = ["view", "create", "--server", &server.address, "all", r#"doc("db/endless")/endless/row"#];
    let mut client = home.command(&create).spawn().unwrap();
    wait_until("the fill runs", || busy_since(before + 10));
    client.kill().and_then(|()| client.wait()).unwrap();
    wait_until_idle(adapter);
    assert_eq!(server.json(&["view", "list"]), serde_json::json!([]));
}
