use serde_json::json;

use crate::harness::Home;

#[test]
fn rows_print_as_a_table_as_csv_and_as_xml() {
    let query = r#"SELECT * FROM (VALUES (-1.50, '=1+1', NULL), (20, E'a,"b"\n', ''), (3, '-7', E'\x1b<')) t (n, "@what", "a b")"#;
    let home = Home::with_shop();
    let print = |format| home.run(&["query", "--source", "s=shop", "--lang", "sql", "--format", format, query]).ok();
    assert_eq!(
        print("csv"),
        "n,\"'@what\",a b\r\n-1.50,\"'=1+1\",\r\n20.00,\"a,\"\"b\"\"\n\",\"\"\r\n3.00,-7,\u{1b}<\r\n"
    );
    let table = [
        "n      @what    a b",
        "-----  -------  -------",
        "-1.50  =1+1",
        r#"20.00  a,"b"\n"#,
        r" 3.00  -7       \u{1b}<",
    ];
    assert_eq!(print("table").lines().collect::<Vec<_>>(), table);
    assert!(print("xml").ends_with("<a_x0020_b>\u{FFFD}&lt;</a_x0020_b></row>\n"));
    let items = home.run(&["query", "--source", "s=shop", "--format", "csv", "1, '+x'"]).ok();
    assert_eq!(items, "item\r\n1\r\n\"'+x\"\r\n");
}

#[test]
fn columns_are_named_as_in_postgresql_and_a_row_may_pass_a_message() {
    let home = Home::new();
    let server = home.serve(&[]);
    let answer = server
        .sql_json(&[], "SELECT count(*), count(a), 1, 1, a, a, a::text, a AS b FROM (SELECT 1 AS a) t GROUP BY a");
    assert_eq!(answer["columns"], json!(["count", "count", "?column?", "?column?", "a", "a", "a", "b"]));
    let empty = server.sql_json(&[], "SELECT 1 AS a WHERE false");
    assert_eq!((&empty["columns"], &empty["rows"]), (&json!(["a"]), &json!([])));
    server.gives("SELECT repeat('é', 3000000), 1", json!([["é".repeat(3_000_000), 1]]));
}

#[test]
fn the_xmltable_that_describe_suggests_runs_as_it_is() {
    let home = Home::new();
    let entry = |id, rest| {
        format!(r#"<entry id="{id}" xml:lang="en"><order>0{id}</order><m:on>2024-01-0{id}</m:on>{rest}</entry>"#)
    };
    let entries =
        entry(1, "<cost><net>1.5</net></cost><tag>a</tag><tag>b</tag>") + &entry(2, "<cost><net>2</net></cost>");
    home.write("f/a.xml", format!(r#"<feed xmlns="urn:it's" xmlns:m="urn:m"><title>News</title>{entries}</feed>"#));
    home.write("f/broken.xml.gz", "<a>");
    let server = home.serve(&["f=f"]);
    let described = server.call(&["source", "describe", "f"]).ok();
    let lines: Vec<String> = described.lines().map(xweir_xml::chars::collapse).collect();
    for line in ["n urn:it's", "/n:feed/n:entry 2", r#"/n:feed/n:entry/n:cost/n:net 2 numeric "1.5", "2""#] {
        assert!(lines.iter().any(|found| found == line), "{line}: {described}");
    }
    assert!(described.contains("not well-formed"), "{described}");
    std::fs::remove_file(home.path("f/broken.xml.gz")).unwrap();
    let answer = server.sql_json(&[], &described[described.find("SELECT").unwrap()..]);
    assert_eq!(answer["columns"], json!(["id", "lang", "order_", "on_", "cost_net", "tag"]));
    assert_eq!(
        answer["rows"],
        json!([[1, "en", "01", "2024-01-01", 1.5, "a"], [2, "en", "02", "2024-01-02", 2, null]])
    );
}
