//! One catalog for all nodes.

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
fn a_member_or_a_catalog_of_another_version_is_named_at_the_start() {
    let home = Home::new();
    let etcd = Cluster::new(&home, 0, &[]).etcd;
    let start = || home.run(&["serve", "--listen", "127.0.0.1:0", "--etcd", &etcd.url]);
    etcd.control(&["put", "/xweir/catalog", r#"{"format": 99}"#]).unwrap();
    start().fails(1, &["/xweir/catalog", "format 99"]);
    etcd.control(&["put", "/xweir/members/later.example.com:1", r#"{"protocol": 99, "version": "9.0.0"}"#]).unwrap();
    start().fails(1, &["later.example.com:1", "9.0.0", "protocol 99"]);
}
