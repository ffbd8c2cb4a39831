//! Where views lie, where queries run, and what moves.

use super::Cluster;
use crate::harness::{Answer, BOOKS, Home, wait_until};

fn authored(name: &str) -> String {
    format!("{BOOKS}[author = '{name}']")
}

#[test]
fn a_query_runs_where_its_view_lies_in_every_language() {
    let home = Home::with_shop();
    let cluster = Cluster::new(&home, 3, &["--source", "shop=shop", "--replicas", "1"]);
    cluster[0].view("books", BOOKS);
    let holder = cluster.settled()["books"].first().unwrap().clone();
    let other = &cluster[(cluster.number_of(&holder) + 1) % 3];
    other.call(&["index", "create", "books", "//price"]).ok();
    #[cfg(feature = "sql")]
    other.call(&["query", "--lang", "sql", crate::sql::BOOKS.replace("VIEW books", "VIEW listed").as_str()]).ok();
    for node in cluster.running() {
        let sql = ["--lang", "sql", "--bind", "1=50", "SELECT title FROM listed WHERE price > $1"];
        let xql = ["--lang", "xql", "--context", "shop", "store/book[@id = '2']/title"];
        for query in
            [&[&*format!("{BOOKS}[@id = 2]/title")][..], &xql, &sql].iter().take(2 + usize::from(cfg!(feature = "sql")))
        {
            for command in ["query", "explain"] {
                let answer = node.json(&[&[command, "--cache", "only"], *query].concat());
                assert!(
                    answer["summary"]["node"] == holder
                        && (command == "explain" || answer.to_string().contains("Tides")),
                    "{answer}"
                );
            }
        }
        let indexed = node.ask(&format!("count({BOOKS}[price = 55])"));
        assert_eq!(indexed.summary["indexes"], serde_json::json!(["books://price"]));
        assert_eq!(node.json(&["view", "show", "books"])["items"], 4);
        node.call(&["query", &format!("{BOOKS}/(1 idiv count(price))")]).fails(1, &["FOAR0001", "^"]);
        assert_eq!(node.metric("xweir_view_bytes{view=\"books\"}").is_some(), node.address == holder);
    }
}

#[cfg(feature = "sql")]
#[tokio::test(flavor = "multi_thread")]
async fn a_readers_prepared_statement_runs_on_the_holder_with_the_readers_rights() {
    let home = Home::with_shop();
    home.write("admin.token", crate::harness::ADMIN_TOKEN);
    let cluster =
        Cluster::new(&home, 2, &["--source", "shop=shop", "--replicas", "1", "--admin-token-file", "admin.token"]);
    cluster[0].as_admin(&["view", "create", "all", BOOKS]);
    cluster[0].as_admin(&["query", "--lang", "sql", crate::sql::BOOKS]);
    let ann = cluster[1].add_reader("ann", &["books"]);
    for node in cluster.running() {
        let client = node.log_in("ann", &ann).await.unwrap();
        client.batch_execute("SET xweir.cache = only").await.unwrap();
        let query =
            "SELECT id, current_user::text, price::float8 FROM books WHERE id = ANY($1) AND title <> $2 ORDER BY id";
        let rows = client.query(query, &[&vec![2, 3, 4], &"Twice"]).await.unwrap();
        let rows: Vec<(i32, String, Option<f64>)> =
            rows.iter().map(|row| (row.get(0), row.get(1), row.get(2))).collect();
        assert_eq!(rows, [(2, "ann".into(), Some(55.0)), (3, "ann".into(), None)]);
        let both = client.simple_query("TABLE books; SELECT 1 / (id - 2) FROM books").await.unwrap_err();
        assert_eq!(both.code().unwrap().code(), "22012");
        node.call_as(&ann, &["query", BOOKS]).fails(1, &["XWAC0002"]);
        let direct = "SELECT * FROM XMLTABLE('collection(\"shop\")/store/book' COLUMNS title TEXT)";
        assert_eq!(client.simple_query(direct).await.unwrap_err().code().unwrap().code(), "42501");
    }
}

#[test]
fn a_join_of_views_on_different_nodes_needs_no_source() {
    let home = Home::with_shop();
    let cluster = Cluster::new(&home, 2, &["--source", "shop=shop", "--replicas", "1"]);
    cluster[0].view("joe", &authored("Joe"));
    let holder = cluster.settled()["joe"].clone();
    let apart = |definition: &str, stem: &str| {
        let lies_apart = |name: &String| {
            cluster[0].view(name, definition);
            let is_apart = cluster.settled()[name] != holder;
            if !is_apart {
                cluster[0].call(&["view", "drop", name]).ok();
            }
            is_apart
        };
        (0..).map(|number| format!("{stem}{number}")).find(lies_apart).unwrap()
    };
    apart(&authored("Jane"), "jane");
    let computed = apart("for $t in collection('shop')//magazine/title return <m>{string($t)}</m>", "magazines");
    let join = format!(
        "for $a in {}, $b in {} where $a/price < number($b/price) return string-join(($a/title, $b/title, doc('{computed}')), ' ')",
        authored("Joe"),
        authored("Jane")
    );
    let before = cluster.settled();
    cluster.running().for_each(|node| drop(node.ask_with("only", &join).is("view_only", &["Seven Tides Orbit"])));
    home.write(
        "shop/east.xml",
        crate::harness::EAST.replace("Tides", "Waves").replace("Seven", "Eight").replace("Orbit", "Moon"),
    );
    cluster.running().for_each(|node| assert_eq!(node.ask(&join).items, ["Eight Waves Moon"]));
    assert_eq!(cluster.settled(), before);
}

#[test]
fn a_new_owner_copies_from_a_peer_and_nothing_else_moves() {
    let home = Home::with_shop();
    let adapter = home.start(&["adapter", "shop"]);
    let mut cluster = Cluster::new(&home, 3, &["--lease", "3s"]);
    cluster[0].call(&["source", "add", "shop", &format!("grpc://{}", adapter.address)]).ok();
    (0..24).for_each(|number| cluster[0].view(&format!("v{number}"), &format!("{BOOKS}[@id = {number}]")));
    let before = cluster.settled();
    assert!(before.values().all(|holders| holders.len() == 2));
    let copies =
        |cluster: &Cluster| (0..3).map(|node| cluster[node].log().matches("copied the view").count()).sum::<usize>();
    let copied = copies(&cluster);

    // With the source gone, only a peer has the views.
    drop(adapter);
    cluster.grow();
    let (after, newcomer) = (cluster.settled(), cluster.addresses[3].clone());
    let moved: Vec<_> = after.iter().filter(|(view, holders)| before[*view] != **holders).collect();
    assert!(!moved.is_empty() && moved.iter().all(|(_, holders)| holders.contains(&newcomer)), "{moved:?}");
    assert_eq!(cluster[3].log().matches("copied the view").count(), moved.len());
    // A node that is starved for longer than its lease is rightly taken for dead.
    assert!(copies(&cluster) == copied || cluster.running().any(|node| node.log().contains("has left")));

    drop(cluster.take(0));
    assert!(cluster.settled().values().all(|holders| holders.len() == 2 && !holders.contains(&cluster.addresses[0])));
    for node in cluster.running() {
        let asked = node.call(&[
            "query",
            "--max-staleness",
            "1h",
            "--format",
            "json",
            &format!("{BOOKS}[@id = 2]/title/text()"),
        ]);
        Answer::parse(&asked.ok()).is("view_only", &["Tides"]);
    }
    wait_until("the others have let go", || {
        let stored = |node: &crate::harness::Server| node.get("/metrics", None).1.matches("xweir_view_bytes{").count();
        (cluster.running().map(stored).sum::<usize>() == 48).then_some(())
    });
}
