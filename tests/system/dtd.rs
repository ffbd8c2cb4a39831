//! Documents that take entities and defaults from other files.

use std::fs;
use std::os::unix::fs::symlink;
use std::time::Duration;

use crate::harness::{Home, gzip};

const KINDS: &str = r#"collection("d/docs")/r/string(@kind)"#;

fn kind(value: &str) -> String {
    format!("<!ATTLIST r kind CDATA '{value}'>")
}

#[test]
fn equal_documents_each_take_the_dtd_beside_them() {
    let home = Home::new();
    let document = "<!DOCTYPE r SYSTEM 'my%20r.dtd'><r/>";
    for (file, dtd) in [("a/x.xml", "a/my r.dtd"), ("b/x.XML", "b/my r.dtd"), ("c/x.xml", "my r.dtd")] {
        home.write(&format!("d/docs/{file}"), document);
        home.write(&format!("d/docs/{dtd}"), kind(&file[..1]));
    }
    home.write("d/docs/x.xml.GZ", gzip(document.as_bytes()));
    let absolute = home.path("d/docs/a/my r.dtd").canonicalize().unwrap();
    home.write("d/docs/y.xml", format!("<!DOCTYPE r SYSTEM 'file://{}'><r/>", absolute.display()));
    home.write("d/docs/z.xml", r"<!DOCTYPE r SYSTEM '..\docs\b\my r.dtd'><r/>");
    home.serve(&["d=d"]).ask(KINDS).is("source_only", &["a", "b", "", "c", "a", "b"]);
}

#[test]
fn a_change_to_a_dtd_or_an_entity_shows_in_the_next_answer() {
    let home = Home::new();
    home.write("d/docs/x.xml", "<!DOCTYPE r SYSTEM '../types/v1/r.dtd'><r/>");
    home.write("d/other/y.xml", "<!DOCTYPE r [<!ENTITY e SYSTEM 'e.txt'>]><r>&e;</r>");
    home.write("d/other/e.txt", "one");
    home.write("draft/v1/r.dtd", kind("a"));
    // Once files have settled, the adapter trusts their stamps.
    std::thread::sleep(Duration::from_millis(3100));
    let server = home.serve(&["d=d"]);
    server.view("v", r#"collection("d/docs")/r"#);
    server.view("w", r#"doc("d/other/y.xml")/r"#);
    let after = |change: &dyn Fn() -> std::io::Result<()>, expected: &str| {
        change().unwrap();
        assert_eq!(server.ask(KINDS).items, [expected]);
        server.ask(KINDS).is("view_only", &[expected]);
        assert_eq!(server.ask_with("off", r#"doc("d/docs/x.xml")/r/string(@kind)"#).items, [expected]);
    };
    let dtd = home.path("d/types/v1/r.dtd");
    after(&|| Ok(()), "");
    after(&|| fs::rename(home.path("draft"), home.path("d/types")), "a");
    after(&|| fs::write(&dtd, kind("b")), "b");
    after(&|| fs::hard_link(&dtd, home.path("outside")), "b");
    after(&|| fs::write(home.path("outside"), kind("c")), "c");
    after(&|| fs::write(&dtd, "<!ENTITY % more SYSTEM 'more.ent'> %more;"), "");
    after(&|| fs::write(home.path("d/types/v1/more.ent"), kind("d")), "d");
    after(&|| fs::remove_file(&dtd), "");
    home.write("d/far/real.dtd", kind("e"));
    after(&|| symlink("../../far/real.dtd", &dtd), "e");
    after(&|| fs::write(home.path("d/far/real.dtd"), kind("f")), "f");

    let text = r#"doc("d/other/y.xml")/r/string()"#;
    server.ask(text).is("view_only", &["one"]);
    home.write("d/other/e.txt", "two");
    assert_eq!(server.ask(text).items, ["two"]);
}

#[test]
fn no_dtd_or_entity_comes_from_outside_the_source() {
    let home = Home::new();
    home.write("private/key", "secret");
    home.write("private/r.dtd", kind("secret"));
    home.write("d/in.xml", "<r/>");
    symlink(home.path("private"), home.path("d/link")).unwrap();
    let private = home.path("private").display().to_string();
    let server = home.serve(&["d=d"]);
    for folder in ["../private", "%2E%2E/private", r"..\private", "link", &private, &format!("file://{private}")] {
        home.write("d/dtd.xml", format!("<!DOCTYPE r SYSTEM '{folder}/r.dtd'><r/>"));
        assert_eq!(server.ask(r#"doc("d/dtd.xml")"#).items, ["<r/>"], "{folder}");
        home.write("d/entity.xml", format!("<!DOCTYPE r [<!ENTITY k SYSTEM '{folder}/key'>]><r>&k;</r>"));
        let shown = server.call(&["query", r#"doc("d/entity.xml")"#]).fails(1, &["entity.xml", "outside the source"]);
        assert!(!shown.contains("secret"), "{shown}");
    }

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    home.write("d/web.xml", format!("<!DOCTYPE r SYSTEM 'http://{}/r.dtd'><r>&e;</r>", listener.local_addr().unwrap()));
    server.call(&["query", r#"doc("d/web.xml")"#]).fails(1, &["`&e;`", "r.dtd", "outside the source"]);
    assert_eq!(listener.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn a_source_that_is_one_file_has_no_other() {
    let home = Home::new();
    home.write("d/x.xml", "<!DOCTYPE r SYSTEM 'r.dtd'><r>&e;</r>");
    home.write("d/r.dtd", "<!ENTITY e 'text'>");
    let server = home.serve(&["x=d/x.xml"]);
    server.call(&["query", r#"doc("x")"#]).fails(1, &["r.dtd", "make its folder the source"]);
}

#[test]
fn a_file_past_a_limit_fails_alone() {
    let home = Home::new();
    home.write("d/bomb.xml.gz", [gzip(b"<r>text before the spaces"), gzip(&[b' '; 1 << 20]).repeat(100)].concat());
    home.write("d/huge.xml", "<!DOCTYPE r SYSTEM 'huge.dtd'><r/>");
    fs::File::create(home.path("d/huge.dtd")).unwrap().set_len(2 << 30).unwrap();
    home.write("d/fine.xml", "<r>fine</r>");
    let server = home.serve(&["d=d"]);
    server.call(&["query", r#"doc("d/bomb.xml.gz")"#]).fails(1, &["bomb.xml.gz", "200 times"]);
    server.call(&["query", r#"doc("d/huge.xml")"#]).fails(1, &["huge.xml", "1 GiB"]);
    server.ask(r#"doc("d/fine.xml")/r/string()"#).is("source_only", &["fine"]);
}

#[test]
fn ids_of_a_dtd_are_known_in_sources_and_in_stored_views() {
    let home = Home::new();
    home.write("d/r.dtd", "<!ATTLIST p key ID #IMPLIED> <!ATTLIST q to IDREFS #IMPLIED key CDATA #IMPLIED>");
    home.write("d/x.xml", "<!DOCTYPE r SYSTEM 'r.dtd'><r><q key='b' to='b a'/><p key='a'>A</p><p key='b'>B</p></r>");
    let query = "doc('d/x.xml')/r/q ! (id(@to)/string(), idref('a')/name())";
    let server = home.serve(&["d=d"]);
    server.ask(query).is("source_only", &["A", "B", "to"]);
    server.view("all", "collection('d')");
    server.stop();
    home.serve(&[]).ask(query).is("view_only", &["A", "B", "to"]);
}
