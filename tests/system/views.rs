//! When a view answers, and when it must not.

use crate::harness::{BOOKS, Home};

/// For each view and query, the mode of the answer. `B` stands for the books.
const CASES: &[(&str, &str, &str)] = &[
    ("B[price > 10]", "B[price >= 10.5]/title", "view_only"),
    ("B[price > 10]", "B[price = (12, 55) or price > 60]", "view_only"),
    ("B[price > 10]", "B[price = '55']", "view_only"),
    (
        "B[price > 10]",
        "for $b in B let $p := $b/price where $p > 20 order by $b/title return <t>{$b/title}</t>",
        "view_only",
    ),
    ("B[price > 10]", "declare function local:f($n) { B[price > $n] }; local:f(20)", "view_only"),
    ("B[price > 10]", "B[price > 20][1]/author/../title", "view_only"),
    ("B[price > 10]", "for $b in B, $p in $b/price where $p > 20 return ($b/title, $p)", "view_only"),
    ("B[price > 10]", "B[price >= 10]", "view_plus_source"),
    ("B[price > 10]", "B[not(price <= 10)]", "view_plus_source"),
    ("B[price > 10]", "B[price > '10']", "view_plus_source"),
    ("B[price > 10]", "B[price < 6]", "view_plus_source"),
    ("B[price > 10]", "collection('shop')//title", "view_plus_source"),
    ("B[price > 10]", "B[not(price)]", "source_only"),
    ("B[price > 10]", "B[price > 20]/following-sibling::*", "source_only"),
    ("B[@id > 2]", "B[@id and not(@id <= 3)][@id < 9]", "view_only"),
    ("B[@id = '1']", "B[@id = '2']", "source_only"),
    ("B[starts-with(title, 'T')]", "B[starts-with(title, 'Ti')]", "view_only"),
    ("B[title >= 'S' ]", "B[starts-with(title, 'T')]", "view_only"),
    ("B[contains(title, 'd')]", "B[contains(title, 'ide')]", "view_only"),
    ("B[not(author = 'Joe')]", "B[not(author)]", "view_only"),
    ("B[author]", "B/author[. = 'Tom']", "view_only"),
    ("B[.//price]", "B[price > 1]", "view_only"),
    ("B/author", "B[price > 20]", "view_plus_source"),
    ("B/author", "B[title = 'Seven']/author", "source_only"),
    ("B[price > 20]/author", "B[price > 10]/author", "view_plus_source"),
    ("B[price > 10]/author", "B[price > 20]/author", "source_only"),
    ("collection('shop')//title", "B/title/text()", "view_only"),
    ("collection('shop')/*/*", "B[price]/title", "view_only"),
    ("collection('shop')/store/*/title", "collection('shop')/store/book/title/..", "source_only"),
    ("doc('shop/east.xml')/store/book", "B", "view_plus_source"),
    ("collection('shop')//magazine", "B", "source_only"),
    ("B[price > 10]", "B[price = (11 to 13)]", "view_only"),
    ("B[price > 10]", "B[price[1] > 20][max(price) > 30]", "view_only"),
    ("B[price > 10]", "B[price/number() > 20]", "view_only"),
    ("B[price > 10]", "B/title[../price > 20]", "view_only"),
    ("B[price > 10]", "for $b as element(book) in B return $b[price > 20]/title", "view_only"),
    ("B[price > 10]", "for $b in B return if (not($b/price > 20)) then () else $b/title", "view_only"),
    ("B[price > 10]", "B[author] intersect B[price > 20]", "view_only"),
    ("for $b in B where $b/price > 10 order by $b/title return $b", "B[price > 20]/title", "view_only"),
    ("B[@id > 1]", "B[xs:integer(@id) > 1]", "view_only"),
    ("B", "doc('shop/west.xml')/store/book", "view_only"),
    ("collection('shop')", "B[price > 60]/root()//title", "view_only"),
];

#[test]
fn a_path_view_answers_what_it_holds() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    for (view, query, mode) in CASES {
        server.view("v", &view.replace('B', BOOKS));
        assert_eq!(server.ask(&query.replace('B', BOOKS)).mode, *mode, "{query} with the view {view}");
        server.call(&["view", "drop", "v"]).ok();
    }
}

#[test]
fn several_views_answer_together() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("dear", &format!("{BOOKS}[price > 20]"));
    server.view("cheap", &format!("{BOOKS}[price <= 20]"));
    server.ask(&format!("{BOOKS}[price > 1]/@id")).is("view_only", &["1", "2", "4"]);
    let all = server.ask(&format!("{BOOKS}/@id")).is("view_plus_source", &["1", "2", "3", "4"]);
    assert_eq!(all.summary["source_items"], 1);
    let missing = "book[not(price <= 20)][not(price > 20)]/@id";
    server.call(&["query", "--cache", "only", &format!("{BOOKS}/@id")]).fails(1, &[missing, "source `shop`"]);
}

#[test]
fn a_view_raises_the_errors_that_the_source_would() {
    let home = Home::with_shop();
    home.write("shop/odd.xml", "<store><book><price>ask</price></book></store>");
    let server = home.serve(&["shop=shop"]);
    server.call(&["view", "create", "strict", &format!("{BOOKS}[price > 10]")]).fails(1, &["FORG0001", "odd.xml"]);
    server
        .call(&["view", "create", "sorted", &format!("for $b in {BOOKS} order by $b/price return $b")])
        .fails(1, &["XPTY0004"]);
    server.view("lenient", &format!("{BOOKS}[price[number(.) > 10]]"));
    server.call(&["query", "--cache", "only", &format!("{BOOKS}[price > 20]")]).fails(1, &["FORG0001", "odd.xml"]);
    server.ask("doc('lenient')/book/@id").is("view_only", &["1", "2", "4"]);
}

#[test]
fn a_computed_view_answers_by_name_and_by_plan() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    let sorted = |variable: &str| {
        format!("for ${variable} in {BOOKS} order by ${variable}/title descending return ${variable}/title")
    };
    server.view("titles", &sorted("a"));
    server.ask(&format!("({})[2] is {BOOKS}[@id = 4]/title", sorted("b"))).is("view_plus_source", &["true"]);
    server
        .ask(&format!("string-join(({}) ! string(), ' ')", sorted("c")))
        .is("view_only", &["Unpriced Twice Tides Seven"]);
    server.ask(&format!("({})/../@id", sorted("d"))).is("source_only", &["1", "2", "3", "4"]);

    let made = format!("<n>{{count({BOOKS})}}</n>");
    server.view("made", &made);
    server
        .ask(&format!("{made} is {made}, count((for $i in 1 to 2 return {made})/.)"))
        .is("view_only", &["false", "2"]);
    server.view("twice", "(doc('made')/n * 2, xs:date('2020-01-02'))");
    server
        .ask("(doc('made')/n * 2, xs:date('2020-01-02'))[2] + xs:dayTimeDuration('P1D')")
        .is("view_only", &["2020-01-03"]);

    home.write("shop/west.xml", "<store/>");
    server.ask("string(doc('twice'))").is("view_plus_source", &["4 2020-01-02"]);
    server.ask("string(doc('twice'))").is("view_only", &["4 2020-01-02"]);
    server.call(&["view", "drop", "made"]).fails(1, &["needed by the view `twice`"]);
    server.call(&["view", "create", "loop", "doc('loop')/x"]).fails(1, &["cycle"]);
}

#[test]
fn what_depends_on_the_clock_is_not_served_from_a_view() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.view("now", "<now>{current-dateTime()}</now>");
    server.view("later", "doc('now')/now");
    assert_ne!(server.ask_with("prefer", "doc('later')").items, server.ask_with("prefer", "doc('later')").items);
}

#[test]
fn hundreds_of_alternatives_are_matched_or_declined() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    let terms = |term: &dyn Fn(u32) -> String, word: &str| {
        format!("{BOOKS}[{}]", (1..=300).map(term).collect::<Vec<_>>().join(word))
    };
    server.view("listed", &terms(&|n| format!("price = {n}"), " or "));
    server.ask(&(terms(&|n| format!("price = {}", n / 2 + 1), " or ") + "/@id")).is("view_only", &["1", "2", "4"]);
    server.view("tangled", &terms(&|n| format!("(a{n} and b{n})"), " or "));
    assert_eq!(
        server.ask(&(terms(&|n| format!("(not(a{n}) or b{n} or @id)"), " and ") + "/@id")).items,
        ["1", "2", "3", "4"]
    );
}

#[test]
fn a_view_is_not_failed_by_a_node_that_its_first_test_drops() {
    let home = Home::new();
    home.write("d/a.xml", "<r><e><b>x</b><c>x</c></e><e><b>1</b><c>2</c></e></r>");
    let server = home.serve(&["d=d"]);
    server.view("v", "collection('d')/r/e[number(b) <= 1][c >= 2]");
    server.ask("doc('v')/e/c").is("view_only", &["<c>2</c>"]);
}

#[test]
fn a_computed_view_that_fails_on_a_row_does_not_fail_a_query_that_skips_the_row() {
    let home = Home::new();
    home.sql("t.db", "create table t (id integer primary key, c text); insert into t values (1, '2')");
    let server = home.serve(&["db=sqlite:t.db"]);
    let rows = "doc('db/t')/t/row[max(c) != 10]";
    server.view("held", rows);
    home.sql("t.db", "insert into t values (2, 'X')");
    for cache in ["off", "prefer", "auto"] {
        assert_eq!(server.ask_with(cache, &format!("{rows}[id = 1]/c/text()")).items, ["2"], "{cache}");
        server.call(&["query", "--cache", cache, &format!("{rows}[id = 2]/c/text()")]).fails(1, &["FORG0001"]);
    }
}
