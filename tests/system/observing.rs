//! Metrics and logs.

use serde_json::Value;

use crate::cluster::Cluster;
use crate::harness::{BOOKS, Home, wait_until};

#[test]
fn metrics_count_queries_views_and_errors() {
    let home = Home::with_shop();
    let adapter = home.start(&["adapter", "shop"]);
    let source = format!("shop=grpc://{}", adapter.address);
    let server = home.start(&["serve", "--auto-views", "off", "--http-listen", "127.0.0.1:0", "--source", &source]);
    server.view("dear", &format!("{BOOKS}[price > 10]"));
    server.ask(&format!("{BOOKS}[price > 20]"));
    server.ask(BOOKS);
    server.call(&["query", "error(QName('urn:x', 'mine'))"]).fails(1, &["mine"]);
    server.call(&["query", "error(QName('urn:x', 'XW:a0001'))"]).fails(1, &["XW:a0001"]);
    drop(adapter);
    server.call(&["query", BOOKS]).fails(1, &["XWSO0001"]);
    for (mode, count) in [("view_only", 1.0), ("view_plus_source", 1.0), ("source_only", 2.0)] {
        let labels = format!("{{language=\"xquery\",mode=\"{mode}\"}}");
        for name in ["xweir_queries_total", "xweir_query_seconds_count"] {
            assert_eq!(server.metric(&format!("{name}{labels}")), Some(count), "{}", server.get("/metrics", None).1);
        }
    }
    assert_eq!(server.metric(r#"xweir_query_errors_total{code="query"}"#), Some(2.0));
    for name in [
        r#"xweir_query_errors_total{code="XWSO0001"}"#,
        r#"xweir_source_errors_total{source="shop"}"#,
        r#"xweir_view_hits_total{view="dear"}"#,
        r#"xweir_view_saved_bytes_total{view="dear"}"#,
        r#"xweir_view_bytes{view="dear"}"#,
        r#"xweir_view_age_seconds{view="dear"}"#,
        "xweir_source_bytes_total",
        "xweir_connections",
    ] {
        assert!(server.metric(name) > Some(0.0), "{name}: {}", server.get("/metrics", None).1);
    }
    assert_eq!(
        [server.get("/livez", None).0, server.get("/readyz", None).0, server.get("/other", None).0],
        [200, 200, 404]
    );
}

#[test]
fn a_querys_id_follows_it_to_another_node_and_its_adapter() {
    let home = Home::with_shop().with_variable("XWEIR_LOG", "xweir=debug");
    let cluster = Cluster::new(
        &home,
        2,
        &["--source", "shop=shop", "--replicas", "1", "--log-format", "json", "--slow-query", "0s"],
    );
    cluster[0].view("dear", &format!("{BOOKS}[price > 10]"));
    let holder = cluster.number_of(cluster.settled()["dear"].first().unwrap());
    let query = format!("{BOOKS} (: \"a\"\n{{\"level\": \"forged\"}} :)");
    assert_eq!(cluster[1 - holder].ask_with("prefer", &query).mode, "view_plus_source");
    let lines = |node: usize| -> Vec<Value> {
        cluster[node].log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    };
    let slow =
        wait_until("it is logged", || lines(1 - holder).into_iter().find(|line| line["message"] == "a slow query"));
    assert!(slow["text"] == query && slow["outcome"] == "view_plus_source" && slow["id"].is_string(), "{slow}");
    let in_adapter =
        lines(holder).into_iter().any(|line| line["message"] == "a session begins" && line["span"]["id"] == slow["id"]);
    assert!(in_adapter && lines(holder).len() == cluster[holder].log().lines().count(), "{}", cluster[holder].log());
}
