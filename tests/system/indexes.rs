//! Declared and automatic indexes.

use serde_json::json;

use crate::harness::{Answer, BOOKS, Home, Server};

#[track_caller]
fn index(server: &Server, view: &str, path: &str) -> String {
    server.call(&["index", "create", view, path]).ok_saying(&[])
}

#[track_caller]
fn by_index(answer: Answer, name: &str) {
    assert_eq!(answer.summary["indexes"], json!([name]));
}

/// Files of a thousand items, whose ids count on from file to file.
fn write_items(home: &Home, files: std::ops::Range<u32>) {
    for file in files {
        let items: String =
            (file * 1000..(file + 1) * 1000).map(|id| format!("<item id='{id}'><n>n{id}</n></item>")).collect();
        home.write(&format!("items/{file}.xml"), format!("<items>{items}</items>"));
    }
}

#[test]
fn one_index_serves_each_kind_of_search_on_any_of_its_paths() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("all", "collection('shop')");
    assert!(index(&server, "all", "/store/*/*").contains("13 values"));
    let cases = [
        ("price = 12", &["1"][..]),
        ("price = '12.0'", &[]),
        ("author = ('Tom', 'Ann')", &["2", "3"]),
        ("title[starts-with(., 'T')]", &["2", "4"]),
        ("title >= 'Tides' and title < 'U'", &["2", "4"]),
        // One price is above and another below.
        ("price > 60 and price < 6", &["4"]),
        ("author = 'Joe' or price > 60", &["1", "4"]),
    ];
    for (test, ids) in cases {
        by_index(server.ask(&format!("{BOOKS}[{test}]/@id")).is("view_only", ids), "all:/store/*/*");
    }
    server.call(&["query", &format!("{BOOKS}[title = 7]")]).fails(1, &["FORG0001"]);
    assert_eq!(server.ask(&format!("{BOOKS}[@id = 1]")).summary["indexes"], json!([]));
    assert!(
        server
            .call(&["explain", &format!("{BOOKS}[price = 12]")])
            .ok()
            .contains("index all:/store/*/* gives 1 candidates")
    );

    home.write("shop/north.xml", "<store><book id='5'><author> Jane\n</author></book></store>");
    let xql = ["query", "--format", "json", "--lang", "xql", "--context", "shop", "store/book[author = 'Jane']/@id"];
    by_index(Answer::parse(&server.call(&xql).ok()).is("view_plus_source", &["2", "5"]), "all:/store/*/*");
}

#[test]
fn an_index_follows_its_view_and_outlives_a_crash() {
    let home = Home::new();
    write_items(&home, 0..4);
    let server = home.serve(&["items=items"]);
    server.view("all", "collection('items')//item");
    index(&server, "all", "//@id");
    let find = |server: &Server, id: u32| server.ask(&format!("collection('items')//item[@id = {id}]/n/text()"));
    for file in 4..9 {
        write_items(&home, file..file + 1);
        by_index(find(&server, file * 1000).is("view_plus_source", &[&format!("n{file}000")]), "all://@id");
    }
    std::fs::remove_file(home.path("items/1.xml")).unwrap();
    server.call(&["view", "refresh", "all"]).ok();
    let listed = server.json(&["index", "list"]);
    assert_eq!(listed[0]["entries"], 8000);
    drop(server);

    let server = home.serve(&[]);
    assert_eq!(server.json(&["index", "list"])[0]["bytes"], listed[0]["bytes"], "it is stored");
    by_index(find(&server, 2500).is("view_only", &["n2500"]), "all://@id");
    by_index(find(&server, 1500).is("view_only", &[]), "all://@id");
    server.stop();

    std::fs::remove_dir_all(home.path("xweir-data/store")).unwrap();
    let server = home.serve(&[]);
    by_index(find(&server, 2500).is("view_plus_source", &["n2500"]), "all://@id");
    server.call(&["index", "drop", "all://@id"]).ok();
    index(&server, "all", "//n");
    server.call(&["view", "drop", "all"]).ok();
    assert_eq!(server.json(&["index", "list"]), json!([]));
}

#[test]
fn a_path_that_is_searched_again_and_again_gets_an_index() {
    let home = Home::new();
    write_items(&home, 0..4);
    for (switch, expected) in [("on", json!(["all://item/n"])), ("off", json!([]))] {
        let server = home.start(&[
            "serve",
            "--source",
            "items=items",
            "--auto-views",
            "off",
            "--auto-indexes",
            switch,
            "--data",
            switch,
        ]);
        server.view("all", "collection('items')");
        let used = |id: u32| {
            let answer = server.ask_with("auto", &format!("collection('items')//item[n = 'n{id}']/@id"));
            answer.is("view_only", &[&id.to_string()]).summary["indexes"].take()
        };
        assert_eq!([1, 1500, 3999].map(used), [json!([]), json!([]), expected]);
    }
}

#[test]
fn a_computed_view_is_indexed_as_its_document() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view(
        "cards",
        &format!("for $b in {BOOKS} return <card prices='{{count($b/price)}}'>{{$b/title/text()}}</card>"),
    );
    index(&server, "cards", "/card/@prices");
    let query = "doc('cards')/card[@prices = 2]/text()";
    by_index(server.ask(query).is("view_only", &["Twice"]), "cards:/card/@prices");
    home.write("shop/east.xml", "<store><book><title>New</title><price/><price/></book></store>");
    by_index(server.ask(query).is("view_plus_source", &["New", "Twice"]), "cards:/card/@prices");
}

#[test]
fn a_wrong_index_is_refused_and_an_empty_one_is_warned_of() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("books", BOOKS);
    server.call(&["view", "create", "--virtual", "none", BOOKS]).ok();
    let create = |view, path| server.call(&["index", "create", view, path]);
    create("book", "//price").fails(1, &["no view `book`", "`books`"]);
    create("none", "//price").fails(1, &["stores nothing"]);
    create("books", "//book[price > 1]").fails(1, &["no conditions"]);
    create("books", "//book/").fails(1, &["XPST0003", "^"]);
    assert!(index(&server, "books", "//isbn").contains("warning: //isbn matches nothing"));
    create("books", "/descendant::isbn").fails(1, &["already"]);
    server.call(&["index", "drop", "books", "//isbm"]).fails(1, &["no index", "//isbn"]);
    home.write("shop/north.xml", "<store><book id='5'><isbn>1</isbn></book></store>");
    by_index(server.ask(&format!("{BOOKS}[isbn = 1]/@id")).is("view_plus_source", &["5"]), "books://isbn");
}
