//! `--max-staleness`, and sources that are down or hang.

use std::time::Duration;

use crate::harness::{Answer, BOOKS, Done, Home, Server, signal};

fn within(server: &Server, bound: &str, query: &str) -> Done {
    server.call(&["query", "--format", "json", "--cache", "prefer", "--max-staleness", bound, query])
}

#[test]
fn within_its_bound_a_view_answers_unchecked_and_says_so() {
    let home = Home::with_shop();
    let adapter = home.start(&["adapter", "shop"]);
    let server = home.serve(&[&format!("shop=grpc://{}", adapter.address)]);
    let (dear, total) = (format!("{BOOKS}[price > 60]/@id"), format!("sum({BOOKS}/price)"));
    server.view("dear", &format!("{BOOKS}[price > 10]"));
    server.view("total", &total);
    home.write("shop/west.xml", "<store><book id='9'><price>61</price></book></store>");
    for (query, old) in [(&dear, "4"), (&total, "142")] {
        let answer = Answer::parse(&within(&server, "1h", query).ok()).is("view_only", &[old]);
        assert_eq!(answer.summary["stale"], true);
    }

    // A remainder must match the view, so both are current.
    let whole = Answer::parse(&within(&server, "1h", &format!("{BOOKS}/@id")).ok());
    assert_eq!(whole.is("view_plus_source", &["1", "2", "9"]).summary["stale"], false);

    adapter.stop();
    Answer::parse(&within(&server, "1h", &dear).ok()).is("view_only", &["9"]);
    std::thread::sleep(Duration::from_millis(5));
    within(&server, "1ms", &dear).fails(1, &["source `shop`", "cannot reach"]);
    server.call(&["query", &dear]).fails(1, &["source `shop`", "cannot reach"]);
}

#[test]
fn view_show_gives_the_age_and_the_last_error() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("books", BOOKS);
    let shown = || server.call(&["view", "show", "books"]).ok();
    assert!(shown().contains("last found current") && shown().contains("refreshed"), "{}", shown());
    home.write("shop/west.xml", "<store><book id='9'>");
    server.call(&["query", BOOKS]).fails(1, &["west.xml"]);
    assert!(shown().contains("west.xml"), "{}", shown());
    home.write("shop/west.xml", "<store><book id='9'/></store>");
    server.ask(&format!("{BOOKS}/@id")).is("view_plus_source", &["1", "2", "9"]);
    assert!(!shown().contains("west.xml"), "{}", shown());
}

#[test]
fn a_source_that_hangs_costs_only_its_own_queries() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop", "twin=shop"]);
    server.view("books", BOOKS);
    let (adapter, count) = (server.adapter("shop").unwrap(), format!("count({BOOKS})"));
    signal("STOP", adapter);
    let hung = server.call(&["query", "--timeout", "300ms", &count]);
    let other = server.call(&["query", "count(collection('twin')//book)"]);
    signal("CONT", adapter);
    hung.fails(1, &["timeout"]);
    assert_eq!(other.ok(), "4\n");
    server.ask(&count).is("view_only", &["4"]);
}
