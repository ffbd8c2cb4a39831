//! One catalog for all nodes.

use std::net::TcpListener;

use xweir_test_databases::own_address;

use super::Cluster;
use crate::harness::{BOOKS, Home, wait_until};

#[test]
fn a_definition_holds_everywhere_once_its_command_returns() {
    let home = Home::with_shop();
    let cluster = Cluster::new(&home, 3, &["--source", "shop=shop"]);
    for round in 0..6 {
        cluster[round % 3].view("number", &format!("<n>{{count({BOOKS}) + {round}}}</n>"));
        cluster
            .running()
            .for_each(|node| assert_eq!(node.ask("doc('number')/n/text()").items, [(4 + round).to_string()]));
        cluster[(round + 1) % 3].call(&["view", "drop", "number"]).ok();
        cluster
            .running()
            .for_each(|node| drop(node.call(&["query", "doc('number')"]).fails(1, &["no source or view"])));
    }
    // Also on a node that slept through it.
    cluster.signal("STOP", 2);
    let root = cluster[0].call(&["user", "add", "root", "--admin"]).ok();
    cluster.signal("CONT", 2);
    cluster[2].call(&["query", "1"]).fails(1, &["XWAC0001"]);
    cluster[2].call_as(&root, &["query", "1"]).ok();
}

#[test]
fn of_changes_at_the_same_time_none_is_lost_and_one_gets_a_name() {
    let home = Home::with_shop();
    let cluster = Cluster::new(&home, 3, &["--source", "shop=shop"]);
    let create = |node: usize| {
        (0..5).for_each(|number| cluster[node].view(&format!("v{node}-{number}"), BOOKS));
        cluster[node].call(&["source", "add", "contested", "shop"]).code
    };
    let mut codes = std::thread::scope(|scope| {
        [0, 1, 2].map(|node| scope.spawn(move || create(node))).map(|it| it.join().unwrap())
    });
    codes.sort();
    assert_eq!((codes, cluster.settled().len()), ([0, 1, 1], 15));
}

#[test]
fn with_etcd_down_queries_go_on_and_changes_are_refused() {
    let home = Home::with_shop();
    let cluster = Cluster::new(&home, 2, &["--source", "shop=shop", "--lease", "3s"]);
    cluster[0].view("books", BOOKS);
    cluster.settled();
    for (round, is_killed) in [true, false].into_iter().enumerate() {
        if is_killed { cluster.etcd.kill() } else { cluster.etcd.signal("STOP") }.unwrap();
        home.write(&format!("shop/new{round}.xml"), "<store><book/></store>");
        cluster[1].call(&["view", "create", "refused", BOOKS]).fails(1, &["etcd", "cannot be reached"]);
        cluster
            .running()
            .for_each(|node| assert_eq!(node.ask(&format!("count({BOOKS})")).items, [(5 + round).to_string()]));
        assert_eq!((cluster[1].get("/readyz", None).0, cluster[1].metric("xweir_etcd_up")), (200, Some(0.0)));
        assert!(cluster[1].call(&["status"]).ok().contains("the catalog cannot change"));
        if is_killed {
            cluster[0].call(&["view", "drop", "books"]).fails(1, &["etcd"]);
            home.run(&["serve", "--listen", "127.0.0.1:0", "--etcd", &cluster.etcd.url]).fails(1, &[&cluster.etcd.url]);
        }
        if is_killed { cluster.etcd.start() } else { cluster.etcd.signal("CONT") }.unwrap();
        let name = format!("after{round}");
        wait_until("changes are taken again", || {
            (cluster[1].call(&["view", "create", &name, BOOKS]).code == 0).then_some(())
        });
        assert_eq!(cluster.settled().len(), 2 + round);
    }
}

#[test]
fn a_node_keeps_its_definitions_if_etcd_loses_them() {
    let home = Home::with_shop();
    let mut cluster = Cluster::new(&home, 1, &["--source", "shop=shop"]);
    cluster[0].view("books", BOOKS);
    cluster.etcd.control(&["del", "--prefix", "/xweir/"]).unwrap();
    cluster[0].call(&["view", "drop", "books"]).fails(1, &["etcd has lost"]);
    drop(cluster.take(0));
    home.run(&["serve", "--listen", "127.0.0.1:0", "--data", "node0", "--etcd", &cluster.etcd.url])
        .fails(1, &["export"]);
    assert!(home.start(&["serve", "--data", "node0"]).call(&["catalog", "export"]).ok().contains("books"));
}

#[test]
fn an_older_catalog_in_etcd_is_refused() {
    let home = Home::with_shop();
    let mut cluster = Cluster::new(&home, 2, &["--source", "shop=shop"]);
    let snapshot = home.path("etcd.snapshot").display().to_string();
    cluster.etcd.control(&["snapshot", "save", &snapshot]).unwrap();
    cluster[0].view("books", BOOKS);
    cluster.etcd.restore(&snapshot).unwrap();
    for node in cluster.running() {
        wait_until("the loss is noticed", || node.call(&["status"]).ok().contains("etcd has lost").then_some(()));
        node.call(&["user", "add", "root", "--admin"]).fails(1, &["etcd has lost", "export"]);
        assert_eq!(node.ask("count(doc('books')/book)").items, ["4"]);
    }
    drop(cluster.take(1));
    home.run(&["serve", "--listen", "127.0.0.1:0", "--data", "node1", "--etcd", &cluster.etcd.url])
        .fails(1, &["etcd has lost"]);

    home.write("export.json", cluster[0].call(&["catalog", "export"]).ok());
    drop(cluster.take(0));
    cluster.etcd.control(&["del", "--prefix", "/xweir/"]).unwrap();
    cluster.grow();
    cluster[2].call(&["catalog", "import", "export.json"]).ok();
    assert_eq!(cluster[2].ask("count(doc('books')/book)").items, ["4"]);
}

#[test]
fn a_folder_that_was_only_queried_alone_joins_again() {
    let home = Home::with_shop();
    let mut cluster = Cluster::new(&home, 1, &["--source", "shop=shop"]);
    cluster.take(0).stop();
    let alone = home.start(&["serve", "--data", "node0"]);
    wait_until("an automatic view is made", || (alone.ask_with("auto", BOOKS).mode == "view_only").then_some(()));
    alone.stop();
    cluster.start(0);
    cluster.take(0).stop();

    home.start(&["serve", "--data", "node0"]).view("own", "1");
    home.run(&["serve", "--listen", "127.0.0.1:0", "--data", "node0", "--etcd", &cluster.etcd.url])
        .fails(1, &["not from this cluster"]);
}

#[test]
fn a_node_puts_back_its_record_and_keeps_its_name() {
    let home = Home::new();
    let cluster = Cluster::new(&home, 1, &["--lease", "1h"]);
    let key = format!("/xweir/members/{}", cluster.addresses[0]);
    let record = || cluster.etcd.control(&["get", &key]).unwrap();
    let own = record();
    for change in [&["del", &key][..], &["put", &key, r#"{"protocol": 1, "token_hash": "another"}"#]] {
        cluster.etcd.control(change).unwrap();
        wait_until("the record is back", || (record() == own).then_some(()));
    }
    for (name, says) in
        [(&cluster.addresses[0], "another server answers"), (&own_address().unwrap(), "nothing listens")]
    {
        home.run(&["serve", "--listen", "127.0.0.1:0", "--etcd", &cluster.etcd.url, "--advertise", name])
            .fails(1, &[says, name, "--advertise"]);
    }
    assert_eq!(record(), own);
}

#[test]
fn a_change_holds_on_a_node_whose_address_refuses_connections() {
    let home = Home::new();
    let (cluster, name) = (Cluster::new(&home, 1, &[]), own_address().unwrap());
    let proxy = TcpListener::bind(&name).unwrap();
    let hidden = home.start(&["serve", "--etcd", &cluster.etcd.url, "--advertise", &name]);
    drop(proxy);
    let mut token = cluster[0].call(&["user", "add", "root", "--admin"]).ok();
    hidden.call(&["query", "1"]).fails(1, &["XWAC0001"]);
    for _ in 0..2 {
        let renewed = cluster[0].call_as(&token, &["user", "renew", "root"]).ok();
        hidden.call_as(&token, &["query", "1"]).fails(1, &["XWAC0001"]);
        token = renewed;
    }
}

#[test]
fn a_member_or_a_catalog_of_another_version_is_named_at_the_start() {
    let home = Home::new();
    let etcd = Cluster::new(&home, 0, &[]).etcd;
    let start = || home.run(&["serve", "--listen", "127.0.0.1:0", "--etcd", &etcd.url]);
    etcd.control(&["put", "/xweir/catalog", r#"{"format": 99}"#]).unwrap();
    start().fails(1, &["/xweir/catalog", "format 99"]);
    etcd.control(&["put", "/xweir/members/later.example.com:1", r#"{"protocol": 99, "version": "9.0.0"}"#]).unwrap();
    start().fails(1, &["later.example.com:1", "9.0.0", "protocol 99"]);
}
