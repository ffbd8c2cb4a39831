//! Library modules from `--module-path`.

use std::os::unix::fs::symlink;

use crate::harness::{BOOKS, Home};

fn prices(limit: u32) -> String {
    format!(
        "module namespace p = 'urn:prices';\r\nimport module namespace t = 'urn:text' at '../text.xq';\r\n\
         declare %private variable $p:limit := {limit};\r\n\
         declare function p:dear() {{ {BOOKS}[price > $p:limit] ! t:tag(title) }};"
    )
}

const TEXT: &str = "module namespace t = 'urn:text'; declare function t:tag($text) { <t>{ 'é' || $text }</t> };";
const DEAR: &str = "import module namespace p = 'urn:prices' at 'shop/prices.xqm'; p:dear()";

fn with_modules() -> Home {
    let home = Home::with_shop();
    home.write("lib/shop/prices.xqm", format!("\u{FEFF}{}", prices(60)));
    home.write("lib/text.xq", Vec::from_iter(format!("\u{FEFF}{TEXT}").encode_utf16().flat_map(u16::to_le_bytes)));
    home
}

const SERVE: [&str; 7] = ["serve", "--auto-views", "off", "--source", "shop=shop", "--module-path", "lib"];

#[test]
fn a_module_is_found_by_its_place_or_its_namespace_in_any_encoding() {
    let home = with_modules();
    let server = home.start(&SERVE);
    server.ask(DEAR).is("source_only", &["<t>éTwice</t>"]);
    server.ask("import module namespace p = 'urn:prices'; p:dear()").is("source_only", &["<t>éTwice</t>"]);
    server.view("books", BOOKS);
    server.ask(DEAR).is("view_only", &["<t>éTwice</t>"]);
    let alone = home.run(&["query", "--source", "shop=shop", "--module-path", "lib", DEAR]);
    assert_eq!(alone.ok(), "<t>éTwice</t>\n");
}

#[test]
fn a_query_follows_a_module_and_a_view_keeps_the_one_that_it_was_made_with() {
    let home = with_modules();
    let server = home.start(&SERVE);
    server.view("dear", DEAR);
    home.write("lib/shop/prices.xqm", prices(50));
    assert_eq!(server.ask(DEAR).items, ["<t>éTides</t>", "<t>éTwice</t>"]);
    server.stop();
    let server = home.serve(&[]);
    home.write("shop/north.xml", "<store><book><title>New</title><price>61</price></book></store>");
    assert_eq!(server.ask("doc('dear')/t").items, ["<t>éNew</t>", "<t>éTwice</t>"]);
    server.call(&["query", DEAR]).fails(1, &["XQST0059", "--module-path"]);
}

#[test]
fn an_error_in_a_module_names_its_file_and_line() {
    let home = with_modules();
    let server = home.start(&SERVE);
    let private = "import module namespace p = 'urn:prices'; $p:limit";
    server.call(&["query", private]).fails(1, &["XPST0008", "limit"]);
    home.write("lib/shop/prices.xqm", prices(1).replace("t:tag(title)", "(@id idiv 0)"));
    server.call(&["query", DEAR]).fails(1, &["FOAR0001", "shop/prices.xqm, line 4"]);
    home.write("lib/shop/prices.xqm", prices(1).replace("t:tag", "t:tog"));
    server.call(&["query", DEAR]).fails(1, &["XPST0017", "shop/prices.xqm, line 4", "tog"]);
    home.write("lib/shop/prices.xqm", b"module namespace p = 'urn:prices';\n(: \xFF :)");
    server.call(&["query", DEAR]).fails(1, &["XQST0059", "shop/prices.xqm", "line 2", "UTF-8"]);
    home.run(&["serve", "--module-path", "nowhere"]).fails(1, &["nowhere", "--module-path"]);
}

#[test]
fn nothing_outside_the_module_path_is_read() {
    let home = with_modules();
    let secret = "module namespace s = 'urn:secret'; declare variable $s:it := 'hidden';";
    home.write("out/secret.xq", secret);
    home.write("lib/secret.txt", secret);
    symlink("../out/secret.xq", home.path("lib/link.xq")).unwrap();
    symlink("../out", home.path("lib/folder")).unwrap();
    let (server, absolute) = (home.start(&SERVE), home.path("out/secret.xq").display().to_string());
    let import = |at: &str| format!("import module namespace s = 'urn:secret' at '{at}'; $s:it");
    for at in
        ["../out/secret.xq", "link.xq", "folder/secret.xq", "secret.txt", &absolute, &format!("file://{absolute}")]
    {
        server.call(&["query", &import(at)]).fails(1, &["XQST0059"]);
    }
    home.write("lib/secret.xq", secret);
    assert_eq!(server.ask(&import("secret.xq")).items, ["hidden"]);
}

#[test]
fn a_file_brings_the_modules_beside_it() {
    let home = with_modules();
    home.write("lib/shop/report.xq", "import module namespace p = 'urn:prices' at 'prices.xqm'; p:dear()");
    let server = home.serve(&["shop=shop"]);
    assert_eq!(server.call(&["query", "--file", "lib/shop/report.xq"]).ok(), "<t>éTwice</t>\n");
    server.call(&["view", "create", "dear", "--file", "lib/shop/report.xq"]).ok();
    home.write("lib/shop/prices.xqm", prices(50));
    server.call(&["view", "refresh", "dear", "--modules-from", "lib/shop"]).ok();
    assert_eq!(server.ask("doc('dear')/t").items, ["<t>éTides</t>", "<t>éTwice</t>"]);
}

#[test]
fn a_broken_file_harms_only_the_imports_of_its_own_namespace() {
    let home = with_modules();
    home.write("lib/draft.xq", "import module namespace t = 'urn:text'; t:tag(");
    home.write("lib/other.xqm", "module namespace o = 'urn:other'; import module namespace t = 'urn:text'; declare");
    let server = home.start(&SERVE);
    assert_eq!(server.ask("import module namespace t = 'urn:text'; t:tag(1)").items, ["<t>é1</t>"]);
    server.call(&["query", "import module namespace o = 'urn:other'; 1"]).fails(1, &["XPST0003", "other.xqm"]);
}

#[test]
fn a_view_tells_of_a_changed_module_and_takes_it_on_request() {
    let home = with_modules();
    let server = home.start(&SERVE);
    server.view("dear", DEAR);
    home.write("lib/shop/prices.xqm", prices(50));
    server.call(&["view", "refresh", "dear"]).ok_saying(&["shop/prices.xqm has changed", "--reload-modules"]);
    home.write("lib/text.xq", "module namespace t = 'urn:text'; broken");
    server.call(&["view", "refresh", "dear", "--reload-modules"]).fails(1, &["text.xq"]);
    assert_eq!(server.ask("count(doc('dear')/t)").items, ["1"]);
    home.write("lib/text.xq", TEXT);
    server.call(&["view", "refresh", "dear", "--reload-modules"]).ok();
    assert_eq!(server.ask("count(doc('dear')/t)").items, ["2"]);
    assert_eq!(server.json(&["view", "show", "dear"])["changed_modules"], serde_json::json!([]));
}

#[test]
fn traces_and_the_calls_that_led_to_an_error_reach_the_caller() {
    let home = with_modules();
    let server = home.start(&SERVE);
    let traced = server.ask("for $i in 1 to 2 let $_ := trace(($i, <a/>), 'at') return $i");
    assert_eq!(traced.summary["traces"], serde_json::json!(["at: 1, <a/>", "at: 2, <a/>"]));
    let failing = "declare function local:inner($n) { 1 idiv trace($n, 'n') };
declare function local:walk($n) { if ($n = 0) then local:inner($n) else 1 + local:walk($n - 1) };
local:walk(2)";
    let calls = "in local:inner, called at line 2, column 52\n  in local:walk, called at line 2, column 77\n  in local:walk, called at line 3, column 1";
    server.call(&["query", failing]).fails(1, &["FOAR0001", calls, "trace: n: 0"]);
    home.write("lib/text.xq", TEXT.replace("'é' || $text", "$text idiv 0"));
    server
        .call(&["query", DEAR])
        .fails(1, &["in t:tag, called in the module shop/prices.xqm, line 4", "in p:dear, called at line 1"]);
}

#[test]
fn explain_writes_the_prefixes_of_the_query_and_not_the_insides_of_a_library() {
    let home = with_modules();
    let server = home.start(&SERVE);
    let query =
        "import module namespace t = 'urn:text'; declare namespace x = 'urn:x'; collection('shop')//x:a ! t:tag(@x:b)";
    let plan = server.call(&["explain", query]).ok();
    assert!(
        plan.contains("//x:a") && plan.contains("t:tag($") && !plan.contains("Q{") && !plan.contains("concat"),
        "{plan}"
    );
}

#[test]
fn later_queries_of_a_library_find_all_that_they_need_of_it() {
    let home = with_modules();
    let functions = "declare function a($n) { $n -b() + $a:v }; declare function b() { 1 }; declare function c() { 7 }; declare function spare() { 9 };";
    let prolog =
        "module namespace a = 'urn:a'; declare default function namespace 'urn:a'; declare variable $a:v := c();";
    home.write("lib/a.xqm", format!("{prolog} {functions}"));
    let server = home.start(&SERVE);
    let importing = |body| format!("import module namespace a = 'urn:a'; {body}");
    let looked_up = "function-lookup(QName('urn:a', 'sp' || 'are'), 0)()";
    for (body, expected) in [("a:b()", "1"), ("a:a(3)", "9"), ("a:c#0()", "7"), (looked_up, "9")] {
        assert_eq!(server.ask(&importing(body)).items, [expected]);
    }
    server.call(&["query", &importing("a:spar()")]).fails(1, &["XPST0017", "spare"]);
    home.write("lib/a.xqm", format!("{prolog} {functions} declare function bad() {{ $missing }};"));
    for body in ["a:b()", "a:c()"] {
        server.call(&["query", &importing(body)]).fails(1, &["XPST0008", "a.xqm"]);
    }
}
