//! Files of a source that are not XML: `unparsed-text` and `json-doc`.

use std::os::unix::fs::symlink;

use crate::harness::{BOOKS, Home};

#[test]
fn text_and_json_are_joined_with_views_and_are_never_stale() {
    let home = Home::with_shop();
    home.write("shop/stock.json", "\u{FEFF}{\"1\": 7, \"2\": 0}");
    home.write("shop/notes.txt", b"caf\xE9\r\ntea\r\n");
    let server = home.serve(&["shop=shop"]);
    let in_stock = format!("{BOOKS}[json-doc('shop/stock.json')(@id) > 0]/title");
    server.view("books", BOOKS);
    server.view("stocked", &in_stock);
    server.ask(&in_stock).is("view_plus_source", &["<title>Seven</title>"]);
    home.write("shop/stock.json", r#"{"2": 1}"#);
    assert_eq!(server.ask("doc('stocked')/title").items, ["<title>Tides</title>"]);
    server.call(&["query", "--cache", "only", &in_stock]).fails(1, &["XWCA0001"]);
    assert_eq!(server.ask("unparsed-text-lines('shop/notes.txt', 'ISO-8859-1')").items, ["café", "tea"]);
    server.call(&["query", "unparsed-text('shop/notes.txt')"]).fails(1, &["shop/notes.txt", "UTF-8"]);
    server.call(&["view", "create", "maps", "map { 1: 2 }"]).fails(1, &["cannot store", "map"]);
}

#[test]
fn nothing_outside_a_source_is_read() {
    let home = Home::with_shop().with_variable("SECRET", "hidden");
    home.write("secret.json", "\"hidden\"");
    home.write("shop/open.json", "\"shown\"");
    symlink("../secret.json", home.path("shop/link.json")).unwrap();
    symlink("..", home.path("shop/up")).unwrap();
    home.sql("s.db", "create table t (secret text); insert into t values ('hidden')");
    let (server, absolute) =
        (home.serve(&["shop=shop", "db=sqlite:s.db"]), home.path("secret.json").display().to_string());
    assert_eq!(server.ask("json-doc('shop/open.json')").items, ["shown"]);
    let url = format!("file://{absolute}");
    let places =
        ["shop/../secret.json", "shop/%2E%2E/secret.json", "shop/link.json", "shop/up/secret.json", "secret.json"];
    for place in places.into_iter().chain([&*absolute, &url, "shop", "db", "db/t"]) {
        for function in ["unparsed-text", "json-doc"] {
            let said = server.call(&["query", &format!("{function}('{place}')")]).fails(1, &["FOUT1170"]);
            assert!(!said.contains("hidden"), "{said}");
        }
        assert_eq!(server.ask(&format!("unparsed-text-available('{place}')")).items, ["false"], "{place}");
    }
    let based = format!("declare base-uri '{url}'; unparsed-text('secret.json')");
    server.call(&["query", &based]).fails(1, &["FOUT1170"]);
    let entity = format!("parse-xml('<!DOCTYPE a [<!ENTITY e SYSTEM \"{url}\">]><a>&amp;e;</a>')");
    server.call(&["query", &entity]).fails(1, &["FODC0006"]);
    assert!(server.ask("environment-variable('SECRET'), available-environment-variables()").items.is_empty());
}

#[test]
fn a_reader_needs_a_grant_for_a_text() {
    let home = Home::with_shop();
    home.write("other/a.txt", "hidden");
    home.write("shop/a.txt", "shown");
    let server = crate::access::guarded(&home, &["--source", "other=other"]);
    let ann = server.add_reader("ann", &["shop"]);
    assert_eq!(server.call_as(&ann, &["query", "unparsed-text('shop/a.txt')"]).ok(), "shown\n");
    let caught = "try { unparsed-text('other/a.txt') } catch * { 1 }";
    for query in ["unparsed-text-available('other/a.txt')", "unparsed-text#1('other/' || 'a.txt')", caught] {
        server.call_as(&ann, &["query", query]).fails(1, &["XWAC0002"]);
    }
}
