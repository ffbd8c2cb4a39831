use crate::harness::{Answer, BOOKS, Home};

#[test]
fn the_demo_shows_each_mode_a_join_and_an_edit() {
    let tour = Home::new().run(&["demo"]).ok();
    let modes: Vec<&str> =
        tour.lines().filter_map(|line| Some(line.strip_prefix("  -> ")?.split_once(':')?.0)).collect();
    assert_eq!(modes[..3], ["view_only", "view_plus_source", "source_only"]);
    assert!(tour.contains(r#"<offer name="Silver birch" shelf="yard" left="3"/>"#));
    assert!(tour.split_once("5. ").unwrap().1.contains("<name>Lavender</name>"));
}

#[test]
fn a_query_runs_with_no_server() {
    let home = Home::with_shop();
    home.write("q.xq", "\u{FEFF}declare variable $least external;\r\n//book[price > number($least)]/title/text()");
    let done =
        home.run(&["query", "--source", "shop=shop", "--context", "shop", "--bind", "least=60", "--file", "q.xq"]);
    assert!(done.err.starts_with("source_only: "), "{done:?}");
    assert_eq!(done.ok(), "Twice\n");
    assert!(!home.path("xweir-data").exists());

    let empty = home.run(&["query", "--source", "one=shop/east.xml", "--format", "json", r#"doc("one")//nothing"#]);
    Answer::parse(&empty.ok()).is("source_only", &[]);
}

#[test]
fn sources_and_views_are_managed() {
    let home = Home::with_shop();
    home.sql("stock.db", r#"create table item (id integer primary key, "unit price" numeric(6, 2))"#);
    let server = home.serve(&[]);
    server.call(&["source", "add", "shop", "shop"]).ok();
    server.call(&["source", "add", "db", "sqlite:stock.db"]).ok();
    assert!(server.call(&["source", "describe", "shop"]).ok().contains("2 files\neast.xml"));
    assert!(
        server
            .call(&["source", "describe", "db"])
            .ok()
            .contains("unit price numeric(6, 2) as <unit_x0020_price>; key id")
    );

    server.view("books", BOOKS);
    server.ask(&format!("{BOOKS}/title"));
    let listed = &server.json(&["view", "list"])[0];
    assert_eq!((&listed["name"], &listed["items"], &listed["hits"]), (&"books".into(), &4.into(), &1.into()));
    assert!(listed["saved_bytes"].as_u64() > Some(0) && listed["bytes"].as_u64() > Some(0));
    assert!(server.call(&["view", "show", "books"]).ok().contains(BOOKS));
    assert!(server.call(&["status"]).ok().contains("1 view"));

    home.write("shop/west.xml", "<store/>");
    server.call(&["view", "refresh", "books"]).ok();
    server.ask_with("only", &format!("count({BOOKS})")).is("view_only", &["2"]);

    server.call(&["source", "remove", "shop"]).fails(1, &["needed by the view `books`"]);
    server.call(&["view", "drop", "books"]).ok();
    server.call(&["source", "remove", "shop"]).ok();
    server.call(&["query", BOOKS]).fails(1, &["no source or view `shop`"]);
}

#[test]
fn explain_shows_the_residual_query_and_the_near_misses() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("dear", &format!("{BOOKS}[price > 10]"));
    server.view("magazines", r#"collection("shop")/store/magazine"#);
    let query = format!("for $b in {BOOKS} order by $b/title return $b/@id");
    let expected = r#"mode: view_plus_source
views: dear

plan:
  flwor
    for $b in
      scan collection("shop")/store/book
    order ascending by $b/title
    return $b/@id

data:
  scan collection("shop")/store/book
    view magazines is not used: it holds other paths than the query asks for
    view dear answers for its part: it holds collection("shop")/store/book[price > 10]
    source shop is sent collection("shop")/store/book[not(price > 10)]

rewrites: extend_scan
"#;
    assert_eq!(server.call(&["explain", &query]).ok(), expected);
    let analyzed = server.call(&["explain", "--analyze", &query]).ok();
    assert!(
        analyzed.contains("from sources: requests 1, items 1") && analyzed.contains("store/book  [4 items, "),
        "{analyzed}"
    );
}

#[test]
fn a_path_that_misses_only_a_namespace_gets_a_hint() {
    let home = Home::with_shop();
    home.write("feeds/a.xml", "<feed xmlns='urn:atom'><entry><m:size xmlns:m='urn:media'>1</m:size></entry></feed>");
    let server = home.serve(&["feeds=feeds", "shop=shop"]);
    let said = |query: &str| server.call(&["query", query]).ok_saying(&[]);
    let declaration = r#"declare default element namespace "urn:atom";"#;
    for query in
        ["collection('feeds')/feed/entry", "count(doc('feeds/a.xml')//entry)", "<a>{collection('feeds')//entry}</a>"]
    {
        assert!(said(query).contains(declaration), "{query}");
        assert!(!said(&format!("{declaration} {query}")).contains("hint"), "{query}");
    }
    assert!(said("collection('feeds')//size").contains(r#"declare namespace m = "urn:media";"#));
    for query in ["collection('feeds')//nothing", "collection('shop')//book[price > 1000]"] {
        assert!(!said(query).contains("hint"), "{query}");
    }
}

#[test]
fn a_query_comes_from_standard_input() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    home.write("q.xq", "\u{FEFF}count(\r\ncollection('shop')//book)");
    for more in [&[][..], &["-"], &["--file", "-"]] {
        let mut command = home.command(&[&["query", "--server", &server.address], more].concat());
        assert_eq!(command.stdin(std::fs::File::open(home.path("q.xq")).unwrap()).output().unwrap().stdout, b"4\n");
    }
    server.call(&["query"]).fails(2, &["the query is missing"]);
}

#[test]
fn every_listing_has_json_and_there_are_completions_and_man_pages() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    ["view", "index", "source", "user"].iter().for_each(|noun| assert!(server.json(&[noun, "list"]).is_array()));
    assert_eq!(server.json(&["source", "describe", "shop"])["paths"][1]["local_name"], "book");
    ["bash", "zsh", "fish"]
        .iter()
        .for_each(|shell| assert!(home.run(&["completions", shell]).ok().contains("max-staleness")));
    assert!(home.run(&["man"]).ok().contains(".TH xweir 1"));
    home.run(&["man", "man1"]).ok();
    assert!(std::fs::read_to_string(home.path("man1/xweir-view-create.1")).unwrap().contains("virtual"));
}
