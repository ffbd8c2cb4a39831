use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::{Home, gzip};

const VALUES: &str = r#"collection("d")/r/text()"#;

#[test]
fn a_collection_is_its_xml_files_in_code_point_order() {
    let home = Home::new();
    for name in ["b.xml", "a/z.xml", "a.xml", "B.XML", "é.xml", "notes.txt"] {
        home.write(&format!("d/{name}"), format!("<r>{name}</r>"));
    }
    home.write("d/c.xml.gz", gzip(b"<r>zipped</r>"));
    let server = home.serve(&["d=d"]);
    server.ask(VALUES).is("source_only", &["B.XML", "a.xml", "a/z.xml", "b.xml", "zipped", "é.xml"]);
    server.ask(r#"collection("d/a/")/r/text()"#).is("source_only", &["a/z.xml"]);
}

#[test]
fn every_kind_of_change_shows_in_the_next_answer() {
    let home = Home::new();
    home.write("top/d/1.xml", "<r>a</r>");
    home.write("top/d/2.xml", "<r>b</r>");
    let server = home.serve(&["d=top/d"]);
    server.view("v", r#"collection("d")/r"#);
    let after = |change: &dyn Fn() -> std::io::Result<()>, expected: &[&str]| {
        change().unwrap();
        assert_eq!(server.ask(VALUES).items, expected);
        server.ask(VALUES).is("view_only", expected);
    };
    let (first, outside) = (home.path("top/d/1.xml"), home.path("outside"));
    let modified = fs::metadata(&first).unwrap().modified().unwrap();
    after(&|| fs::write(&first, "<r>c</r>").and_then(|()| fs::File::open(&first)?.set_modified(modified)), &["c", "b"]);
    after(&|| fs::hard_link(&first, &outside), &["c", "b"]);
    after(&|| fs::write(&outside, "<r>d</r>"), &["d", "b"]);
    after(&|| fs::create_dir(home.path("top/d/sub")), &["d", "b"]);
    after(&|| fs::rename(&first, home.path("top/d/sub/1.xml")), &["b", "d"]);
    after(&|| fs::remove_file(home.path("top/d/2.xml")), &["d"]);
    home.write("new/d/9.xml", "<r>e</r>");
    after(
        &|| {
            fs::rename(home.path("top"), home.path("old")).and_then(|()| fs::rename(home.path("new"), home.path("top")))
        },
        &["e"],
    );
    after(&|| symlink("9.xml", home.path("top/d/link.xml")), &["e", "e"]);
    after(&|| fs::write(home.path("top/d/9.xml"), "<r>f</r>"), &["f", "f"]);
}

#[test]
fn only_a_changed_document_is_read_again() {
    let home = Home::new();
    (0..20).for_each(|number| home.write(&format!("d/{number:02}.xml"), "<r>1</r>"));
    let server = home.serve(&["d=d"]);
    server.view("v", r#"collection("d")/r"#);
    home.write("d/07.xml", "<r>2</r>");
    home.write("d/08.xml", "<r>1</r>");
    server.call(&["explain", "--cache", "only", VALUES]).fails(1, &["`v` is out of date"]);
    assert_eq!(server.ask(&format!("sum({VALUES})")).is("view_plus_source", &["21"]).summary["source_items"], 1);
}

#[test]
fn nothing_outside_the_source_is_read() {
    let home = Home::new();
    home.write("d/in.xml", "<r>in</r>");
    home.write("private/key.xml", "<r>secret</r>");
    symlink(home.path("private/key.xml"), home.path("d/link.xml")).unwrap();
    symlink(home.path("private"), home.path("d/folder")).unwrap();
    let server = home.serve(&["d=d"]);
    server.ask(VALUES).is("source_only", &["in"]);
    for uri in ["d/../private/key.xml", "d/link.xml", "d/folder/key.xml"] {
        server.call(&["query", &format!("doc('{uri}')")]).fails(1, &["outside the source"]);
    }
    server
        .call(&["query", &format!("doc('{}')", home.path("private/key.xml").display())])
        .fails(1, &["no source or view"]);
}

#[test]
fn a_query_sees_a_file_at_one_version_while_it_is_rewritten() {
    let home = Home::new();
    let write = |moved: u32| {
        home.write("draft", format!("<r><n>{moved}</n><n>{}</n></r>", 100 - moved));
        fs::rename(home.path("draft"), home.path("d/sum.xml")).unwrap();
    };
    home.write("d/other.xml", "<r/>");
    write(0);
    let server = home.serve(&["d=d"]);
    server.view("large", r#"collection("d")/r/n[. >= 50]"#);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let queries = [
                r#"sum(collection("d")/r/n)"#,
                r#"sum(collection("d")/r/n[. >= 50]) + sum(collection("d")/r/n[. < 50])"#,
            ];
            queries.iter().cycle().take(40).for_each(|query| assert_eq!(server.ask(query).items, ["100"]));
        });
        for moved in (0..=100).step_by(7).cycle().take_while(|_| !reader.is_finished()) {
            write(moved);
            std::thread::sleep(std::time::Duration::from_millis(15));
        }
    });
}

#[test]
fn text_is_kept_as_written_but_for_line_ends() {
    let home = Home::new();
    home.write("d/a.xml", "<r a='1\n2'> <p>a <b/> b\r\nc <![CDATA[<&>]]></p><!--d--></r>");
    let (server, parts) = (home.serve(&["d=d"]), "(@a, p/text(), count(node()))");
    server.ask(&format!("doc('d/a.xml')/r ! {parts}")).is("source_only", &["1 2", "a ", " b\nc <&>", "3"]);
    server.call(&["query", &format!("doc('d/a.xml')/r/{parts}")]).fails(1, &["XPTY0018", "`!`"]);
}

#[test]
fn utf8_that_is_declared_as_us_ascii_is_read_as_utf8() {
    let declaration = "<?xml version='1.0' encoding='US-ASCII'?>";
    for home in [Home::new(), Home::new().with_runs_of("16")] {
        let document = format!("{declaration}<r>café</r>");
        home.write("d/a.xml", &document);
        home.write("d/b.xml.gz", gzip(document.as_bytes()));
        home.write("d/c.xml", "<!DOCTYPE r SYSTEM 'r.dtd'><r>&e;</r>");
        home.write("d/r.dtd", format!("{declaration}<!ENTITY e 'thé'>"));
        let server = home.serve(&["d=d"]);
        server.ask(VALUES).is("source_only", &["café", "café", "thé"]);
        assert_eq!(server.ask("unparsed-text('d/a.xml'), unparsed-text('d/a.xml', 'ascii')").items, [&*document; 2]);
        home.write("d/a.xml", [declaration.as_bytes(), b"\n<r>caf\xE9</r>"].concat());
        server.call(&["query", VALUES]).fails(1, &["a.xml", "line 2", "0xE9", "name the file's encoding"]);
    }
}
