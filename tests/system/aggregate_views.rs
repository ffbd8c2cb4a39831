//! Views that group, and the other queries that their totals answer.

use crate::harness::{Home, Server, wait_until};

const BY_KIND_AND_YEAR: &str = "for $s in collection('d')/r/s group by $k := string($s/@kind), $y := $s/@year \
    return <g k='{$k}' y='{$y}' n='{count($s)}' sum='{sum($s/price)}' least='{min($s/price)}'/>";
const ON_TOP: [&str; 5] = [
    "for $s in collection('d')/r/s group by $k := string($s/@kind) order by $k descending return ($k, avg($s/price))",
    "for $x in collection('d')/r/s let $p := $x/price group by $y := $x/@year where sum($p) > 1 return ($y, min($p))",
    "count(collection('d')/r/s)",
    "sum(collection('d')/r/s/price)",
    "avg(collection('d')/r/s/price)",
];

fn sales(count: u32, price: impl Fn(u32) -> String) -> String {
    let sale = |n: u32| format!("<s kind='k{}' year='{}'><price>{}</price></s>", n % 3, 2000 + n % 2, price(n));
    format!("<r>{}</r>", String::from_iter((0..count).map(sale)))
}

fn assert_answers_alone(server: &Server) {
    for query in ON_TOP.into_iter().chain([BY_KIND_AND_YEAR]) {
        let answer = server.ask(query);
        assert_eq!((answer.mode.as_str(), answer.items), ("view_only", server.ask_with("off", query).items), "{query}");
    }
}

#[test]
fn totals_roll_up_and_follow_a_change_at_the_cost_of_its_file() {
    let home = Home::new();
    (0..3).for_each(|file| home.write(&format!("d/{file}.xml"), sales(3000, |n| (n + file).to_string())));
    let server = home.serve(&["d=d"]);
    server.view("totals", BY_KIND_AND_YEAR);
    assert_answers_alone(&server);
    assert_eq!(server.json(&["view", "show", "totals"])["items"], 6);
    server.stop();

    let server = home.serve(&[]);
    home.write("d/1.xml", sales(5, |_| "1".into()));
    let answer = server.ask_with("prefer", ON_TOP[2]);
    assert_eq!((&answer.items[0], &answer.summary["source_items"]), (&"6005".to_string(), &5.into()));
    assert_answers_alone(&server);
    server.ask("max(collection('d')/r/s/price)").is("source_only", &["3001"]);
}

#[test]
fn few_doubles_are_added_in_document_order_even_after_many_have_gone() {
    let home = Home::new();
    for (file, count) in [("a", 5000), ("b", 50), ("c", 70), ("d", 30)] {
        home.write(&format!("d/{file}.xml"), sales(count, |n| format!("{}.{}", n % 7, n * 37 % 100)));
    }
    let server = home.serve(&["d=d"]);
    server.view("totals", BY_KIND_AND_YEAR);
    std::fs::remove_file(home.path("d/a.xml")).unwrap();
    server.call(&["view", "refresh", "totals"]).ok();
    assert_answers_alone(&server);
}

#[test]
fn a_group_that_the_definition_leaves_out_may_have_values_that_do_not_add_up() {
    let home = Home::new();
    home.write("d/a.xml", sales(6, |n| if n % 3 == 0 { "unknown".into() } else { "2".into() }));
    let server = home.serve(&["d=d"]);
    let good = "for $s in collection('d')/r/s group by $k := string($s/@kind) where $k != 'k0' return max($s/price)";
    server.view("good", good);
    server.ask(good).is("view_only", &["2", "2"]);
    assert_eq!(server.ask("count(collection('d')/r/s)").items, ["6"]);
}

#[test]
fn a_change_in_a_large_file_costs_its_run() {
    let home = Home::new().with_runs_of("2000");
    home.write("d/all.xml", sales(5000, |n| n.to_string()));
    let server = home.serve(&["d=d"]);
    server.view("totals", BY_KIND_AND_YEAR);
    for changed in [2500, 10] {
        home.write("d/all.xml", sales(5000, |n| if n == changed { "-1".into() } else { n.to_string() }));
        let sent = server.ask_with("prefer", ON_TOP[3]).summary["source_items"].as_u64().unwrap();
        assert!((1..500).contains(&sent), "{sent} sales were sent");
        assert_answers_alone(&server);
    }
}

#[test]
fn a_node_that_reaches_over_many_runs_is_one_tuple() {
    let home = Home::new().with_runs_of("200");
    home.write("d/all.xml", sales(100, |n| n.to_string()));
    let server = home.serve(&["d=d"]);
    server.view("totals", "for $r in collection('d')/r group by $k := name($r) return ($k, count($r), count($r/s))");
    server.ask_with("only", "count(collection('d')/r)").is("view_only", &["1"]);
    server.ask_with("only", "count(collection('d')/r/s)").is("view_only", &["100"]);
}

#[test]
fn a_change_in_a_table_costs_its_key_range() {
    let home = Home::new();
    home.sql(
        "t.db",
        "create table t (id integer primary key, k text, n integer);
         with recursive s(i) as (select 1 union all select i + 1 from s where i < 20000) insert into t select i, i % 3, 1 from s",
    );
    let server = home.serve(&["db=sqlite:t.db"]);
    server.view("totals", "for $r in doc('db/t')/t/row group by $k := $r/k return <g k='{$k}'>{sum($r/n)}</g>");
    server.ask_with("only", "sum(doc('db/t')/t/row/n)").is("view_only", &["20000"]);
    home.sql("t.db", "update t set n = 2 where id = 3000");
    let answer = server.ask_with("prefer", "sum(doc('db/t')/t/row/n)");
    assert_eq!(answer.items, ["20001"]);
    assert!((1..5000).contains(&answer.summary["source_items"].as_u64().unwrap()), "{}", answer.summary);
    home.sql("t.db", "delete from t where id between 5000 and 12000");
    assert_eq!(server.ask_with("prefer", "count(doc('db/t')/t/row)").items, ["12999"]);
}

#[test]
fn a_recurring_grouping_becomes_an_automatic_view() {
    let home = Home::new();
    (0..4).for_each(|file| home.write(&format!("d/{file}.xml"), sales(10_000, |n| n.to_string())));
    let server = home.start(&["serve", "--source", "d=d"]);
    let expected = server.ask_with("off", ON_TOP[0]).items;
    wait_until("an automatic aggregate view", || {
        assert_eq!(server.ask(ON_TOP[0]).items, expected);
        server.call(&["explain", ON_TOP[0]]).ok().contains("and its totals").then_some(())
    });
}
