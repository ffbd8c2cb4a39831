//! The parser: the shape of its trees, their spans, its errors and its depth limit.

use xweir_query::xquery::ast::*;
use xweir_query::xquery::{parse, parse_sequence_type};
use xweir_query::{Error, Span};
use xweir_xml::Axis;

use crate::host::on_query_stack;

fn body(query: &str) -> Expr {
    match parse(query).unwrap_or_else(|error| panic!("{}", error.render(query))).kind {
        ModuleKind::Main(body) => body,
        ModuleKind::Library { .. } => panic!("{query} is a library"),
    }
}

fn source(query: &str, span: Span) -> &str {
    &query[span.start as usize..span.end as usize]
}

/// The source of `expr`, with each operation in angle quotes.
fn grouped(query: &str, expr: &Expr) -> String {
    use ExprKind::*;
    let operands: Vec<&Expr> = match &expr.kind {
        Sequence(operands) | Or(operands) | And(operands) | Concat(operands) => operands.iter().collect(),
        Binary(_, left, right) => vec![left, right],
        Unary(_, operand) | InstanceOf(operand, _) | Treat(operand, _) | Cast(operand, _) => vec![operand],
        Arrow { input: base, .. } | Filter { base, .. } | Lookup { base: Some(base), .. } => vec![base],
        Path { steps, .. } => steps.iter().map(|step| &step.expr).collect(),
        _ => return source(query, expr.span).to_owned(),
    };
    let mut text = std::string::String::from("«");
    let mut at = expr.span.start;
    for operand in operands {
        text += source(query, Span { start: at, end: operand.span.start, ..Span::default() });
        text += &grouped(query, operand);
        at = operand.span.end;
    }
    text + source(query, Span { start: at, end: expr.span.end, ..Span::default() }) + "»"
}

#[test]
fn operators_group_by_precedence() {
    for expected in [
        "«1, «a or «b and c and d» or e», 2»",
        "««1 - 2» - «3 * 4»»",
        "««a || «1 to «2 + 3»» || b» = c»",
        "«a * «b | «c except d»»»",
        "«««-1» => f()» cast as t?»",
        "«-««a ! «b/c//d»» ! e»»",
        "««$m?a»[1]»",
        "««4 treat as item() +» - 5»",
        "««div div div» * *»",
        "«a-b - c»",
        "««/» << «/*»»",
        "«1 (: a (: nested :) comment :) + 2»",
    ] {
        let query = expected.replace(['«', '»'], "");
        assert_eq!(grouped(&query, &body(&query)), expected);
    }
}

#[test]
fn spans_count_original_bytes_and_leave_out_comments() {
    let query = "(: é :)\r\nfor $a in 'x\r\ny' (: b :), $b at $i in 2\r\nreturn $a (: c :)";
    let expr = body(query);
    assert!(source(query, expr.span).starts_with("for") && source(query, expr.span).ends_with("$a"));
    let ExprKind::Flwor { clauses, .. } = expr.kind else { panic!("{expr:?}") };
    let sources: Vec<_> = clauses.iter().map(|clause| source(query, clause.span)).collect();
    assert_eq!(sources, ["for $a in 'x\r\ny'", "$b at $i in 2"]);
}

#[test]
fn literals_are_unescaped_and_numbers_keep_their_text() {
    assert!(matches!(body("'it''s\r\n&lt;&#x41;&#13;\r'").kind, ExprKind::String(text) if text == "it's\n<A\r\n"));
    for (text, kind) in [("007", NumberKind::Integer), (".50", NumberKind::Decimal), ("1.E-3", NumberKind::Double)] {
        assert!(matches!(body(text).kind, ExprKind::Number(found, digits) if found == kind && digits == text));
    }
}

#[test]
fn abbreviated_axes_are_resolved() {
    let ExprKind::Path { rooted: true, steps } = body("//a/../@b//attribute()/self::p:*").kind else { panic!() };
    let axis = |step: &PathStep| match &step.expr.kind {
        ExprKind::AxisStep(axis_step) => (step.after_double_slash, axis_step.axis),
        other => panic!("{other:?}"),
    };
    assert_eq!(
        steps.iter().map(axis).collect::<Vec<_>>(),
        [
            (true, Axis::Child),
            (false, Axis::Parent),
            (false, Axis::Attribute),
            (true, Axis::Attribute),
            (false, Axis::Itself)
        ]
    );
}

#[test]
fn constructors_mark_boundary_space_and_normalize_attributes() {
    let query = "<a b='x\r\n\t&#9;''{{{1}'>\r\n{1}&#32;<c/> <![CDATA[]]><c/>(: :)</a>";
    let ExprKind::DirectElement(element) = body(query).kind else { panic!() };
    let value = &element.attributes[0].value[..];
    assert!(matches!(value, [TemplatePart::Text(text), TemplatePart::Enclosed(_)] if text == "x  \t'{"), "{value:?}");
    let texts = element.content.iter().filter_map(|content| match content {
        Content::Text { text, is_boundary_space } => Some((text.as_str(), *is_boundary_space)),
        _ => None,
    });
    assert_eq!(texts.collect::<Vec<_>>(), [("\n", true), (" ", false), (" ", false), ("(: :)", false)]);
}

#[test]
fn keywords_are_also_names() {
    for name in ["for", "if", "element", "declare", "xquery", "module", "validate", "map", "function", "insert"] {
        assert!(matches!(body(name).kind, ExprKind::AxisStep(_)), "{name}");
    }
    assert!(matches!(body("element element {}").kind, ExprKind::ComputedElement { .. }));
    assert!(matches!(body("element div 2").kind, ExprKind::Binary(BinaryOperator::Divide, ..)));
}

#[test]
fn a_library_has_a_prolog_and_no_body() {
    let query = "xquery version '3.1'; module namespace m = 'urn:m'; import module 'urn:n' at 'a', 'b';
        declare %private variable $m:v external := 1; declare function m:f($a as item()*) external;";
    let module = parse(query).unwrap();
    assert!(matches!(module.kind, ModuleKind::Library { uri, .. } if uri.value == "urn:m"));
    let [import, variable, function] = &module.prolog[..] else { panic!() };
    assert!(matches!(&import.kind, DeclarationKind::ModuleImport { locations, .. } if locations.len() == 2));
    assert!(matches!(variable.kind, DeclarationKind::Variable { external: true, value: Some(_), .. }));
    assert!(matches!(function.kind, DeclarationKind::Function { body: None, .. }));
    assert_eq!(parse(&format!("{query} 1")).unwrap_err().code(), "XPST0003");
}

#[test]
fn an_occurrence_indicator_binds_to_the_nearest_type() {
    let occurrence = |text| parse_sequence_type(text).unwrap().items.map(|(_, occurrence)| occurrence);
    assert_eq!(occurrence("function() as item()+"), Some(Occurrence::One));
    assert_eq!(occurrence("(function() as item())+"), Some(Occurrence::OneOrMore));
    assert_eq!(occurrence("empty-sequence()"), None);
    assert!(parse_sequence_type("item() item()").is_err());
}

/// The angle quotes mark where each error must point.
#[test]
fn errors_point_at_the_offending_token() {
    for (marked, code, message) in [
        ("for $a in 1 «retrun» $a", "XPST0003", "expected `return`, found `retrun`"),
        ("1 + «»", "XPST0003", "expected an expression, found the end of the query"),
        ("f(1 «23»)", "XPST0003", "expected `,` or `)`, found `23`"),
        ("1 = 2 «=» 3", "XPST0003", "parentheses"),
        ("1 + «if» (a) then b else c", "XPST0003", "parentheses"),
        ("/ * «5»", "XPST0003", "found `5`"),
        ("10«div» 3", "XPST0003", "space"),
        ("«item»(1)", "XPST0003", "reserved"),
        ("1 «(:» (: :)", "XPST0003", "never closed"),
        ("«'»text", "XPST0003", "never closed"),
        ("<«a»>text", "XPST0003", "`</a>`"),
        ("<a b='1'«c»='2'/>", "XPST0003", "a space"),
        ("<a>«}»</a>", "XPST0003", "`}}`"),
        ("<!-- a «--»->", "XPST0003", "`--`"),
        ("'«\u{1}»'", "XPST0003", "U+0001"),
        ("declare option o 'v'; «declare base-uri 'u'»; 1", "XPST0003", "move this above"),
        ("'«&#0;»'", "XQST0090", "character"),
        ("<a></«b»>", "XQST0118", "expected `</a>`"),
        ("a/«namespace»::b", "XQST0134", "namespace axis"),
        ("«delete» node $a", Error::UNSUPPORTED, "XQuery Update"),
    ] {
        let query = marked.replace(['«', '»'], "");
        let error = parse(&query).expect_err(marked);
        let place = Span::new(marked.find('«').unwrap(), marked.find('»').unwrap() - '«'.len_utf8());
        assert_eq!((error.code(), error.span()), (code, Some(place)), "{marked}: {error}");
        assert!(error.message().contains(message), "{marked}: {error}");
    }
}

#[test]
fn errors_in_a_truncated_query_stay_inside_it() {
    let query = "declare function Q{é}f($é as map(k, array(*))?) { (# p é #) { ``[é`{ 1.5e3 }`]`` } };
        for sliding window $w in <é a='é{1}&#xE9;'><!--é--><?é é?><![CDATA[é]]></é> start when 1 end when f#1(?)?é
        return try { element é { *:é } } catch é:* { 'é' (: é :) }";
    body(query);
    for (end, _) in query.char_indices() {
        if let Err(error) = parse(&query[..end]) {
            assert_eq!(error.code(), "XPST0003");
            assert!(error.span().is_some_and(|span| span.start <= span.end && span.end as usize <= end), "{error}");
        }
    }
}

fn assert_too_deep(query: &str) {
    let error = parse(query).map(drop).unwrap_err();
    assert_eq!(error.code(), Error::LIMIT, "{error}");
    assert!(error.message().contains("deep") && error.message().contains("1000"), "{error}");
}

#[test]
fn trees_are_at_most_a_thousand_levels_deep() {
    on_query_stack(|| {
        for (before, leaf, after) in [
            ("(", "1", ")"),
            ("f(", "1", ")"),
            ("a[", "1", "]"),
            ("-", "1", ""),
            ("if (1) then 1 else ", "1", ""),
            ("let $a := 1 return ", "1", ""),
            ("element a {", "1", "}"),
            ("<a>", "<a/>", "</a>"),
            ("<a b='{", "1", "}'/>"),
            ("", "1", "+1"),
            ("", "1", "!1"),
            ("", "1", "[1]"),
            ("", "1", "=>f()"),
        ] {
            let query = |levels: usize| format!("{}{leaf}{}", before.repeat(levels - 1), after.repeat(levels - 1));
            body(&query(1000));
            assert_too_deep(&query(1001));
        }
        assert_too_deep(&format!("1 instance of {}", "array(".repeat(2000)));
    });
}

#[test]
fn chains_add_up_but_siblings_do_not() {
    on_query_stack(|| {
        let chain = "+1".repeat(600);
        assert_too_deep(&format!("(1{chain}){chain}"));
        body(&format!("1{chain}, 1{chain}"));
        for separator in [",", " or ", " and ", "||", "/"] {
            body(&["a"; 5000].join(separator));
        }
    });
}
