//! What golden scripts cannot show about XQL: carets, limits, and plans shared with XQuery.

use xweir_query::{Error, Language, Query};

use crate::host::on_query_stack;

pub fn query(text: &str) -> Query {
    Query { language: Language::Xql, context: Some("shop".into()), ..Query::new(text) }
}

fn plan(query: &Query) -> Result<String, Error> {
    on_query_stack(|| query.compile(None).map(|plan| plan.to_string()))
}

#[test]
fn the_caret_is_under_the_offending_token() {
    let text = "störe/cd[cost $gt$ $and$ by]";
    let expected = [
        "XPST0003 at line 1, column 20: expected a name, a path or a value, found `$and$`",
        "  störe/cd[cost $gt$ $and$ by]",
        "                     ^^^^^",
    ];
    assert_eq!(plan(&query(text)).unwrap_err().render(text), expected.join("\n"));
}

#[test]
fn a_query_with_no_context_asks_for_one() {
    let error = plan(&Query { context: None, ..query("store/cd") }).unwrap_err();
    assert!(error.message().contains("give a context"), "{error}");
}

#[test]
fn comparisons_have_the_plans_of_their_xquery_forms() {
    for (xql, xquery) in [
        ("a/b = ' x '", "a/b[normalize-space(.) = 'x']"),
        ("a/b $ieq$ 'X'", "a/b[lower-case(normalize-space(.)) = 'x']"),
        ("10 < a", "a[number(.) > 10]"),
        ("a != 10", "a[number(.) < 10 or number(.) > 10]"),
        ("$all$ a > 10", "not(a[not(number(.) > 10)])"),
        ("text() = 'x'", "normalize-space(.) = 'x'"),
    ] {
        let expected = plan(&Query::new(&format!("collection('shop')/r[{xquery}]"))).unwrap();
        assert!(expected.starts_with("scan ") && expected.lines().count() == 1, "{expected}");
        assert_eq!(plan(&query(&format!("r[{xql}]"))).unwrap(), expected);
    }
}

#[test]
fn long_lists_of_terms_are_not_deep() {
    let terms = |operator| (0..1200).map(|n| format!("a[b = {n}]")).collect::<Vec<_>>().join(operator);
    assert_eq!(plan(&query(&format!("r[{}]", terms(" $or$ ")))).unwrap().lines().count(), 1);
    assert!(on_query_stack(|| query(&terms(" | ")).plain_plan().is_ok()));
}

#[test]
fn deep_nesting_is_refused() {
    for (open, close) in [("(", ")"), ("a[", "]"), ("$not$ ", ""), ("", "[b]"), ("", "!count()"), ("a/", "")] {
        let error = plan(&query(&format!("{}a{}", open.repeat(20_000), close.repeat(20_000)))).unwrap_err();
        assert!(error.code() == Error::LIMIT && error.message().contains("deep"), "{error}");
    }
}

#[test]
fn a_query_cut_anywhere_does_not_panic() {
    let text = "//é:b[$all$ @c $ige$ 'ü' $or$ not (./d!count() != -1.5)][0, 1 $to$ -1]/ancestor(e//f) | pi('g')";
    for (cut, _) in text.char_indices() {
        drop((plan(&query(&text[..cut])), plan(&query(&text[cut..]))));
    }
}
