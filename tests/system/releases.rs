//! The data folders and exports of earlier releases, which `tests/releases/make.py` has kept.
//!
//! These tests use only the commands, and so hold whatever becomes of the stored formats.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Done, Home, Server};

const SERVE: [&str; 5] = ["serve", "--data", "data", "--pg-listen", "127.0.0.1:0"];

/// One release's sources in a folder of their own, and what that release said of them.
struct Release {
    folder: PathBuf,
    home: Home,
    expected: Value,
}

fn releases_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/releases")
}

fn all_releases() -> Vec<Release> {
    let entries = fs::read_dir(releases_folder()).unwrap().map(|entry| entry.unwrap().path());
    let releases: Vec<Release> = entries.filter(|path| path.join("expected.json").exists()).map(Release::new).collect();
    assert!(!releases.is_empty());
    releases
}

fn run(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?}");
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// A later release may add fields, so only the recorded ones count.
#[track_caller]
fn assert_has(found: &Value, recorded: &Value) {
    for (field, value) in recorded.as_object().unwrap() {
        assert_eq!(&found[field], value, "`{field}` of {found}");
    }
}

impl Release {
    fn new(folder: PathBuf) -> Release {
        let home = Home::new();
        run(Command::new("cp").arg("-R").arg(folder.join("sources/.")).arg(home.path("")));
        for entry in fs::read_dir(folder.join("sources")).unwrap() {
            let path = entry.unwrap().path();
            if let Some(database) = path.file_name().unwrap().to_str().unwrap().strip_suffix(".sql") {
                home.sql(&format!("{database}.db"), &fs::read_to_string(&path).unwrap());
            }
        }
        let expected = serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
        Release { folder, home, expected }
    }

    fn unpack_data_folder(&self) {
        let archive = self.folder.join("data.tar.gz");
        run(Command::new("tar").args(["--no-same-owner", "-xzf"]).arg(archive).current_dir(self.home.path("")));
    }

    fn recorded(&self, list: &str) -> &[Value] {
        let entries = self.expected[list].as_array().unwrap();
        assert!(!entries.is_empty(), "{} records no `{list}`", self.folder.display());
        entries
    }

    fn token(&self, user: &str) -> &str {
        text(&self.expected["tokens"][user])
    }

    fn as_root(&self, server: &Server, args: &[&str]) -> Done {
        server.call_as(self.token("root"), args)
    }

    #[track_caller]
    fn json(&self, server: &Server, args: &[&str]) -> Value {
        serde_json::from_str(&self.as_root(server, &[args, &["--format", "json"]].concat()).ok()).unwrap()
    }

    /// The server has the recorded definitions that are `kept`, and no others.
    fn check_definitions(&self, server: &Server, kept: impl Fn(&Value) -> bool) {
        for kind in ["source", "view", "index", "user"] {
            let listed = self.json(server, &[kind, "list"]);
            let listed = listed.as_array().unwrap();
            let recorded: Vec<&Value> = self.recorded(kind).iter().filter(|entry| kept(entry)).collect();
            assert_eq!(listed.len(), recorded.len(), "{listed:?}");
            for entry in recorded {
                let found = listed.iter().find(|found| found["name"] == entry["name"]);
                let found = found.unwrap_or_else(|| panic!("{entry} is not among {listed:?}"));
                assert_has(found, entry);
                assert_eq!(found["error"], Value::Null);
            }
        }
    }

    /// No view has been filled since the release filled it.
    fn check_contents(&self, server: &Server) {
        for recorded in self.recorded("contents") {
            assert_has(&self.json(server, &["view", "show", text(&recorded["name"])]), recorded);
        }
    }

    /// The named view or index gives the recorded answer, and the source sends nothing.
    fn check_stored_answer(&self, server: &Server, recorded: &Value) {
        let query = text(&recorded["query"]);
        let answer = self.json(server, &["query", "--cache", "only", query]);
        assert_eq!(answer["items"], recorded["items"], "{query}");
        assert_has(&answer["summary"], &json!({"mode": "view_only", "source_items": 0}));
        let used = answer["summary"][text(&recorded["among"])].as_array().unwrap();
        assert!(used.contains(&recorded["uses"]), "{recorded} gave {answer}");
        assert_eq!(self.json(server, &["query", "--cache", "off", query])["items"], recorded["items"], "{query}");
    }

    /// Each user gets the recorded answers and refusals, and can sign in to SQL with that user's token alone.
    fn check_questions(&self, server: &Server) {
        for question in self.recorded("questions") {
            let token = self.token(text(&question["user"]));
            let args: Vec<&str> = question["args"].as_array().unwrap().iter().map(text).collect();
            if let Some(code) = question["refusal"].as_str() {
                server.call_as(token, &args).fails(1, &[code]);
                continue;
            }
            for cache in ["prefer", "off"] {
                let done = server.call_as(token, &[&args[..], &["--format", "json", "--cache", cache]].concat());
                assert_has(&serde_json::from_str(&done.ok()).unwrap(), &question["answer"]);
            }
        }
        server.call(&["query", "1"]).fails(1, &["XWAC0001"]);
        let runtime = tokio::runtime::Runtime::new().unwrap();
        for user in self.recorded("user").iter().map(|user| text(&user["name"])) {
            for (owner, token) in self.expected["tokens"].as_object().unwrap() {
                let signed_in = runtime.block_on(server.log_in(user, text(token)));
                assert_eq!(signed_in.is_ok(), owner == user, "{user} with the token of {owner}");
            }
        }
    }
}

#[test]
fn a_releases_data_folder_opens_with_all_that_it_held() {
    for release in all_releases() {
        release.unpack_data_folder();
        // The second start reads whatever the first has made of the folder.
        for is_last in [false, true] {
            let server = release.home.start(&SERVE);
            release.check_definitions(&server, |_| true);
            release.recorded("stored").iter().for_each(|recorded| release.check_stored_answer(&server, recorded));
            release.check_contents(&server);
            if is_last {
                release.check_questions(&server);
            }
            server.stop();
        }
    }
}

#[test]
fn a_releases_export_is_imported_whole() {
    for release in all_releases() {
        let server = release.home.start(&[&SERVE[..], &["--auto-views", "off"]].concat());
        server.call(&["catalog", "import", release.folder.join("export.json").to_str().unwrap()]).ok();
        // An export has no automatic views, and no contents.
        let is_declared = |entry: &Value| entry["automatic"] != true;
        release.check_definitions(&server, is_declared);
        release.check_questions(&server);
        let declared: Vec<&Value> =
            release.recorded("view").iter().filter(|view| is_declared(view)).map(|view| &view["name"]).collect();
        for view in release.recorded("contents").iter().filter(|view| declared.contains(&&view["name"])) {
            release.as_root(&server, &["view", "refresh", text(&view["name"])]).ok();
        }
        for recorded in release.recorded("stored") {
            if recorded["among"] == "indexes" || declared.contains(&&recorded["uses"]) {
                release.check_stored_answer(&server, recorded);
            }
        }
    }
}

#[test]
fn a_releases_views_follow_their_sources() {
    let release = Release::new(releases_folder().join("856efaf"));
    release.unpack_data_folder();
    release.home.write("shop/east.xml", "<store><book id='2'><title>New</title><price>60</price></book></store>");
    release.home.sql("stock.db", "update stock set count = 1 where id = 3");
    let server = release.home.start(&SERVE);
    for (query, items) in [
        ("collection('shop')/store/book[price > 10][@id = '2']/title/string()", json!(["New"])),
        ("doc('titles')/t/string()", json!(["Unpriced", "Salt", "New"])),
        ("doc('lots')/lot/string()", json!(["3", "0", "1", "5"])),
        ("doc('worth')/string()", json!(["410"])),
        ("doc('gross')/string()", json!(["140"])),
    ] {
        assert_eq!(release.json(&server, &["query", "--cache", "prefer", query])["items"], items, "{query}");
    }
}

/// Its views hold a hidden file, and UTF-8 that was declared as US-ASCII and read as windows-1252.
#[test]
fn what_856efaf_read_by_other_rules_is_never_an_answer() {
    for flags in [&["--cache", "prefer"][..], &["--cache", "prefer", "--max-staleness", "1000years"]] {
        let release = Release::new(releases_folder().join("856efaf"));
        release.unpack_data_folder();
        let server = release.home.start(&SERVE);
        let ask = |query: &str| release.json(&server, &[&["query", query], flags].concat());
        // A second run of a query takes the short way, which has its own test of staleness.
        for _ in 0..2 {
            assert_eq!(ask("doc('inbox/b.xml')/r/string()")["summary"]["stale"], false);
        }
        release
            .as_root(&server, &["query", "--cache", "only", "collection('inbox/.snapshot')/r"])
            .fails(1, &["XWCA0001"]);
        for _ in 0..2 {
            assert_eq!(ask("collection('inbox')/r/string()")["items"], json!(["café", "plain"]));
            assert_eq!(ask("doc('arrivals')/string()")["items"], json!(["café plain"]));
        }
        assert_eq!(ask("doc('arrivals')/string()")["summary"]["stale"], flags.contains(&"--max-staleness"));
    }
}
