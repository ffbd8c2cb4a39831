//! Exports, imports and older data folders.

use serde_json::{Value, json};
use xweir_test_databases::{Kind, Server};

use crate::cluster::Cluster;
use crate::harness::{BOOKS, Home, wait_until};

#[test]
fn a_single_nodes_catalog_moves_into_a_cluster() {
    let home = Home::with_shop();
    let single = home.serve(&["shop=shop"]);
    single.view("dear", &format!("{BOOKS}[price > 10]"));
    single.view("total", "sum(doc('dear')//price)");
    single.call(&["index", "create", "dear", "//price"]).ok();
    #[cfg(feature = "sql")]
    single.call(&["query", "--lang", "sql", crate::sql::BOOKS]).ok();
    let root = single.call(&["user", "add", "root", "--admin"]).ok();
    let export = single.call_as(&root, &["catalog", "export"]).ok();
    home.write("export.json", &export);
    drop(single);

    let cluster = Cluster::new(&home, 2, &[]);
    home.run(&["serve", "--listen", "127.0.0.1:0", "--etcd", &cluster.etcd.url])
        .fails(1, &["not from this cluster", "export"]);
    cluster[0].call(&["catalog", "import", "export.json"]).ok_saying(&["1 source"]);
    cluster[1].call(&["status"]).fails(1, &["XWAC0001"]);
    assert_eq!(cluster[1].call_as(&root, &["query", "doc('total')/text()"]).ok(), "142\n");
    wait_until("the index is built", || {
        cluster[1].call_as(&root, &["index", "list", "--format", "json"]).ok().contains("\"entries\":4").then_some(())
    });
    let again = cluster[1].call_as(&root, &["catalog", "import", "export.json"]);
    assert_eq!(again.err, "added 0 sources, 0 views, 0 indexes and 0 users\n");
    let without_ids = |export: &str| export.lines().filter(|line| !line.contains("\"id\"")).collect::<String>();
    assert_eq!(without_ids(&cluster[0].call_as(&root, &["catalog", "export"]).ok()), without_ids(&export));
}

#[test]
fn an_import_that_fails_changes_nothing() {
    let home = Home::with_shop();
    let from = home.start(&["serve", "--data", "from", "--source", "shop=shop"]);
    from.view("first", BOOKS);
    from.view("taken", "count(doc('first')/*)");
    from.call(&["index", "create", "first", "//price"]).ok();
    let (export, to) = (from.call(&["catalog", "export"]).ok(), home.serve(&[]));
    to.view("taken", "1");
    let (before, free) = (to.call(&["catalog", "export"]).ok(), export.replace("taken", "free"));
    for (broken, says) in [
        (export.clone(), "`taken`"),
        (free.replace("count(", "count(("), "XPST0003"),
        (free.replace("doc('first')", "doc('second')"), "`second`"),
        (free.replace("//price", "price["), "XPST0003"),
        (free.replace("/shop\"", "/gone\""), "gone"),
        (free.replace("\"format\": 2", "\"format\": 99"), "format 99"),
        (free[..free.len() / 2].into(), "damaged"),
    ] {
        home.write("broken.json", broken);
        to.call(&["catalog", "import", "broken.json"]).fails(1, &[says]);
        assert_eq!(to.call(&["catalog", "export"]).ok(), before);
    }
}

#[test]
fn an_import_refuses_what_no_command_would_make() {
    let home = Home::with_shop();
    let from = home.start(&["serve", "--data", "from", "--source", "shop=shop"]);
    from.call(&["view", "create", "--virtual", "unstored", BOOKS]).ok();
    let root = from.call(&["user", "add", "root", "--admin"]).ok();
    let export: Value = serde_json::from_str(&from.call_as(&root, &["catalog", "export"]).ok()).unwrap();
    let mut twin = export["users"][0].clone();
    twin["name"] = "twin".into();
    let mut cases = vec![
        ("indexes", json!({"id": 1, "view": "unstored", "path": "//price"}), "stores nothing to index"),
        ("users", twin, "the same token"),
    ];
    for statement in [
        "garbage (",
        "SELECT 1",
        "CREATE VIEW other AS SELECT 1",
        "CREATE VIEW v AS SELECT 1 +",
        "CREATE VIEW v AS SELECT * FROM XMLTABLE('1 +' COLUMNS n TEXT)",
    ] {
        cases.push(("sql_views", json!({"name": "v", "statement": statement, "needs": []}), "the view `v`"));
    }
    let to = home.serve(&[]);
    let before = to.call(&["catalog", "export"]).ok();
    for (list, entry, says) in cases {
        let mut broken = export.clone();
        broken[list].as_array_mut().unwrap().push(entry);
        home.write("broken.json", broken.to_string());
        to.call(&["catalog", "import", "broken.json"]).fails(1, &[says]);
        assert_eq!(to.call(&["catalog", "export"]).ok(), before);
    }
}

#[test]
fn a_password_reaches_neither_an_export_nor_etcd() {
    let (home, databases) =
        (Home::new().with_variable("XWEIR_PASSWORD_MY_DB", "hush-hush"), Server::shared(Kind::Postgres));
    let database = databases.create("create table t (id integer primary key)").unwrap();
    let url = database.url().replacen('@', ":hush-hush@", 1);
    let export = home.serve(&[&format!("my-db={url}")]).call(&["catalog", "export"]);
    assert!(export.err.contains("XWEIR_PASSWORD_MY_DB") && export.out.contains("password_env=XWEIR_PASSWORD_MY_DB"));
    home.write("export.json", &export.out);

    let cluster = Cluster::new(&home, 1, &[]);
    cluster[0].call(&["source", "add", "other", &url]).fails(1, &["password_env"]);
    cluster[0].call(&["catalog", "import", "export.json"]).ok();
    cluster[0].ask("count(doc('my-db/t')//row)").is("source_only", &["0"]);
    let stored = cluster.etcd.control(&["get", "--prefix", "/"]).unwrap();
    assert!(stored.contains("my-db") && !(stored + &export.out + &cluster[0].log()).contains("hush"));
}

#[test]
fn a_catalog_of_the_first_format_opens() {
    let home = Home::with_shop();
    let view =
        json!({"id": 1, "name": "all", "query": BOOKS, "language": "xquery", "context": null, "automatic": false});
    let catalog = json!({"format": 1, "sources": [{"name": "shop", "url": home.path("shop")}], "views": [view]});
    home.write("xweir-data/catalog.json", catalog.to_string());
    assert_eq!(home.serve(&[]).ask("count(doc('all')/book)").items, ["4"]);
}
