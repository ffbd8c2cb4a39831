use serde_json::json;

use super::BOOKS;
use crate::harness::Home;

#[test]
fn views_answer_sql_in_all_three_modes_and_stay_fresh() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.sql(BOOKS).ok();
    let dear = "SELECT id, price FROM books WHERE price > 20";
    assert_eq!(server.gives(dear, json!([[2, 55.0]]))["mode"], "source_only");
    server.view("dear", r#"collection("shop")/store/book[price > 10]"#);
    assert_eq!(server.gives(dear, json!([[2, 55.0]]))["mode"], "view_only");
    let summary = server.gives("SELECT count(*), count(price) FROM books", json!([[4, 3]]));
    assert_eq!((&summary["mode"], &summary["source_items"]), (&json!("view_plus_source"), &json!(1)));
    server.call(&["query", "--lang", "sql", "--cache", "only", "TABLE books"]).fails(1, &["XWCA0001"]);

    home.write("shop/west.xml", r#"<store><book id="9"><price>21.5</price></book></store>"#);
    server.gives(dear, json!([[2, 55.0], [9, 21.5]]));
    assert_eq!(server.sql_json(&["--max-staleness", "1h"], dear)["summary"]["stale"], true);

    server.call(&["index", "create", "dear", "//title"]).ok();
    let summary = server.gives("SELECT id FROM books WHERE title = 'Tides' AND price > 20", json!([[2]]));
    assert_eq!(summary["indexes"], json!(["dear://title"]));
    let plan = server.call(&["explain", "--lang", "sql", "--cache", "prefer", "--analyze", dear]).ok();
    for part in ["mode: view_only", "FilterExec", "XmlScan of the view `books`", "view dear answers alone"] {
        assert!(plan.contains(part), "{part}: {plan}");
    }
}

#[test]
fn all_clauses_of_xmltable_work() {
    let home = Home::with_shop();
    home.write(
        "ns/a.xml",
        r#"<f xmlns="urn:f" xmlns:m="urn:m"><e m:k="1"><firstName>A &amp; B</firstName></e><e/></f>"#,
    );
    let server = home.serve(&["shop=shop", "ns=ns"]);
    server.gives(
        r#"SELECT * FROM XMLTABLE(XMLNAMESPACES(DEFAULT 'urn:f', 'urn:m' AS m), 'doc("ns/a.xml")/f/e'
           COLUMNS n FOR ORDINALITY, k INT DEFAULT 3 + 4 PATH '@m:k', firstName TEXT, x XML PATH 'firstName/text()')"#,
        json!([[1, 1, "A & B", "A &amp; B"], [2, 7, null, null]]),
    );
    server.gives(
        r#"SELECT n FROM XMLTABLE('collection("shop")//book' COLUMNS n FOR ORDINALITY, title TEXT) WHERE title = 'Twice'"#,
        json!([[4]]),
    );
    server.gives(
        r#"SELECT xmltable.* FROM XMLTABLE('declare function local:sum($b) { sum($b/price) };
             for $b in collection("shop")//book where $b/price > $least order by local:sum($b) descending return $b'
           PASSING 20 AS least COLUMNS total INT PATH 'local:sum(.)', shop TEXT PATH 'name(..)', by TEXT[] PATH 'author')"#,
        json!([[75, "store", null], [55, "store", ["Jane", "Tom"]]]),
    );
    server.gives(
        "SELECT * FROM XMLTABLE('/a/b' PASSING XMLPARSE(DOCUMENT '<a><b>1</b><b/></a>'))",
        json!([["<b>1</b>"], ["<b/>"]]),
    );
    server.gives(
        r#"SELECT * FROM XMLTABLE('<r d="2020-01-01+02:00" t="10:00:00Z" s="2020-01-01T23:00:00-05:00" i="-P1DT1.5H"/>'
           COLUMNS "@d" DATE, "@t" TIME, "@s" TIMESTAMP, z TIMESTAMPTZ PATH '@s', "@i" INTERVAL)"#,
        json!([["2020-01-01", "10:00:00", "2020-01-01T23:00:00", "2020-01-02T04:00:00+00:00", "-1 days -01:30:00"]]),
    );
    server.gives(
        "SELECT * FROM XMLTABLE('xquery version \"3.1\" (: ; :); declare variable $a := <a><é>1</é></a>/é;
           declare variable $b := 2 (: (: ; :) ; :); $a + $b')",
        json!([["3"]]),
    );
    let in_context =
        "SELECT title FROM XMLTABLE('//book[@id = $id]' PASSING $1 AS id COLUMNS title TEXT) WHERE title <> $not";
    let flags = ["--context", "shop", "--bind", "1=2", "--bind", "not=x' OR '"];
    assert_eq!(server.sql_json(&flags, in_context)["rows"], json!([["Tides"]]));
}

#[test]
fn columns_of_other_tables_are_passed() {
    let home = Home::with_shop();
    home.sql(
        "mail.db",
        r#"create table mail (id integer primary key, body text);
           insert into mail values (1, '<note><to>bo</to><to>cy</to></note>'), (2, null), (3, '<note/>');
           create table many (id integer primary key, body text);
           with recursive n (i) as (select 1 union all select i + 1 from n where i < 20000)
           insert into many select i, '<v>' || i || '</v>' from n"#,
    );
    let server = home.serve(&["shop=shop", "db=sqlite:mail.db"]);
    let table =
        "XMLTABLE('/note/to' PASSING BY REF m.body COLUMNS n FOR ORDINALITY, who TEXT PATH '.', k INT DEFAULT 0) x";
    server.gives(&format!("SELECT m.id, x.* FROM db.mail m, {table}"), json!([[1, 1, "bo", 0], [1, 2, "cy", 0]]));
    server.gives(&format!("SELECT id FROM db.mail m JOIN {table} ON x.who = 'cy'"), json!([[1]]));
    server.gives(
        &format!("SELECT id, who, k FROM db.mail m LEFT JOIN LATERAL {table} ON true"),
        json!([[1, "bo", 0], [1, "cy", 0], [2, null, null], [3, null, null]]),
    );
    server.gives(
        r#"SELECT id, title FROM db.mail, XMLTABLE('collection("shop")//book[@id = $id + 1]' PASSING id AS id COLUMNS title TEXT) b"#,
        json!([[1, "Tides"], [2, "Unpriced"], [3, "Twice"]]),
    );
    let many = "SELECT count(*) FROM db.many, XMLTABLE('v' PASSING body COLUMNS v INT PATH '.') x WHERE v = id";
    server.gives(many, json!([[20000]]));
    server.sql(&format!("SELECT 1 FROM db.mail m LEFT JOIN {table} ON who = 'bo'")).fails(1, &["0A000", "LEFT JOIN"]);
}

#[test]
fn a_value_that_does_not_fit_is_named_with_its_place() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.sql(BOOKS).ok();
    server.view("dear", r#"collection("shop")/store/book[price > 10]"#);
    home.write("shop/x.xml", r#"<store><book id="5"><title>Odd</title><price>n/a</price></book></store>"#);
    for cache in ["prefer", "off"] {
        for query in ["SELECT price FROM books", "SELECT id FROM books WHERE price > 20"] {
            let done = server.call(&["query", "--lang", "sql", "--cache", cache, query]);
            done.fails(1, &["`books`", "`price`", "shop/x.xml", "\"n/a\""]);
        }
    }
    server.gives("SELECT count(title) FROM books", json!([[5]]));
    let select =
        |column: &str| server.sql(&format!(r#"SELECT * FROM XMLTABLE('collection("shop")//book' COLUMNS {column})"#));
    select("author TEXT").fails(1, &["21000", "`author`", "east.xml", "Tom"]);
    select("author TEXT PATH 'author[1]' NOT NULL").fails(1, &["22004", "west.xml"]);
    select("n SMALLINT PATH '@id * 20000'").fails(1, &["40000", "east.xml"]);
    select("n NUMERIC(3,2) PATH 'price[1]'").fails(1, &["\"12\"", "numeric(3,2)"]);
    select("author TEXT PATH 'author[1]' DEFAULT NULL NOT NULL").fails(1, &["22004"]);
    select("n REAL PATH '\"1e40\"'").fails(1, &["\"1e40\"", "real"]);
    select(r#""b+c" INT"#).fails(1, &["`b+c` needs a PATH"]);
    select(r#"n INT PATH 'declare default element namespace "urn:a"; n'"#).fails(1, &["0A000", "before the rows"]);
    select("n INT PATH 'price['").fails(1, &["XPST0003", "price["]);
}

#[test]
fn views_rest_on_views_and_outlive_a_crash() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.sql(&format!("{BOOKS}; CREATE VIEW counts (priced) AS SELECT count(price), max(id) FROM books")).ok();
    server.call(&["view", "create", "--lang", "sql", "top", "SELECT max FROM counts"]).ok();
    drop(server);
    let server = home.serve(&[]);
    server.gives("SELECT * FROM counts, top", json!([[3, 4, 4]]));
    assert_eq!(server.json(&["view", "list"])[0]["query"], BOOKS);
    assert_eq!(server.json(&["view", "show", "counts"])["kind"], "sql");
    server.sql(BOOKS).fails(1, &["XWAD0002"]);
    server.sql("CREATE OR REPLACE VIEW counts AS SELECT * FROM top").fails(1, &["cycle"]);
    server.sql(r#"CREATE VIEW v AS SELECT * FROM XMLTABLE('collection("shob")')"#).fails(1, &["`shop`"]);
    server.call(&["source", "remove", "shop"]).fails(1, &["`books`"]);
    server.sql("DROP VIEW books").fails(1, &["`counts`"]);
    server.call(&["view", "drop", "top"]).ok();
    server.sql("DROP VIEW IF EXISTS books, none CASCADE").ok();
    assert_eq!(server.json(&["view", "list"]), json!([]));
}
