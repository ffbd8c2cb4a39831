use serde_json::{Value, json};

use crate::harness::{Home, Server};

const LIBRARY: &str = r#"<lib name="town">
    <book id="1" year="1999"><title>XML</title><by><first>Jo</first><last>Ray</last></by><by><last>Vale</last></by></book>
    <shelf><book id="2"><title>Gardens</title><date><year>2001</year></date></book></shelf>
    <book id="10"><year>2003</year></book></lib>"#;

#[track_caller]
fn selects(server: &Server, columns: &str, select: &str, rows: Value) {
    server.sql(&format!("CREATE OR REPLACE XMLVIEW v ({columns}) AS ('{}')", select.replace('\'', "''"))).ok();
    server.gives("SELECT * FROM v", rows);
}

#[test]
fn the_path_language_works() {
    let home = Home::new();
    home.write("hr/lib.xml", LIBRARY);
    let server = home.serve(&["hr=hr"]);
    let case = |columns, paths: &str, condition: &str, rows| {
        selects(&server, columns, &format!("select {paths} from \"FILE:hr/lib.xml\" d {condition};"), rows)
    };
    let (one, two) = ("a CHAR(2)", "a CHAR(2), b INTEGER");
    case(two, "d.lib.book.title, d.lib.book.year", "", json!([["XML", 1999], [null, 2003]]));
    case(two, "d.book.title, d.book@id", "", json!([["XML", 1], [null, 10]]));
    case(two, "d.*.book.title, d.*.book.(date).year", "", json!([["XML", 1999], ["Gardens", 2001], [null, 2003]]));
    case(two, "d.(shelf).book.title, d.(shelf).book.id", "where d.(shelf).book.* = 'Ray'", json!([["XML", 1]]));
    case(
        "a TEXT, b TEXT, c INT",
        "d.book.by.first, d.book.by.last, d.book.id",
        "",
        json!([["Jo", "Ray", 1], [null, "Vale", 1], [null, null, 10]]),
    );
    case(two, "d.book.title, d.book.id", "where d.name = 'town' and d.book.year > 2000", json!([[null, 10]]));
    case("a TEXT, b TEXT", "d.*.first, d.*.last", "", json!([["Jo", "Ray"], [null, "Vale"]]));
    case(one, "d.*.title", "where d.*.title grep \"ard\" or d.*.title < 'A'", json!([["Gardens"]]));
    case(one, "d.*.book@id", "where d.*.book@id > '9'", json!([["10"]]));
    case(one, "d.*.book@id", "where (d.*.book@id <> 2) and d.*.book.title >= 'H'", json!([["1"]]));
}

#[test]
fn a_stored_view_answers_an_xmlview_and_its_filters() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    let select = r#"select s.store.book@id, s.store.book.author from "FILE:shop" s"#;
    selects(&server, "id INT, who TEXT", select, json!([[1, "Joe"], [2, "Jane"], [2, "Tom"], [3, "Ann"], [4, null]]));
    assert_eq!(server.gives("SELECT who FROM v WHERE who = 'Tom'", json!([["Tom"]]))["source_items"], 1);
    server.gives("SELECT count(*) FROM v", json!([[5]]));
    server.view("first", r#"collection("shop")/store/book[@id < 3]"#);
    assert_eq!(server.gives("SELECT who FROM v WHERE id = 2", json!([["Jane"], ["Tom"]]))["mode"], "view_only");
    assert_eq!(server.json(&["view", "show", "v"])["kind"], "xmlview");
}

#[test]
fn xml_in_a_column_is_read_and_its_faults_name_the_row() {
    let home = Home::new();
    let rows = r#"(1, '<note to="bo"/>'), (2, null), (3, '<box><note to="7"/></box>')"#;
    home.sql("m.db", &format!("create table mail (id integer primary key, body text); insert into mail values {rows}"));
    let server = home.serve(&["db=sqlite:m.db"]);
    let select = r#"select n.note@to from "DB:db/mail/body" n"#;
    selects(&server, "who CHAR(9)", select, json!([["bo"], ["7"]]));
    server
        .sql(&format!("CREATE XMLVIEW n (n INT) AS ('{select}'); TABLE n"))
        .fails(1, &["`n`", "db/mail/body, id = 1", "\"bo\""]);
    home.sql("m.db", "insert into mail values (4, '<note')");
    server.sql("TABLE v").fails(1, &["`v`", "id = 4"]);
}

#[test]
fn a_wrong_definition_is_refused_with_its_cause() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    let create = |select: &str| server.sql(&format!("CREATE XMLVIEW v (a INT) AS ('{select}')"));
    create(r#"select s.a, s.b from "FILE:shop" s"#).fails(1, &["1 column", "2 path"]);
    create(r#"select t.a from "FILE:shop" s"#).fails(1, &["alias `s`", "column 8"]);
    create(r#"select s.a from "FILE:shop" s where s.a like 1"#).fails(1, &["grep", "^"]);
    create(r#"select s.a from "FILE:/etc/passwd" s"#).fails(1, &["FILE:source/path"]);
    create(r#"select s.a from "FILE:shop/../x.xml" s"#).fails(1, &["shop"]);
    create(r#"select s.a from "FILE:shop/north.xml" s"#).fails(1, &["north.xml"]);
    server.sql("DROP XMLVIEW v").fails(1, &["42P01", "`v`"]);
}
