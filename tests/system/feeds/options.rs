//! `include`, `exclude` and `max_staleness`.

use xweir_test_databases::{Container, Shelf};

use super::{VALUES, refused, serve_view, within, xml};
use crate::harness::{Home, gzip};

#[test]
fn patterns_choose_the_same_files_in_every_container() {
    for container in Container::ALL {
        let home = Home::new();
        let files = Shelf::new(home.path("in"), container);
        for name in
            ["a.gpx", "b.xml", "deep/C.GPX", "deep/draft-d.gpx", "old/e.gpx", ".f.gpx", ".kept/g.gpx", ".git/h.gpx"]
        {
            files.put(name, xml(name).as_bytes());
        }
        let options = "include=*.gpx&include=.kept/*&exclude=old/**&exclude=draft-*";
        let server = home.serve(&[&format!("in={}", files.url(options))]);
        server.ask(VALUES).is("source_only", &[".kept/g.gpx", "a.gpx", "deep/C.GPX"]).warns_of(&[]);
        serve_view(&server);
        files.put("deep/new.gpx", xml("new").as_bytes());
        files.put("old/new.gpx", xml("left out").as_bytes());
        assert_eq!(server.ask(VALUES).items, [".kept/g.gpx", "a.gpx", "deep/C.GPX", "new"], "{container:?}");
        assert_eq!(server.ask(r#"collection("in/deep")//v/string()"#).items, ["deep/C.GPX", "new"]);
        assert_eq!(
            server.ask(r#"count(collection("in/old")), doc("in/old/e.gpx")//v/string()"#).items,
            ["0", "old/e.gpx"]
        );
    }
}

#[test]
fn a_collection_that_is_empty_only_by_its_endings_says_so_for_as_long_as_that_holds() {
    for container in Container::ALL {
        let home = Home::new();
        let files = Shelf::new(home.path("in"), container);
        ["a.nxml", "b.nxml"].iter().for_each(|name| files.put(name, xml("a").as_bytes()));
        let server = home.serve(&[&format!("in={}", files.url(""))]);
        server.ask(VALUES).warns_of(&["include=*.nxml"]);
        serve_view(&server);
        server.ask(r#"uri-collection("in")"#).warns_of(&["include=*.nxml"]);
        server.call(&["source", "describe", "in"]).ok_saying(&["warning", "include=*.nxml"]);
        files.remove("a.nxml");
        server.ask(VALUES).warns_of(&["b.nxml"]);
        files.put("c.xml", xml("c").as_bytes());
        server.ask(VALUES).warns_of(&[]);
        files.remove("c.xml");
        server.ask(VALUES).warns_of(&["b.nxml"]);
        files.remove("b.nxml");
        server.ask(VALUES).warns_of(&[]);
    }
}

#[test]
fn a_plain_path_has_no_options_and_keeps_its_endings() {
    let home = Home::new();
    home.write("in?include=x/a.xml.gz", gzip(xml("a").as_bytes()));
    home.write("in?include=x/b.xml.zst", zstd::encode_all(xml("b").as_bytes(), 1).unwrap());
    home.write("in?include=x/c.zip", xweir_test_databases::zip([("c.xml", xml("c"))]));
    let server = home.serve(&["in=in?include=x"]);
    server.ask(VALUES).is("source_only", &["a"]).warns_of(&["include=*.xml&include=*.xml.zst"]);
}

#[test]
fn a_wrong_option_is_named() {
    let home = Home::with_shop();
    let server = home.serve(&[]);
    for (url, says) in [
        ("file:shop?bad_file=skip", "the nearest is `bad_files`"),
        ("file:shop?bad_files=ignore", "fail or skip"),
        ("file:shop?bad_files=skip&bad_files=fail", "twice"),
        ("file:shop?include=", "has no value"),
        ("file:shop?include=[a", "include=[a"),
        ("file:shop?max_staleness=soon", "a time"),
        ("shop?include=*.gpx", "write file: before"),
        ("s3://bucket?endpont=x", "the nearest is `endpoint`"),
        ("s3://bucket/a/../b", "`..`"),
    ] {
        server.call(&["source", "add", "in", url]).fails(1, &[says]);
    }
    home.run(&["adapter", "file:shop?max_staleness=1s", "--listen", "127.0.0.1:0"]).fails(2, &["grpc://"]);
}

#[test]
fn a_default_staleness_holds_for_queries_that_give_none_and_views_of_that_source_alone() {
    let home = Home::new();
    home.write("in/a.xml", xml("old"));
    home.write("strict/a.xml", xml("old"));
    let server = home.serve(&["in=file:in?max_staleness=1h", "strict=strict"]);
    serve_view(&server);
    server.view("both", r#"<both>{collection("in")//v/string(), collection("strict")//v/string()}</both>"#);
    server.stop();
    home.write("in/a.xml", xml("new"));

    let server = home.serve(&[]);
    for _on_trial_too in 0..3 {
        assert_eq!(server.ask_with("auto", VALUES).is("view_only", &["old"]).summary["stale"], true);
    }
    server.ask_with("off", VALUES).is("source_only", &["new"]);
    assert_eq!(server.ask(r#"string(doc("both"))"#).items, ["new old"]);
    home.write("in/a.xml", xml("newer"));
    let strict = within(&server, "0s", VALUES);
    assert_eq!((&strict.items[..], &strict.summary["stale"]), (&["newer".to_string()][..], &false.into()));
    refused(&server, r#"doc("in/b.xml")"#, &["b.xml"]);
}

#[test]
fn an_adapter_that_runs_elsewhere_gets_its_default_staleness_from_the_servers_url() {
    let home = Home::new();
    home.write("in/a.gpx", xml("old"));
    let adapter = home.start(&["adapter", "file:in?include=*.gpx"]);
    let server = home.serve(&[&format!("in=grpc://{}?max_staleness=1h", adapter.address)]);
    serve_view(&server);
    drop(adapter);
    server.ask_with("auto", VALUES).is("view_only", &["old"]);
}
