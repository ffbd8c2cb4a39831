//! Files as programs write them, links between files, and messages that name a cause.

use xweir_test_databases::{Container, Shelf};

use super::{VALUES, refused, serve_view, xml};
use crate::harness::Home;

#[test]
fn what_has_one_meaning_is_read_whole_and_in_runs() {
    let records = |text: &[u8]| [&b"<r>"[..], &[b"<v>", text, b"</v>"].concat().repeat(30), b"</r>"].concat();
    let files: [(&[u8], &[u8], &str); 4] = [
        (b"\r\n <?xml version='1.0' encoding='windows-1251'?>", b"\xE4", "д"),
        (b"\xEF\xBB\xBF\n<?xml version='1.1'?>", b"&#x1b;", "\u{1B}"),
        (b"<?xml version='1.0' encoding='Cp850'?>", b"\x94", "ö"),
        (b"<!DOCTYPE r PUBLIC 'x' 'http://localhost/r.dtd'>", b"&ndash;", "–"),
    ];
    for home in [Home::new(), Home::new().with_runs_of("60")] {
        for (number, (prolog, text, _)) in files.iter().enumerate() {
            home.write(&format!("in/{number}.xml"), [*prolog, &records(text)].concat());
        }
        let server = home.serve(&["in=in"]);
        serve_view(&server);
        assert_eq!(server.ask(VALUES).items, files.map(|(.., text)| [text; 30]).concat());
        // A control character is written as XML 1.1 would, also where the name is worked out.
        let elements = r#"(doc("in/1.xml")//v)[1], (doc(uri-collection("in")[2])//v)[1] ! <a b="{.}"/>"#;
        assert_eq!(server.ask(elements).items, ["<v>&#x1B;</v>", r#"<a b="&#x1B;"/>"#]);
        refused(&server, r#"parse-xml(" <?xml version='1.0'?><r/>")"#, &["FODC0006"]);
    }
}

#[test]
fn links_lead_to_other_files_of_the_source_and_no_further() {
    let follow = |href: &str| format!(r#"doc("in/50% #1/map.xml")/r/doc(resolve-uri("{href}", base-uri(.)))"#);
    for container in Container::ALL {
        let home = Home::new();
        home.write("other/x.xml", xml("of another source"));
        let files = Shelf::new(home.path("in"), container);
        for name in ["50% #1/map.xml", "50% #1/b.xml", "my file.xml", "a%20b.xml", "a b.xml"] {
            files.put(name, xml(name).as_bytes());
        }
        let server = home.serve(&[&format!("in={}", files.url("")), "other=other"]);
        for _with_a_view in 0..2 {
            for (href, name) in [
                ("b.xml", "50% #1/b.xml"),
                ("../my file.xml", "my file.xml"),
                ("./../my%20file.xml", "my file.xml"),
                ("../a%20b.xml", "a%20b.xml"),
            ] {
                let query = format!("{} ! (string(), base-uri())", follow(href));
                assert_eq!(server.ask(&query).items, [name, &format!("in/{name}")], "{container:?}");
            }
            let same = r#"doc("in/x/../my%20file.xml#part")//v is doc("in/my file.xml")//v"#;
            assert_eq!(server.ask(same).items, ["true"]);
            server.call(&["view", "create", "all", r#"collection("in")"#]);
        }
        refused(&server, &follow("../../other/x.xml"), &["lies outside the source"]);
        refused(&server, r#"doc("in/%2E%2E/other/x.xml")"#, &["lies outside the source"]);
    }
}

#[test]
fn a_bad_value_is_traced_to_its_file() {
    let home = Home::new();
    home.write("in/a.xml", "<r n='1'><v>1</v></r>");
    home.write("in/b.xml", "<r n='x'><v>n/a</v></r>");
    let server = home.serve(&["in=in"]);
    for _with_a_view in 0..2 {
        for (query, place) in [
            ("sum($all//v)", "<v> in in/b.xml"),
            ("avg($all/r/@n)", "@n in in/b.xml"),
            ("max($all//v/text())", "<v> in in/b.xml"),
            ("sum($all//v ! xs:integer(.))", "<v> in in/b.xml"),
            ("$all//v ! (2 * .)", "<v> in in/b.xml"),
            ("$all//v ! round(.)", "<v> in in/b.xml"),
            ("for $r in $all/r group by $k := name($r) return min($r/v)", "<v> in in/b.xml"),
            ("$all//v[. > 0]", "b.xml"),
        ] {
            refused(&server, &query.replace("$all", r#"collection("in")"#), &["FORG0001", place]);
        }
        server.call(&["view", "create", "all", r#"collection("in")"#]);
    }
}

#[test]
fn a_space_that_is_none_is_named() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    for query in ["1\u{A0}+ 1", "for\u{A0}$a in 1 return $a", "(1,\u{200B}2)", "\u{3000}1"] {
        refused(&server, query, &["XPST0003", "(U+"]);
    }
    server.call(&["query", "--lang", "xql", "--context", "shop", "//book[price\u{A0}= 1]"]).fails(1, &["U+00A0"]);
    for line in ["memory\u{A0}= \"1GiB\"", "memory =\u{A0}\"1GiB\"", "\u{A0}\u{A0}memory = \"1GiB\""] {
        home.write("x.toml", format!("# first\n{line}\n"));
        home.run(&["config", "check", "x.toml"]).fails(1, &["line 2", "no-break space"]);
    }
}

#[test]
fn a_description_keeps_to_two_screens_unless_all_is_asked_for() {
    let home = Home::new();
    let fields: String =
        (0..500).map(|number| format!("<f{number}><v>{}</v></f{number}>", "long ".repeat(20))).collect();
    home.write("in/a.xml", format!("<r>{fields}</r>"));
    let server = home.serve(&["in=in"]);
    let brief = server.call(&["source", "describe", "in"]).ok();
    assert!(brief.lines().count() < 100 && brief.contains("and 961 more, which --all lists"), "{brief}");
    assert!(server.call(&["source", "describe", "in", "--all"]).ok().contains("/r/f499/v"));
}
