//! What a collection leaves out, and how a query still reaches it.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::{Answer, Home, Server, wait_until};

const VALUES: &str = r#"collection("in")/r/string()"#;
const COPY: &str = r#"doc("in/.snapshot/a.xml")/r/string()"#;
const COPIES: &str = r#"collection("in/.snapshot")/r/string()"#;

fn with_snapshot() -> Home {
    let home = Home::new();
    home.write("in/a.xml", "<r>live</r>");
    home.write("in/.snapshot/a.xml", "<r>copy</r>");
    home.write("in/.snapshot/.deeper/a.xml", "<r>deeper</r>");
    home
}

fn within_an_hour(server: &Server, query: &str) -> Answer {
    Answer::parse(&server.call(&["query", "--format", "json", "--max-staleness", "1h", query]).ok())
}

/// Updates the volume `in` as the kubelet does. Its files are `a.xml` and `sub/b.xml`.
fn publish(home: &Home, version: u32) {
    let data = format!("..{version}");
    home.write(&format!("in/{data}/a.xml"), format!("<r>a{version}</r>"));
    home.write(&format!("in/{data}/sub/b.xml"), format!("<r>b{version}</r>"));
    symlink(&data, home.path("in/..data_tmp")).unwrap();
    fs::rename(home.path("in/..data_tmp"), home.path("in/..data")).unwrap();
    if version == 0 {
        symlink("..data/a.xml", home.path("in/a.xml")).unwrap();
        symlink("..data/sub", home.path("in/sub")).unwrap();
    }
}

#[test]
fn what_other_programs_leave_is_no_part_of_a_collection() {
    let home = with_snapshot();
    for litter in ["._a.xml", "~$a.xml", "__MACOSX/a.xml", "sub/.git/a.xml", "sub/~$b.xml", "sub/__MACOSX/b.xml"] {
        home.write(&format!("in/{litter}"), "\0\u{5}not XML");
    }
    for alike in ["__MACOSX.xml", "sub/a.b/c~$.xml", "~a.xml"] {
        home.write(&format!("in/{alike}"), "<r>kept</r>");
    }
    let server = home.serve(&["in=in"]);
    server.ask(VALUES).is("source_only", &["kept", "live", "kept", "kept"]);
    assert_eq!(server.ask("uri-collection('in/sub')").items, ["in/sub/a.b/c~$.xml"]);
    assert_eq!(server.json(&["source", "describe", "in"])["documents"].as_array().unwrap().len(), 4);
    server.ask(COPY).is("source_only", &["copy"]);
    server.call(&["query", "doc('in/~$a.xml')"]).fails(1, &["~$a.xml is not well-formed"]);
}

#[test]
fn a_view_of_a_folder_says_nothing_of_its_hidden_files() {
    let home = with_snapshot();
    let server = home.serve(&["in=in"]);
    server.view("all", r#"collection("in")"#);
    for value in ["second", "third"] {
        home.write("in/.snapshot/a.xml", format!("<r>{value}</r>"));
        for query in [COPY, COPIES] {
            server.ask(query).is("source_only", &[value]);
            within_an_hour(&server, query).is("source_only", &[value]);
            let said = server.call(&["query", "--cache", "only", query]).fails(1, &["no view covers"]);
            assert!(!said.contains("out of date"), "{said}");
        }
        assert_eq!(server.ask("doc-available('in/.snapshot/a.xml')").items, ["true"]);
        server.ask_with("only", VALUES).is("view_only", &["live"]);
    }
}

#[test]
fn a_hidden_folder_has_views_of_its_own() {
    let home = with_snapshot();
    let server = home.serve(&["in=in", "old=in/.snapshot"]);
    server.view("all", r#"collection("in")/r"#);
    server.view("copies", r#"collection("in/.snapshot")/r"#);
    server.view("olds", r#"collection("old")/r"#);
    let queries = [COPIES, COPY, r#"collection("old")/r/string()"#];
    for query in queries {
        server.ask_with("only", query).is("view_only", &["copy"]);
    }
    home.write("in/.snapshot/a.xml", "<r>changed</r>");
    for query in queries {
        assert_eq!(server.ask(query).items, ["changed"]);
        server.ask_with("only", query).is("view_only", &["changed"]);
    }
    server.ask("collection('in/.snapshot/.deeper')/r/string()").is("source_only", &["deeper"]);
    server.call(&["view", "drop", "all"]).ok();
    server.ask(VALUES).is("source_only", &["live"]);
}

#[test]
fn a_hidden_file_gets_an_automatic_view_beside_that_of_its_folder() {
    let home = with_snapshot();
    let server = home.start(&["serve", "--source", "in=in"]);
    for (query, value) in [(VALUES, "live"), (COPY, "copy")] {
        wait_until("a view appears", || {
            let answer = server.ask_with("auto", query);
            assert_eq!(answer.items, [value]);
            (answer.mode == "view_only").then_some(())
        });
    }
    home.write("in/.snapshot/a.xml", "<r>changed</r>");
    assert_eq!(server.ask_with("auto", COPY).items, ["changed"]);
    server.ask_with("auto", VALUES).is("view_only", &["live"]);
}

#[test]
fn a_kubernetes_volume_counts_each_file_once_and_is_never_stale() {
    let home = Home::new();
    publish(&home, 0);
    let server = home.serve(&["in=in", "data=in/..data"]);
    server.view("roots", r#"collection("in")/r"#);
    server.view("inner", r#"collection("in/sub")/r"#);
    // The old folders stay, as they do for a moment after each update.
    for version in 0..3 {
        let (a, b) = (format!("a{version}"), format!("b{version}"));
        for scope in ["in", "in/..data", "data"] {
            assert_eq!(server.ask(&format!("collection('{scope}')/r/string()")).items, [&*a, &*b], "{scope}");
        }
        server.ask(VALUES).is("view_only", &[&a, &b]);
        assert_eq!(server.ask("collection('in/sub')/r/string()").items, [&*b]);
        assert_eq!(server.ask("doc('in/a.xml')/r/string()").items, [&*a]);
        assert_eq!(server.ask("uri-collection('in')").items, ["in/a.xml", "in/sub/b.xml"]);
        publish(&home, version + 1);
    }
    // Any other link to a folder would count its files twice.
    symlink("..data/sub", home.path("in/again")).unwrap();
    assert_eq!(server.ask(VALUES).items, ["a3", "b3"]);
}

#[test]
fn an_update_of_a_volume_never_hides_a_file() {
    let home = Home::new();
    publish(&home, 0);
    let server = home.serve(&["in=in"]);
    let query = "count(collection('in')/r), count(collection('in/sub')/r)";
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            for _ in 0..40 {
                let done = server.call(&["query", query]);
                let is_right = if done.code == 0 { done.out == "2\n1\n" } else { done.err.contains("XWSO0002") };
                assert!(is_right, "{done:?}");
            }
        });
        for version in (1..).take_while(|_| !reader.is_finished()) {
            publish(&home, version);
            fs::remove_dir_all(home.path(format!("in/..{}", version - 1))).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    });
    assert_eq!(server.ask(query).items, ["2", "1"]);
}
