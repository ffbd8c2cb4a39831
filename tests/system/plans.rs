//! Plans as data.

use serde_json::{Value, json};

use crate::harness::{BOOKS, Home, Server};

fn post(server: &Server, route: &str, body: Value) -> Value {
    serde_json::from_str(&server.http("POST", route, "", &body.to_string()).1).unwrap()
}

/// The nodes of a tree that have this role, from the top down.
fn with_role<'a>(nodes: &'a Value, role: &str) -> Vec<&'a Value> {
    let below = |node: &'a Value| {
        [node].into_iter().filter(|node| node["role"] == role).chain(with_role(&node["children"], role))
    };
    nodes.as_array().into_iter().flatten().flat_map(below).collect()
}

#[test]
fn a_query_tells_the_plan_that_it_ran_and_explain_the_one_that_it_would() {
    let home = Home::with_shop();
    let server = home.start(&["serve", "--source", "shop=shop", "--auto-views", "off", "--http-listen", "127.0.0.1:0"]);
    server.view("dear", &format!("{BOOKS}[price > 10]"));
    let explained = post(&server, "/explain", json!({"query": BOOKS, "cache": "prefer"}));
    let answered = post(&server, "/query", json!({"query": BOOKS, "cache": "prefer", "with_plan": true}));
    assert_eq!(answered["summary"]["plan"], explained["plan"]);
    let plan = &explained["plan"];
    assert_eq!(with_role(plan, "read")[0]["mode"], "view_plus_source", "{plan}");
    assert_eq!([with_role(plan, "view"), with_role(plan, "source")].map(|nodes| &nodes[0]["name"]), ["dear", "shop"]);
    assert!(explained["text"].as_str().unwrap().contains(with_role(plan, "source")[0]["text"].as_str().unwrap()));
    assert_eq!(post(&server, "/query", json!({"query": BOOKS}))["summary"]["plan"], Value::Null);
}

#[test]
fn each_bound_value_gets_its_own_answer_and_its_own_views() {
    let home = Home::with_shop();
    let server = home.start(&["serve", "--source", "shop=shop", "--auto-views", "off", "--http-listen", "127.0.0.1:0"]);
    server.view("dear", &format!("{BOOKS}[price > 10]"));
    let query = format!("{BOOKS}[price > number($least)][starts-with(title, $start)]/@id/string()");
    for (least, start, mode, ids) in [
        ("20", "T", "view_only", json!(["2", "4"])),
        ("60", "T", "view_only", json!(["4"])),
        ("1", "S", "view_plus_source", json!(["1"])),
        ("11", "", "view_only", json!(["1", "2", "4"])),
    ] {
        let answer = post(
            &server,
            "/query",
            json!({"query": query, "cache": "prefer", "bindings": {"least": least, "start": start}}),
        );
        assert_eq!((&answer["items"], &answer["summary"]["mode"]), (&ids, &json!(mode)), "{answer}");
    }
}
