//! Files that cannot be read: what fails, what is skipped, and who is told.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use xweir_test_databases::{Container, Shelf};

use super::{VALUES, refused, serve_view, within, xml};
use crate::harness::{ADMIN_TOKEN, Answer, Home, words};

const SKIPPING: &str = "in=file:in?bad_files=skip";

fn with_bad_files() -> Home {
    let home = Home::new();
    home.write("in/a.xml", xml("a"));
    home.write("in/b.xml", xml("Salt & Pepper"));
    home.write("in/c.xml", "");
    home
}

#[test]
fn every_kind_of_view_leaves_a_skipped_file_out_until_it_is_mended() {
    let queries = [
        VALUES,
        r#"for $v in collection("in")//v return string(<n>{$v/text()}</n>)"#,
        r#"tokenize(string-join(collection("in")//v, " "))"#,
        r#"doc("joined")//v/string()"#,
    ];
    for container in Container::ALL {
        let home = Home::new();
        let files = Shelf::new(home.path("in"), container);
        ["a", "c"].iter().for_each(|name| files.put(&format!("{name}.xml"), xml(name).as_bytes()));
        files.put("b.xml", b"<r><v>half");
        let server = home.serve(&[&format!("in={}", files.url("bad_files=skip"))]);
        let all_give = |items: &[&str], warnings: &[&str]| {
            for query in queries.iter().flat_map(|query| [query; 3]) {
                assert_eq!(server.ask(query).warns_of(warnings).items, items, "{container:?}: {query}");
                assert_eq!(within(&server, "1h", query).warns_of(warnings).items, items, "{container:?}: {query}");
            }
            server.ask_with("off", VALUES).warns_of(warnings);
        };
        serve_view(&server);
        server.view("by_document", queries[1]);
        server.view("whole", queries[2]);
        server.call(&["view", "create", "--virtual", "joined", r#"<all>{collection("in")//v}</all>"#]).ok();
        server.view("of_virtual", r#"doc("joined")//v"#);
        all_give(&["a", "c"], &["b.xml"]);
        refused(&server, r#"doc("in/b.xml")//v"#, &["b.xml", "before <v> is closed"]);
        assert_eq!(
            server.ask(r#"count(collection("in")), uri-collection("in")"#).items,
            ["2", "in/a.xml", "in/b.xml", "in/c.xml"]
        );

        files.put("b.xml", xml("b").as_bytes());
        files.put("c.xml", b"");
        all_give(&["a", "b"], &["c.xml"]);
        files.remove("c.xml");
        all_give(&["a", "b"], &[]);
    }
}

#[test]
fn a_stale_answer_repeats_its_warnings_after_a_restart() {
    let home = with_bad_files();
    let server = home.serve(&[SKIPPING]);
    serve_view(&server);
    server.stop();
    let answer = within(&home.serve(&[]), "1h", VALUES).is("view_only", &["a"]).warns_of(&["b.xml", "c.xml"]);
    assert_eq!(answer.summary["stale"], true);
}

#[test]
fn a_failure_names_the_other_choice_and_counts_against_the_source() {
    let home = with_bad_files();
    let server = home.start(&words("serve --http-listen 127.0.0.1:0 --source in=in"));
    refused(&server, VALUES, &["FODC0002", "b.xml", "&amp;", "bad_files=skip"]);
    assert!(!refused(&server, r#"doc("in/c.xml")"#, &["c.xml"]).contains("bad_files"));
    assert_eq!(server.metric(r#"xweir_query_errors_total{code="bad_file"}"#), Some(2.0));
    assert_eq!(server.metric(r#"xweir_query_errors_total{code="query"}"#), None);
    assert!(server.metric(r#"xweir_source_errors_total{source="in"}"#) >= Some(2.0));
    assert_eq!(server.metric(r#"xweir_source_bad_files{source="in"}"#), Some(2.0));
    let status = server.call(&["status"]).ok();
    assert!(status.contains("2 bad files") && status.contains("b.xml") && status.contains("c.xml"), "{status}");
    assert!(server.call(&words("source describe in")).ok().contains("3 files, 2 of them bad"));

    let stepping = r#"uri-collection("in") ! (try { string(doc(.)) } catch err:FODC0002 { "bad" })"#;
    assert_eq!(server.ask(stepping).items, ["a", "bad", "bad"]);
    home.write("in/b.xml", xml("b"));
    std::fs::remove_file(home.path("in/c.xml")).unwrap();
    assert_eq!(server.ask(VALUES).items, ["a", "b"]);
    assert_eq!(server.json(&["status"])["sources"][0]["bad_files"], 0);
}

#[test]
fn warnings_reach_the_terminal_and_http_and_stay_few() {
    let home = with_bad_files();
    (0..300).for_each(|number| home.write(&format!("in/more/{number:03}.xml"), "<"));
    let server = home.start(&["serve", "--http-listen", "127.0.0.1:0", "--source", SKIPPING]);
    let printed = server.call(&["query", VALUES]).ok_saying(&["warning: source `in`", "b.xml", "282 more files"]);
    assert!(printed.lines().count() < 25, "{printed}");
    let body = serde_json::json!({"query": VALUES}).to_string();
    let (_, answer) = server.http("POST", "/query", "Content-Type: application/json\r\n", &body);
    assert!(Answer::parse(&answer).warnings()[1].contains("c.xml"));
    assert_eq!(server.metric(r#"xweir_source_bad_files{source="in"}"#), Some(302.0));
    assert!(server.call(&words("source describe in")).ok().lines().count() < 40);
    assert!(server.call(&words("source describe in --all")).ok().contains("more/299.xml"));
}

#[test]
fn a_grant_on_a_view_does_not_tell_the_names_of_the_files_behind_it() {
    let home = with_bad_files();
    home.write("token", ADMIN_TOKEN);
    let server = home.start(&["serve", "--admin-token-file", "token", "--source", SKIPPING]);
    server.call_as(ADMIN_TOKEN, &["view", "create", "values", r#"collection("in")//v"#]).ok();
    let token = server.call_as(ADMIN_TOKEN, &words("user add reader --read values")).ok();
    let answer = server.call_as(token.trim(), &["query", "--format", "json", r#"string(doc("values"))"#]).ok();
    assert!(!answer.contains("b.xml"), "{answer}");
    Answer::parse(&answer).warns_of(&["leaves out some of its files"]);
}

#[cfg(feature = "sql")]
#[test]
fn sql_gives_a_notice() {
    let home = with_bad_files();
    let server = home.start(&["serve", "--pg-listen", "127.0.0.1:0", "--source", SKIPPING]);
    let statement = r#"SELECT v FROM XMLTABLE('collection("in")/r' COLUMNS v text)"#;
    let url = format!("postgres://xweir@{}/xweir", server.sql_address());
    let done = std::process::Command::new("psql").args(["-XAt", &url, "-c", statement]).output().unwrap();
    let notices = String::from_utf8_lossy(&done.stderr);
    assert!(notices.starts_with("NOTICE:  source `in`") && notices.contains("c.xml"), "{notices}");
    assert_eq!(done.stdout, b"a\n");
    server.call(&["query", "--lang", "sql", statement]).ok_saying(&["warning", "b.xml"]);
}

#[test]
fn uploads_that_stay_half_written_fail_no_query() {
    const UPLOADS: usize = 4;
    let home = Home::new();
    home.write("in/first.xml", xml("1"));
    let server = home.serve(&["in=file:in?bad_files=skip&include=*.xml&include=*.zip"]);
    serve_view(&server);
    let has_ended = AtomicBool::new(false);
    let upload_all = || {
        for number in 0..UPLOADS {
            let (name, content) = match number % 2 {
                0 => (format!("in/{number}.xml"), xml("1").into_bytes()),
                _ => (format!("in/{number}.zip"), xweir_test_databases::zip([("a.xml", xml("1"))])),
            };
            let mut file = std::fs::File::create(home.path(name)).unwrap();
            for half in content.chunks(content.len().div_ceil(2)) {
                std::thread::sleep(Duration::from_millis(500));
                file.write_all(half).unwrap();
            }
        }
        has_ended.store(true, SeqCst);
    };
    let mut warned = 0;
    std::thread::scope(|scope| {
        scope.spawn(upload_all);
        for cache in ["auto", "prefer", "off"].iter().cycle().take_while(|_| !has_ended.load(SeqCst)) {
            let answer = server.ask_with(cache, r#"sum(collection("in")//v) = count(collection("in"))"#);
            assert_eq!(answer.items, ["true"]);
            warned += server.ask_with(cache, VALUES).warnings().len();
        }
    });
    assert!(warned > 0, "no query met an upload");
    assert_eq!(server.ask(VALUES).warns_of(&[]).items.len(), 1 + UPLOADS);
}
