//! Nodes and adapters that die, hang and drain. Their leases are an hour long, so nothing here can wait for one to end.

use tonic::Code;
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::v1::{self, Cache};
use xweir_query::Query;
use xweir_test_databases::own_address;

use super::Cluster;
use crate::grpc::channel;
use crate::harness::{Answer, BOOKS, Home, Server, signal, wait_until};
use crate::property::request;

fn shop(home: &Home) -> (Cluster<'_>, [usize; 2], usize) {
    let cluster = Cluster::new(home, 3, &["--source", "shop=shop", "--lease", "1h", "--drain", "1h"]);
    cluster[0].view("books", BOOKS);
    let holders: Vec<_> = cluster.settled()["books"].iter().map(|holder| cluster.number_of(holder)).collect();
    (cluster, [holders[0], holders[1]], 3 - holders[0] - holders[1])
}

/// An answer far larger than all buffers on its way, of which the first response has come.
async fn long_answer(server: &Server<'_>) -> (usize, tonic::Streaming<v1::QueryResponse>) {
    let query =
        format!("let $t := string-join((1 to 1000) ! string(({BOOKS})[1]/title)) return (1 to 20000) ! ($t || .)");
    let mut client = MediatorClient::new(channel(server).await);
    let mut responses = client.query(request(&Query::new(&query), Cache::Prefer)).await.unwrap().into_inner();
    (responses.message().await.unwrap().unwrap().items.len(), responses)
}

#[test]
fn queries_pass_over_a_node_that_hangs_or_is_dead() {
    let home = Home::with_shop();
    let (mut cluster, [first, second], other) = shop(&home);
    let count = format!("count({BOOKS})");
    cluster.signal("STOP", first);
    for _ in 0..8 {
        assert_ne!(cluster[other].ask(&count).is("view_only", &["4"]).summary["node"], cluster.addresses[first]);
    }
    assert!(cluster[other].call(&["status"]).ok().contains("does not answer"));
    drop(cluster.take(second));
    home.write("shop/new.xml", "<store><book/></store>");
    assert_eq!(cluster[other].ask(&count).items, ["5"]);

    let all = [first, second, other].map(|node| &*cluster.addresses[node]).join(",");
    assert_eq!(home.run(&["query", "--server", &all, &count]).ok(), "5\n");
    cluster.signal("CONT", first);
    assert_eq!(cluster[first].ask(&count).items, ["5"]);
    wait_until("the node is used again", || {
        (cluster[other].ask(&count).summary["node"] == cluster.addresses[first]).then_some(())
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_is_cut_ends_in_an_error() {
    let home = Home::with_shop();
    let (mut cluster, holders, other) = shop(&home);
    let (_, mut responses) = long_answer(&cluster[other]).await;
    holders.into_iter().for_each(|holder| drop(cluster.take(holder)));
    let status = loop {
        match responses.message().await {
            Ok(response) => assert!(response.unwrap().summary.is_none()),
            Err(status) => break status,
        }
    };
    assert!(status.code() == Code::Unavailable && status.message().contains("another node"), "{status}");
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_finishes_what_is_under_way_and_leaves_the_cluster() {
    let home = Home::with_shop();
    let (mut cluster, [leaver, _], other) = shop(&home);
    let (mut items, mut responses) = long_answer(&cluster[leaver]).await;
    let mut leaver = cluster.take(leaver);
    signal("TERM", leaver.process.id());
    assert!(cluster.settled()["books"].contains(&cluster.addresses[other]));
    assert_eq!((leaver.get("/readyz", None).0, leaver.get("/livez", None).0), (503, 200));
    let both = format!("{},{}", leaver.address, cluster.addresses[other]);
    home.run(&["query", "--server", &both, BOOKS]).ok();
    while let Some(response) = responses.message().await.unwrap() {
        items += response.items.len();
    }
    assert!(items == 20_000 && leaver.process.wait().unwrap().success());
}

#[test]
fn a_source_fails_over_between_its_adapters() {
    let home = Home::with_shop();
    let addresses = [(); 2].map(|()| own_address().unwrap());
    let start = |at: usize| home.start(&["adapter", "shop", "--listen", &addresses[at]]);
    let (first, second) = (start(0), start(1));
    let server = home.serve(&[&format!("shop=grpc://{}", addresses.join(","))]);
    server.view("books", BOOKS);
    let mut added = 0;
    let mut sees_a_change = || {
        added += 1;
        home.write(&format!("shop/new{added}.xml"), "<store><book/></store>");
        // More than once, so that checks go the fast way too.
        let answers: [Answer; 3] = [(); 3].map(|()| server.ask(&format!("count({BOOKS})")));
        assert!(answers.iter().all(|answer| answer.items == [(4 + added).to_string()]));
    };
    sees_a_change();
    signal("STOP", first.process.id());
    sees_a_change();
    signal("CONT", first.process.id());
    drop(second);
    sees_a_change();
    drop(first);
    server.call(&["query", BOOKS]).fails(1, &["cannot reach", &addresses[1]]);
    let _second = start(1);
    sees_a_change();
}
