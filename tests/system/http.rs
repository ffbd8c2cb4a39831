//! The JSON API.

use serde_json::{Value, json};

use crate::harness::{BOOKS, Home, Server};

fn serve(home: &Home) -> Server<'_> {
    home.start(&["serve", "--source", "shop=shop", "--http-listen", "127.0.0.1:0", "--max-query-size", "1KiB"])
}

fn post(server: &Server, path: &str, body: Value) -> (u16, Value) {
    let (status, text) = server.http("POST", path, "", &body.to_string());
    (status, serde_json::from_str(&text).unwrap())
}

#[test]
fn a_query_gives_what_the_command_line_prints() {
    let home = Home::with_shop();
    let server = serve(&home);
    assert_eq!(post(&server, "/views", json!({"name": "books", "query": BOOKS})).1["items"], 4);
    let query = "/store/book[price > number($least)]/title";
    let (status, mut answer) =
        post(&server, "/query", json!({"query": query, "context": "shop", "bindings": {"least": 20}}));
    assert_eq!((status, answer.as_object_mut().unwrap().shift_remove("count")), (200, Some(json!(2))));
    assert_eq!(answer, server.json(&["query", "--context", "shop", "--bind", "least=20", query]));

    let long = post(&server, "/query", json!({"query": "string-join((1 to 1000000) ! 'é\"ab'), 2, 3", "limit": 2})).1;
    assert_eq!((&long["items"], &long["count"]), (&json!(["é\"ab".repeat(1_000_000), "2"]), &json!(3)));
    #[cfg(feature = "sql")]
    {
        let rows = post(&server, "/query", json!({"query": "SELECT 1 AS a, NULL AS b", "language": "sql"})).1;
        assert_eq!((&rows["columns"], &rows["rows"]), (&json!(["a", "b"]), &json!([[1, null]])));
    }
}

#[test]
fn a_failure_has_a_status_or_ends_the_answer() {
    let home = Home::with_shop();
    let server = serve(&home);
    for (body, status, says) in [
        (json!({"query": "1 +"}), 400, "XPST0003 at line 1, column 4"),
        (json!({"qery": "1"}), 400, "qery"),
        (json!({"query": "1", "cache": "always"}), 400, "prefer"),
        (json!({"query": "1", "bindings": {"a": []}}), 400, "string"),
        (json!({"query": BOOKS, "cache": "only"}), 409, "XWCA0001"),
        (json!({"query": " ".repeat(1100)}), 429, "--max-query-size"),
        (json!({"query": "count((1 to 2000000000)[. < 0])", "timeout": "50ms"}), 504, "timeout"),
    ] {
        let (got, answer) = post(&server, "/query", body);
        assert!(got == status && answer["error"]["message"].as_str().unwrap().contains(says), "{got} {answer}");
    }
    let exact = server.http("POST", "/query", "", r#"{"query": "xs:decimal($a)", "bindings": {"a": 0.0000010}}"#).1;
    assert!(exact.contains(r#"["0.000001"]"#), "{exact}");
    assert!(matches!(server.get("/query", None), (405, said) if said.contains("POST /query")));
    let (status, cut) =
        post(&server, "/query", json!({"query": "for $n in 1 to 900000 return 1000000 idiv (900000 - $n)"}));
    assert_eq!((status, &cut["error"]["code"], cut.get("summary")), (200, &json!("FOAR0001"), None));
}

#[test]
fn a_page_of_another_site_cannot_call_it() {
    let home = Home::with_shop();
    let server = serve(&home);
    let routes = [("POST", "/query", r#"{"query": "1"}"#), ("GET", "/metrics", ""), ("GET", "/livez", "")];
    let statuses =
        |headers: &str| routes.map(|(method, path, body)| server.http(method, path, &format!("{headers}\r\n"), body).0);
    let rebound = "Host: evil.example\r\nOrigin: http://evil.example\r\nSec-Fetch-Site: same-origin";
    for foreign in [
        "Origin: http://evil.example",
        "Origin: null",
        "Origin: http://localhost:8000",
        "Sec-Fetch-Site: same-site",
        rebound,
    ] {
        assert_eq!(statuses(foreign), [403, 403, 200], "{foreign}");
    }
    for own in ["Origin: http://localhost", "Sec-Fetch-Site: same-origin", "Host: [::1]:7380", "Host: 127.0.0.1"] {
        assert_eq!(statuses(own), [200; 3], "{own}");
    }
}
