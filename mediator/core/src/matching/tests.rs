use xweir_query::Query;
use xweir_query::plan::Op;

use super::*;

/// `B` stands for the books.
fn scan(text: &str) -> Scan {
    let plan = Query::new(&text.replace('B', "collection('shop')/store/book")).compile(None).unwrap();
    let Op::Scan(scan) = plan.body.op else { panic!("{text} is no scan") };
    scan
}

fn answer_of(view: &str, query: &str) -> Result<Answer, Miss> {
    answer(&scan(query), &scan(view).pattern)
}

#[test]
fn a_view_with_a_wider_condition_or_path_answers_alone() {
    for (view, query) in [
        ("B[price > 10]", "B[price >= 20]/title"),
        ("B[price > 10]", "B[price = (12, 55)]"),
        ("B[price > 10]", "B[price > 20][author = 'Jane']"),
        ("B[starts-with(title, 'T')]", "B[starts-with(title, 'Ti')]"),
        ("collection('shop')//title", "B/title"),
    ] {
        assert!(answer_of(view, query).unwrap().is_enough(), "{view} for {query}");
    }
}

#[test]
fn the_remainder_allows_for_elements_that_repeat_or_are_missing() {
    for (query, expected) in [
        ("B", "/store/book[not(price > 10)]"),
        ("B[price < 6]", "/store/book[price < 6][not(price > 10)]"),
        ("B[price > '10']", "/store/book[price > \"10\"][not(price > 10)]"),
    ] {
        let found = answer_of("B[price > 10]", query).unwrap();
        assert!(!found.is_enough());
        assert_eq!(remainder(&scan(query).pattern, &[&found]).to_string(), expected);
    }
}

#[test]
fn views_cover_a_scan_together_only_if_no_node_falls_between_them() {
    let is_covered = |query: &str| {
        let [dear, cheap] = ["B[price > 20]", "B[price <= 20]"].map(|view| answer_of(view, query).unwrap());
        covers(&scan(query).pattern, &[&dear, &cheap], &mut Prover::default())
    };
    assert!(is_covered("B[price > 4]") && !is_covered("B"));
}

#[test]
fn a_miss_has_its_reason() {
    assert_eq!(answer_of("B", "collection('shop')/store/magazine").unwrap_err(), Miss::OtherPath);
    assert_eq!(answer_of("B[@id = '1']", "B[@id = '2']").unwrap_err(), Miss::Disjoint);
    assert!(matches!(answer_of("B/author", "B[title = 'T']/author"), Err(Miss::AncestorTested(_))));
    assert_eq!(answer(&Scan { rise: 1, ..scan("B") }, &scan("B").pattern).unwrap_err(), Miss::LooksAbove);
}

#[test]
fn a_view_fills_holes_only_below_the_selected_nodes() {
    assert!(fills(&scan("B"), &scan("B/author").pattern));
    assert!(!fills(&scan("B/title"), &scan("B/author").pattern));
}
