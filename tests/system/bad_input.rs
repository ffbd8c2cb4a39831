use xweir_test_databases::own_address;

use crate::harness::{BOOKS, Home};

#[test]
fn a_wrong_query_gets_its_code_its_place_and_a_caret() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    let shown = server.call(&["query", "for $b in 1 to 3\nreturn $b + $c"]).fails(1, &[]);
    let expected = "error: XPST0008 at line 2, column 13: the variable $c is not declared; the nearest is `$b`
  return $b + $c
              ^^
";
    assert_eq!(shown, expected);
    server.call(&["query", "1 +"]).fails(1, &["XPST0003", "column 4"]);
    server.call(&["query", &format!("{BOOKS}[title > 1]")]).fails(1, &["FORG0001", "east.xml", "Seven"]);
    server.call(&["query", "delete node <a/>"]).fails(1, &["XWNS0001", "out of scope"]);
    server.call(&["query", &"(".repeat(50_000)]).fails(1, &["too deep"]);
    server.call(&["query", "declare function local:f($n) { 1 + local:f($n + 1) }; local:f(0)"]).fails(1, &["too deep"]);
    let endless = "declare function local:f($n) { local:f($n + 1) }; local:f(0)";
    server.call(&["query", "--timeout", "300ms", endless]).fails(1, &["timeout"]);
    server.ask("1 + 1").is("source_only", &["2"]);
}

#[test]
fn an_unknown_name_comes_with_the_nearest() {
    let home = Home::with_shop();
    home.sql("stock.db", "create table item (id integer)");
    let server = home.serve(&["shop=shop", "db=sqlite:stock.db"]);
    server.view("books", BOOKS);
    for (query, unknown, nearest) in [
        (r#"collection("shpo")"#, "`shpo`", "`shop`"),
        (r#"doc("boks")"#, "`boks`", "`books`"),
        (r#"doc("db/itme")"#, "`itme`", "`item`"),
        (r#"doc("shop/est.xml")"#, "`est.xml`", "`east.xml`"),
        ("cuont(1)", "`cuont`", "`count`"),
    ] {
        server.call(&["query", query]).fails(1, &[unknown, &format!("the nearest is {nearest}")]);
    }
    server.call(&["view", "drop", "book"]).fails(1, &["no view `book`", "`books`"]);
    server.call(&["source", "describe", "bd"]).fails(1, &["no source `bd`", "`db`"]);
    server.call(&["view", "create", "shop", BOOKS]).fails(1, &["a source is named `shop` already"]);
    server.call(&["view", "create", "a/b", BOOKS]).fails(1, &["cannot be a name"]);
}

#[test]
fn a_malformed_file_fails_only_the_queries_that_read_it() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("books", BOOKS);
    home.write("shop/west.xml", "<store>\n<book></store>");
    server.call(&["query", BOOKS]).fails(1, &["west.xml", "line 2"]);
    server.ask(r#"doc("shop/east.xml")/store/book/@id"#).is("view_only", &["1", "2"]);
    assert!(server.json(&["view", "show", "books"])["error"].as_str().unwrap().contains("west.xml"));

    server.call(&["view", "create", "again", BOOKS]).fails(1, &["west.xml"]);
    assert_eq!(server.json(&["view", "list"]).as_array().unwrap().len(), 1);

    home.write("shop/west.xml", crate::harness::WEST);
    server.ask(&format!("count({BOOKS})")).is("view_only", &["4"]);
}

#[test]
fn trouble_at_the_start_is_one_line_that_says_what_to_do() {
    let home = Home::with_shop();
    home.write("text.db", "This is no database, though it is long enough to be taken for one at first sight.");
    let server = home.serve(&["shop=shop"]);
    let free = own_address().unwrap();
    let serve = |more: &[&str]| home.run(&[&["serve", "--listen", "127.0.0.1:0", "--data", "other"], more].concat());
    for line in [
        home.run(&["serve", "--listen", &server.address, "--data", "other"]).fails(1, &["in use", "--listen"]),
        home.run(&["serve", "--listen", "127.0.0.1:0"]).fails(1, &["locked", "--data"]),
        serve(&["--source", "s=absent"]).fails(1, &["source `s`", "absent", "another path"]),
        serve(&["--source", "s=sqlite:absent.db"]).fails(1, &["source `s`", "absent.db"]),
        serve(&["--source", "s=sqlite:text.db"]).fails(1, &["source `s`", "not a database"]),
        serve(&["--source", &format!("s=grpc://{free}")]).fails(1, &["source `s`", "xweir adapter"]),
        home.run(&["status", "--server", &free]).fails(1, &["cannot reach", "xweir serve"]),
        home.run(&["query", "--file", "absent.xq"]).fails(1, &["absent.xq"]),
    ] {
        assert_eq!(line.lines().count(), 1, "{line}");
    }
    assert!(!home.path("absent.db").exists());
    home.run(&["query"]).fails(2, &["the query is missing", "--file", "standard input"]);
    server.call(&["status"]).ok();
}

#[test]
fn no_password_is_shown() {
    let home = Home::new();
    for source in [
        "db=postgres://me:hunter2@127.0.0.1/x?sslmode=never",
        "postgres://me:hunter2@127.0.0.1/x?a=b",
        "db=ftp://me:hunter2@127.0.0.1",
    ] {
        let done = home.run(&["query", "--source", source, "1"]);
        assert!(done.code != 0 && !done.err.contains("hunter2"), "{done:?}");
    }
}

#[test]
fn a_data_folder_of_a_later_format_is_refused_untouched() {
    let (home, catalog) = (Home::new(), r#"{"format": 99, "new": []}"#);
    home.write("xweir-data/catalog.json", catalog);
    home.run(&["serve", "--listen", "127.0.0.1:0"]).fails(1, &["format 99", "upgrade"]);
    assert_eq!(std::fs::read_to_string(home.path("xweir-data/catalog.json")).unwrap(), catalog);
    assert!(!home.path("xweir-data/store").exists());
}
