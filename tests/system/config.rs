//! The configuration file.

use crate::harness::{BOOKS, Home};

const ROOT: &str = "the-token-of-the-user-root";
const REPORTS: &str = "the-token-of-the-reports";
const EXAMPLE: &str = include_str!("../../examples/xweir.toml");

fn with_tokens() -> Home {
    Home::with_shop().with_variable("ROOT_TOKEN", ROOT).with_variable("REPORTS_TOKEN", REPORTS)
}

#[test]
fn the_example_declares_all_and_a_later_start_follows_its_changes() {
    let home = with_tokens();
    let example =
        EXAMPLE.replace("\nhttp_listen", "\n#").replace("\npg_listen", "\n#").replace("\"shop\"\n", "\"../shop\"\n");
    home.write("etc/x.toml", &example);
    home.run(&["config", "check", "etc/x.toml"]).ok_saying(&["1 source, 1 view, 1 index, 2 users"]);
    assert!(!home.path("etc/xweir-data").exists());
    let server = home.start(&["serve", "--config", "etc/x.toml"]);
    assert!(home.path("etc/xweir-data").exists());
    server.call(&["status"]).fails(1, &["XWAC0001"]);
    server.call_as(REPORTS, &["query", "count(doc('dear')/book)"]).ok_saying(&["view_only"]);
    server.call_as(REPORTS, &["query", BOOKS]).fails(1, &["XWAC0002"]);
    server.call_as(ROOT, &["view", "create", "n", "count(doc('dear')/book)"]).ok();
    server.stop();

    let server = home.start(&["serve", "--config", "etc/x.toml"]);
    assert!(!server.log().contains("the view dear has"), "{}", server.log());
    server.stop();

    home.write("etc/x.toml", example.replace("price > 10", "price >"));
    home.run(&["serve", "--listen", "127.0.0.1:0", "--config", "etc/x.toml"]).fails(1, &["x.toml, line", "XPST0003"]);
    home.write(
        "etc/x.toml",
        example.replace("price > 10", "price > 60").replace("${REPORTS_TOKEN}", "a-token-that-is-new"),
    );
    let server = home.start(&["serve", "--config", "etc/x.toml"]);
    assert_eq!(server.call_as(ROOT, &["query", "--cache", "only", "string(doc('n'))"]).ok(), "1\n");
    server
        .call_as(ROOT, &["query", "--cache", "prefer", &format!("{BOOKS}[price > 60][@id = '4']")])
        .ok_saying(&["by index"]);
    server.call_as(REPORTS, &["status"]).fails(1, &["XWAC0001"]);
    server.call_as("a-token-that-is-new", &["query", "doc('dear')"]).ok();
    server.stop();

    home.write("etc/x.toml", example.replace("\nindexes =", "\nvirtual = true\n#").replace("users.root", "users.boss"));
    let server = home.start(&["serve", "--config", "etc/x.toml"]);
    let listed = |noun| server.call_as(ROOT, &[noun, "list", "--format", "json"]).ok();
    assert!(listed("index") == "[]\n" && listed("user").contains("boss") && !listed("user").contains("root"));
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let home = Home::with_shop();
    home.write("x.toml", "data = 'of-file'\n[limits]\nmax_query_size = 100\n[sources]\nshop = 'nowhere'");
    let serve = ["serve", "--config", "x.toml", "--source", "shop=shop"];
    let long = format!("count({BOOKS}){}", " ".repeat(100));
    home.start(&serve).call(&["query", &long]).fails(1, &["XWQU0004"]);
    let home = home.with_variable("XWEIR_DATA", "of-variable").with_variable("XWEIR_LIMITS_MAX_QUERY_SIZE", "1MB");
    assert_eq!(home.start(&serve).ask(&long).items, ["4"]);
    assert!(!home.path("of-flag").exists());
    home.start(&[&serve[..], &["--data", "of-flag"]].concat());
    assert!(["of-file", "of-variable", "of-flag"].iter().all(|folder| home.path(folder).exists()));
}

#[test]
fn a_mistake_is_named_with_its_line_in_any_encoding() {
    let home = with_tokens();
    let mistakes: [(&str, &[&str]); 16] = [
        ("[views.a]\nquery = '1'\nmemory = '1GB'", &["line 4", "before the first table"]),
        ("pg_listen = '127.0.0.1:7340'", &["two listeners"]),
        ("data = 'x.toml/d'", &["cannot be a folder"]),
        ("lisen = 'a'", &["line 2", "`lisen`", "nearest is `listen`"]),
        ("max-queries = 1", &["line 2", "`max_queries`, in the table [limits]"]),
        ("[limits]\nmemory = '1GB'", &["line 3", "`memory`, before the first table"]),
        ("[sorces]", &["line 2", "`sources`"]),
        ("[views.a]\nqeury = '1'", &["line 3", "`query`"]),
        ("memory = 'much'", &["line 2", "512MiB"]),
        ("log_format = 'xml'", &["line 2", "text or json"]),
        ("[sources]\na = 'postgres://me:secret@h/d", &["line 3"]),
        ("[sources]\na = 'postgres://me:${UNSET}@h/d'", &["line 3", "UNSET is not set"]),
        ("[sources]\na = 'nowhere'", &["line 3", "nowhere"]),
        ("[users.a]\ntoken = 'secret'", &["line 3", "16 or more"]),
        ("[users.a]\nadmin = true\ntoken = '${ROOT_TOKEN}'\nread = ['none']", &["line 2", "none"]),
        ("listen = '0.0.0.0:7340'", &["open to the network"]),
    ];
    for (number, (mistake, says)) in mistakes.into_iter().enumerate() {
        let text = format!("# é\n{mistake}\n");
        let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        let in_utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        home.write("x.toml", &[text.into_bytes(), marked.into_bytes(), in_utf16][number % 3]);
        let said =
            home.run(&["config", "check", "x.toml"]).fails(if mistake.contains("0.0.0.0") { 2 } else { 1 }, says);
        assert!(!said.contains("secret") && !said.contains(ROOT), "{said}");
    }
}

#[test]
fn a_password_from_a_variable_stays_out_of_the_catalog() {
    let home = Home::new().with_variable("PASSWORD", "p@ss/word");
    let database = xweir_test_databases::Server::shared(xweir_test_databases::Kind::Mysql);
    let script = "create table t (id integer primary key); insert into t values (7);
        create user configured identified by 'p@ss/word'; grant select on t to configured";
    let database = database.create(script).unwrap();
    home.write("x.toml", format!("[sources]\ndb = '{}'", database.url_as("configured:${PASSWORD}")));
    assert_eq!(home.start(&["serve", "--config", "x.toml"]).ask("string(doc('db/t'))").items, ["7"]);
    let catalog = std::fs::read_to_string(home.path("xweir-data/catalog.json")).unwrap();
    assert!(catalog.contains("password_env=PASSWORD") && !catalog.contains("p@ss"), "{catalog}");
}

#[test]
fn the_reference_has_every_key_and_command() {
    let (home, reference) = (Home::new(), include_str!("../../docs/configuration.md"));
    let help = home.run(&["serve", "--help"]).ok();
    let keys = Vec::from_iter(help.lines().filter_map(|line| line.trim().strip_prefix("--")?.split(' ').next()));
    assert!(keys.len() > 30);
    for key in keys.into_iter().filter(|key| !["config", "source"].contains(key)) {
        assert!(reference.contains(&format!("`{}`", key.replace('-', "_"))), "{key}");
    }
    let help = home.run(&["--help"]).ok();
    let listed = help.split("Commands:\n").nth(1).unwrap().lines().map_while(|line| line.split_whitespace().next());
    for command in listed.filter(|command| *command != "help") {
        assert!(include_str!("../../docs/commands.md").contains(&format!("`{command}")), "{command}");
    }
}
