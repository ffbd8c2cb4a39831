//! Names of files that are not UTF-8, or that XML cannot hold.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use crate::harness::{Home, Server};

const VALUES: &str = r#"collection("in")/r/string()"#;

fn path(home: &Home, inside: &[u8]) -> PathBuf {
    home.path(OsStr::from_bytes(inside))
}

fn write(home: &Home, inside: &[u8], content: &str) {
    let file = path(home, inside);
    fs::create_dir_all(file.parent().unwrap()).unwrap();
    fs::write(file, content).unwrap();
}

/// Every function that names a document of `scope` agrees on these names, and `doc` finds these values by them.
#[track_caller]
fn holds(server: &Server, scope: &str, documents: &[(&str, &str)]) {
    let (names, values): (Vec<&str>, Vec<&str>) = documents.iter().copied().unzip();
    let uris = format!("uri-collection('{scope}')");
    for naming in [
        uris.clone(),
        format!("collection('{scope}') ! document-uri(.)"),
        format!("collection('{scope}')/r ! base-uri(.)"),
        format!("{uris} ! document-uri(doc(.))"),
        format!("{uris}[doc-available(.)]"),
    ] {
        assert_eq!(server.ask(&naming).items, names, "{naming}");
    }
    assert_eq!(server.ask(&format!("collection('{scope}')/r/string()")).items, values);
    assert_eq!(server.ask(&format!("{uris} ! doc(.)/r/string()")).items, values);
}

#[test]
fn every_file_has_a_name_of_its_own_that_doc_takes() {
    let files: [(&[u8], &str); 14] = [
        (b" two  spaces .xml", " two  spaces .xml"),
        (b"100%.xml", "100%.xml"),
        (b"100%\xE4.xml", "100%25%E4.xml"),
        (b"M\xFCller.xml", "M%25FCller.xml"),
        (b"M\xF6ller.xml", "M%F6ller.xml"),
        (b"M%FCller.xml", "M%FCller.xml"),
        ("Müller.xml".as_bytes(), "Müller.xml"),
        ("M\u{FFFD}ller.xml".as_bytes(), "M\u{FFFD}ller.xml"),
        (b"a%20b#c?d\\e.xml", "a%20b#c?d\\e.xml"),
        (b"bell\x07.xml", "bell%07.xml"),
        (b"line\nend\r\t.xml", "line\nend\r\t.xml"),
        ("none\u{FFFF}.xml".as_bytes(), "none%EF%BF%BF.xml"),
        (b"s\xE4d/\xE9.xml", "s%E4d/%E9.xml"),
        (b"s\xFCd/\xE9.xml", "s%FCd/%E9.xml"),
    ];
    let home = Home::new();
    let mut documents = Vec::new();
    for (number, (file, name)) in files.iter().enumerate() {
        write(&home, &[b"in/", *file].concat(), &format!("<r>{number}</r>"));
        documents.push((format!("in/{name}"), number.to_string()));
    }
    let documents: Vec<(&str, &str)> = documents.iter().map(|(name, value)| (&**name, &**value)).collect();
    let server = home.serve(&["in=in"]);
    let check = |mode| {
        holds(&server, "in", &documents);
        holds(&server, "in/s%FCd", &documents[13..]);
        server.ask("doc('in/M%F6ller.xml')/r/string()").is(mode, &["4"]);
        server
            .ask("doc-available('in/M%E4ller.xml'), doc-available('in/M%2525F6ller.xml')")
            .is("source_only", &["false"; 2]);
    };
    check("source_only");
    server.view("all", r#"collection("in")"#);
    check("view_only");
    assert_eq!(server.ask("unparsed-text('in/s%FCd/%E9.xml')").items, ["<r>13</r>"]);
}

#[test]
fn views_follow_each_of_two_files_that_differ_in_a_latin1_letter() {
    let home = Home::new();
    write(&home, b"in/M\xFCller.xml", "<r>1</r>");
    write(&home, b"in/M\xF6ller.xml", "<r>2</r>");
    write(&home, b"in/Z.xml", "<r>3</r>");
    let server = home.serve(&["in=in"]);
    server.view("roots", r#"collection("in")/r"#);
    server.view("doubled", r#"for $r in collection("in")/r return <n>{ $r * 2 }</n>"#);
    server.ask(VALUES).is("view_only", &["2", "1", "3"]);

    write(&home, b"in/M\xF6ller.xml", "<r>20</r>");
    server.ask(VALUES).is("view_plus_source", &["20", "1", "3"]);
    assert_eq!(server.ask("doc('doubled')/n/string()").items, ["40", "2", "6"]);

    // A file that spells the escape takes that name, and gives it back when it goes.
    home.write("in/M%FCller.xml", "<r>4</r>");
    let others = [("in/M%F6ller.xml", "20"), ("in/Z.xml", "3")];
    holds(&server, "in", &[("in/M%25FCller.xml", "1"), others[0], ("in/M%FCller.xml", "4"), others[1]]);
    fs::remove_file(home.path("in/M%FCller.xml")).unwrap();
    holds(&server, "in", &[others[0], ("in/M%FCller.xml", "1"), others[1]]);
}

#[test]
fn a_watched_folder_gives_way_to_one_that_spells_its_escape() {
    let home = Home::new();
    write(&home, b"in/s\xFCd/a.xml", "<r>escaped</r>");
    let server = home.serve(&["in=in"]);
    holds(&server, "in/s%FCd", &[("in/s%FCd/a.xml", "escaped")]);
    write(&home, b"in/s\xFCd/a.xml", "<r>changed</r>");
    holds(&server, "in/s%FCd", &[("in/s%FCd/a.xml", "changed")]);
    home.write("in/s%FCd/a.xml", "<r>literal</r>");
    holds(&server, "in/s%FCd", &[("in/s%FCd/a.xml", "literal")]);
    holds(&server, "in/s%25FCd", &[("in/s%25FCd/a.xml", "changed")]);
}

#[test]
fn a_dtd_is_found_by_its_bytes() {
    let home = Home::new();
    let entity = |text: &str| format!("<!ENTITY e '{text}'>");
    let document = |dtd: &str| format!("<!DOCTYPE r SYSTEM '{dtd}'><r>&e;</r>");
    write(&home, b"in/s\xE4d/a.xml", &document("r.dtd"));
    write(&home, b"in/s\xE4d/r.dtd", &entity("first"));
    write(&home, b"in/s\xFCd/a.xml", &document("r.dtd"));
    write(&home, b"in/s\xFCd/r.dtd", &entity("second"));
    write(&home, b"in/x.xml", &document("%E9.dtd"));
    write(&home, b"in/\xE9.dtd", &entity("third"));
    write(&home, b"in/y.xml", &document("%25E9.dtd"));
    write(&home, b"in/%E9.dtd", &entity("fourth"));
    let server = home.serve(&["in=in"]);
    server.view("roots", r#"collection("in")/r"#);
    server.ask(VALUES).is("view_only", &["first", "second", "third", "fourth"]);
    write(&home, b"in/\xE9.dtd", &entity("changed"));
    assert_eq!(server.ask(VALUES).items, ["first", "second", "changed", "fourth"]);
}

#[test]
fn the_path_of_a_source_may_lead_through_any_name() {
    let home = Home::new();
    write(&home, b"s\xFCd/\xE9.xml", "<r>linked</r>");
    write(&home, b"bell\x07.xml", "<r>rung</r>");
    symlink(path(&home, b"s\xFCd"), home.path("folder")).unwrap();
    symlink(path(&home, b"s\xFCd/\xE9.xml"), home.path("file.xml")).unwrap();
    let server = home.serve(&["folder=folder", "file=file.xml", "bell=bell\u{7}.xml"]);
    holds(&server, "folder", &[("folder/%E9.xml", "linked")]);
    holds(&server, "file", &[("file/file.xml", "linked")]);
    holds(&server, "bell", &[("bell/bell%07.xml", "rung")]);

    // A URL is text, and must not come to name this folder in place of the current one.
    home.write("s\u{FFFD}d/other.xml", "<r>other</r>");
    let mut inside = home.command(&["query", "--source", "in=.", VALUES]);
    let refused = inside.current_dir(path(&home, b"s\xFCd")).output().unwrap();
    let said = String::from_utf8(refused.stderr).unwrap();
    assert!(!refused.status.success() && said.contains(r"s\xFCd") && said.contains("not UTF-8"), "{said}");
}
