//! Views that answer more than their definitions contain, since they are known to hold all that a query reads.

use crate::harness::Home;

const TITLES: &str = "for $b in collection('lib')/book return <t>{$b/front/title/string()}</t>";

fn book(number: u32, body: &str) -> String {
    format!("<?style x?><book id='b{number}'><front><title>T{number}</title></front><body>{body}</body></book>")
}

fn library(home: Home) -> Home {
    (1..=2).for_each(|number| home.write(&format!("lib/{number}.xml"), book(number, "<p/>")));
    home
}

#[test]
fn a_view_answers_only_while_the_source_has_nothing_more_on_the_paths() {
    let home = library(Home::new());
    let server = home.serve(&["lib=lib"]);
    server.view("fronts", "collection('lib')/book/front");
    for _ in 0..3 {
        server.ask("count(collection('lib')//title)").is("view_only", &["2"]);
        server.ask(TITLES).is("view_only", &["<t>T1</t>", "<t>T2</t>"]);
    }
    server.ask("collection('lib')//title/base-uri()").is("view_only", &["lib/1.xml", "lib/2.xml"]);
    server.ask("collection('lib')//title/ancestor::book/@id").is("source_only", &["b1", "b2"]);

    home.write("lib/2.xml", book(2, "<title>Inner</title>"));
    home.write("lib/3.xml", "<book xml:base='other/'/>");
    for _ in 0..2 {
        assert_eq!(server.ask("count(collection('lib')//title)").items, ["3"]);
        assert_eq!(server.ask(TITLES).items, ["<t>T1</t>", "<t>T2</t>", "<t/>"]);
        server.call(&["view", "refresh", "fronts"]).ok();
    }
}

#[test]
fn what_a_view_is_known_to_hold_outlasts_a_restart() {
    let home = library(Home::new());
    let server = home.serve(&["lib=lib"]);
    server.view("books", "collection('lib')/book[@id = 'b2']");
    server.stop();
    let server = home.serve(&[]);
    server.ask("collection('lib')/book[@id = 'b2']//title/ancestor::book/@id").is("view_only", &["b2"]);
    assert_eq!(server.ask("collection('lib')/book[@id = 'b2']/count(../node())").items, ["2"]);
}

#[test]
fn the_parts_of_a_large_file_do_not_pass_for_their_parent() {
    let home = Home::new().with_runs_of("40");
    home.write("lib/all.xml", format!("<r>{}</r>", "<a><b>a long enough text</b></a>".repeat(20)));
    let server = home.serve(&["lib=lib"]);
    server.view("all", "collection('lib')/r/a");
    server.ask("count(collection('lib')//b)").is("view_only", &["20"]);
    assert_eq!(server.ask("collection('lib')/r ! count(a)").items, ["20"]);
    assert_eq!(server.ask("distinct-values(collection('lib')/r/a/count(../a))").items, ["20"]);
}

#[test]
fn a_join_of_a_few_keys_comes_to_use_an_index() {
    let home = Home::new();
    home.write(
        "lib/all.xml",
        format!("<r>{}</r>", String::from_iter((0..3000).map(|n| format!("<a k='{n}' to='{}'/>", n + 1)))),
    );
    let server = home.serve(&["lib=lib"]);
    server.view("all", "collection('lib')");
    server.call(&["index", "create", "all", "/r/a/@k"]).ok();
    let join =
        "for $a in collection('lib')/r/a[@to = ('7', '3')] return collection('lib')/r/a[@k = $a/@to]/@to/string()";
    let answer = server.ask(join).is("view_only", &["4", "8"]);
    assert_eq!(answer.summary["indexes"][0], "all:/r/a/@k");
}
