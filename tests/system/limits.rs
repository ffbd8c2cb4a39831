//! The limits on queries and connections.

use tonic::{Code, Status};
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::v1::{self, Cache};
use xweir_query::Query;

use crate::cluster::Cluster;
use crate::grpc::channel;
use crate::harness::{BOOKS, Home, PG_LISTEN, Server, wait_until, words};
use crate::property::{ask, request};

const ENDLESS: &str = "count((1 to 100000000000)[. mod 7 = 9])";
const LARGE: &str = "let $t := string-join((1 to 1000) ! 'text') return (1 to 100000000) ! ($t || .)";

fn serve<'a>(home: &'a Home, flags: &str) -> Server<'a> {
    home.start(&words(&format!("serve --http-listen 127.0.0.1:0 {PG_LISTEN} {flags}")))
}

async fn begin(server: &Server<'_>, query: &str) -> tonic::Streaming<v1::QueryResponse> {
    MediatorClient::new(channel(server).await)
        .query(request(&Query::new(query), Cache::Auto))
        .await
        .unwrap()
        .into_inner()
}

async fn failure(server: &Server<'_>, query: &str) -> Status {
    ask(&mut MediatorClient::new(channel(server).await), &Query::new(query), Cache::Auto).await.unwrap_err()
}

#[track_caller]
fn is(status: Status, code: Code, says: &str) {
    assert!(status.code() == code && status.message().contains(says), "{status}");
}

fn reaches(server: &Server, metric: &str, value: f64) {
    wait_until(&format!("{metric} is {value}"), || (server.metric(metric) == Some(value)).then_some(()));
}

#[tokio::test(flavor = "multi_thread")]
async fn past_the_queue_a_query_is_refused_and_the_server_recovers() {
    let home = Home::new();
    let server = serve(&home, "--max-queries 1 --max-queue 1");
    let stalled = begin(&server, LARGE).await;
    reaches(&server, "xweir_queries_running", 1.0);
    let mut waiting = begin(&server, "7").await;
    reaches(&server, "xweir_queries_waiting", 1.0);
    is(failure(&server, "1").await, Code::ResourceExhausted, "--max-queries");
    #[cfg(feature = "sql")]
    {
        let client = server.log_in("ann", "x").await.unwrap();
        // Had they been planned, the last two would have missed their table.
        for refused in [
            client.simple_query("SELECT 1").await.unwrap_err(),
            client.simple_query("SELECT * FROM absent").await.unwrap_err(),
            client.prepare("SELECT * FROM absent").await.unwrap_err(),
        ] {
            assert_eq!(refused.code().unwrap().code(), "53400");
        }
        client.simple_query("BEGIN; ROLLBACK").await.unwrap();
    }
    server.call(&["status"]).ok();
    drop(stalled);
    assert_eq!(waiting.message().await.unwrap().unwrap().items, ["7"]);
    server.ask("1").is("source_only", &["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn size_time_and_memory_have_their_statuses() {
    let home = Home::new();
    let server = serve(&home, "--max-query-size 1KB --max-query-time 1s --query-memory 200KB");
    let long = format!("'{}'", "x".repeat(2000));
    is(failure(&server, &long).await, Code::ResourceExhausted, "--max-query-size");
    is(failure(&server, ENDLESS).await, Code::DeadlineExceeded, "1.0s");
    is(failure(&server, "reverse((1 to 100000000) ! string())").await, Code::ResourceExhausted, "--query-memory");
    #[cfg(feature = "sql")]
    for (statement, state) in [
        (format!("SELECT {long}"), "53400"),
        (
            "SET statement_timeout = 0; SELECT count(*) FROM generate_series(1, 1000000000000) WHERE value % 7 = 9"
                .into(),
            "57014",
        ),
    ] {
        let failed = server.log_in("ann", "x").await.unwrap().simple_query(&statement).await.unwrap_err();
        assert_eq!(failed.code().unwrap().code(), state);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_that_stalls_loses_its_turn() {
    let home = Home::new();
    let server = serve(&home, "--max-queries 1 --max-query-time 2s");
    let mut stalled = begin(&server, LARGE).await;
    stalled.message().await.unwrap();
    reaches(&server, "xweir_queries_running", 0.0);
    let mut bytes = 0;
    let status = loop {
        match stalled.message().await {
            Ok(response) => bytes += response.unwrap().items.concat().len(),
            Err(status) => break status,
        }
    };
    assert!(status.code() == Code::DeadlineExceeded && bytes < 8 << 20, "{status} after {bytes} bytes");
    #[cfg(feature = "sql")]
    {
        let mut client = server.log_in("ann", "x").await.unwrap();
        let transaction = client.transaction().await.unwrap();
        let portal = transaction.bind("SELECT * FROM generate_series(1, 1000000)", &[]).await.unwrap();
        assert_eq!(transaction.query_portal(&portal, 1).await.unwrap().len(), 1);
        reaches(&server, "xweir_queries_running", 0.0);
        assert!(transaction.query_portal(&portal, 1).await.is_err());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_past_the_limit_is_told_so() {
    let home = Home::new();
    let server = serve(&home, "--max-connections 2");
    let held = [begin(&server, LARGE).await, begin(&server, LARGE).await];
    is(failure(&server, "1").await, Code::ResourceExhausted, "--max-connections");
    server.call(&["status"]).fails(1, &["--max-connections"]);
    assert_eq!(["/metrics", "/livez", "/readyz"].map(|path| server.get(path, None).0), [429, 200, 200]);
    #[cfg(feature = "sql")]
    assert_eq!(server.log_in("ann", "x").await.err().unwrap().code().unwrap().code(), "53300");
    drop(held);
    wait_until("there is room again", || (server.call(&["query", "1"]).code == 0).then_some(()));
}

#[cfg(feature = "sql")]
#[tokio::test(flavor = "multi_thread")]
async fn a_connection_keeps_few_statements_and_portals_and_its_mistakes_are_counted() {
    let home = Home::new();
    let server = serve(&home, "");
    let mut client = server.log_in("ann", "x").await.unwrap();
    client.simple_query("SELECT * FROM absent").await.unwrap_err();
    client.prepare("SELECT absent").await.unwrap_err();
    client.simple_query("SELECT 'open").await.unwrap_err();
    assert_eq!(server.metric(r#"xweir_query_errors_total{code="query"}"#), Some(3.0));

    let (mut statements, mut portals) = (Vec::new(), Vec::new());
    for _ in 0..1024 {
        statements.push(client.prepare("SHOW search_path").await.unwrap());
    }
    assert_eq!(client.prepare("SELECT 1").await.unwrap_err().code().unwrap().code(), "53400");
    statements.pop();
    let statement = client.prepare("SELECT 1").await.unwrap();
    let transaction = client.transaction().await.unwrap();
    for _ in 0..64 {
        portals.push(transaction.bind(&statement, &[]).await.unwrap());
    }
    assert_eq!(transaction.bind(&statement, &[]).await.err().unwrap().code().unwrap().code(), "53400");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_full_fails_no_query_on_another() {
    let home = Home::with_shop();
    let flags = ["--source", "shop=shop", "--replicas", "1", "--max-queries", "2", "--max-queue", "0"];
    let cluster = Cluster::new(&home, 2, &flags);
    cluster[0].view("all", BOOKS);
    let holder = cluster.number_of(cluster.settled()["all"].first().unwrap());
    let _stalled = [begin(&cluster[holder], LARGE).await, begin(&cluster[holder], LARGE).await];
    is(failure(&cluster[holder], "1").await, Code::ResourceExhausted, "--max-queries");
    assert_eq!(cluster[1 - holder].ask(&format!("count({BOOKS})")).items, ["4"]);
}
