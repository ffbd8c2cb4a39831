//! Where a database's password comes from, and that it shows nowhere.

use xweir_test_databases::Kind::{Mysql, Postgres};
use xweir_test_databases::{Database, Server};

use crate::connections::{TABLE, VALUES};
use crate::harness::Home;

const PASSWORD: &str = "hunter2@/&:é";
const ESCAPED: &str = "hunter2%40%2F%26%3A%C3%A9";

/// Runs `check` on each kind of database, which the user `me` can read with the password.
fn with_password(check: impl Fn(&Database)) {
    let postgres = Server::new(Postgres, &[]).unwrap();
    let rules = "host all postgres all trust\nhost all me all scram-sha-256\n";
    std::fs::write(postgres.home().join("data/pg_hba.conf"), rules).unwrap();
    postgres.restart().unwrap();
    for (server, by) in [(postgres, "password"), (Server::new(Mysql, &[]).unwrap(), "identified by")] {
        check(&server.create(&format!("{TABLE} create user me {by} '{PASSWORD}'; grant select on t to me")).unwrap());
    }
}

#[test]
fn a_password_comes_from_the_url_a_variable_or_a_file() {
    with_password(|database| {
        let ask = |home: &Home, url: String| home.run(&["query", "--source", &format!("db={url}"), VALUES]);
        let (home, bare) = (Home::new().with_variable("MINE", PASSWORD), database.url_as("me"));
        assert_eq!(ask(&home, database.url_as(&format!("me:{ESCAPED}"))).ok(), "one\n");
        assert_eq!(ask(&home, format!("{bare}?password={ESCAPED}")).ok(), "one\n");
        assert_eq!(ask(&home, format!("{bare}?password_env=MINE")).ok(), "one\n");
        let usual = if database.kind() == Postgres { "PGPASSWORD" } else { "MYSQL_PWD" };
        assert_eq!(ask(&Home::new().with_variable(usual, PASSWORD), bare.clone()).ok(), "one\n");
        ask(&home, bare.clone()).fails(1, &["`db`", "password_env"]);
        ask(&home, format!("{bare}?password_env=UNSET")).fails(1, &["`db`", "UNSET", "not set"]);
        ask(&home, format!("{bare}?password_file=absent")).fails(1, &["`db`", "/absent"]);
        ask(&home, format!("{bare}?password_fil=pw")).fails(1, &["`password_fil`", "`password_file`"]);

        home.write("pw", "stale\n");
        let server = home.serve(&[&format!("db={bare}?password_file=pw")]);
        server.call(&["query", VALUES]).fails(1, &["`db`", "right password"]);
        home.write("pw", format!("{PASSWORD}\n"));
        assert_eq!(server.ask(VALUES).items, ["one"]);
    });
}

#[test]
fn a_password_shows_nowhere() {
    with_password(|database| {
        let home = Home::new().with_variable("XWEIR_LOG", "trace");
        let (right, wrong) = (database.url_as(&format!("me:{ESCAPED}")), database.url_as("me:hunter2"));
        let by_parameter = format!("{}?password={ESCAPED}", database.url_as("me"));
        let server = home.start(&["serve", "--source", &format!("db={right}"), &format!("--source=wrong={wrong}")]);
        let adapter = home.start(&["adapter", &by_parameter]);
        let mut shown = String::new();
        for (args, code) in [
            (&["query", VALUES][..], 0),
            (&["explain", "--analyze", VALUES], 0),
            (&["query", "doc('wrong/t')"], 1),
            (&["source", "add", "more", &by_parameter], 0),
            (&["source", "add", "refused", &wrong], 1),
            (&["source", "add", "raw", &database.url_as(&format!("me:{PASSWORD}"))], 1),
            (&["source", "add", "words", "user=me password=hunter2"], 1),
            (&["source", "add", &right, "."], 1),
            (&["source", "describe", &right], 1),
            (&["source", "list"], 0),
            (&["source", "list", "--format", "json"], 0),
            (&["source", "list", "--format", &right], 2),
            (&["status"], 0),
            (&["status", &right], 2),
            (&[&right], 2),
        ] {
            let done = server.call(args);
            assert_eq!(done.code, code, "{args:?}: {done:?}");
            shown.extend([done.out, done.err]);
        }
        for process in [server.process.id(), server.adapter("db").unwrap(), adapter.process.id()] {
            shown += &std::fs::read_to_string(format!("/proc/{process}/cmdline")).unwrap();
        }
        shown.extend([server.log(), adapter.log()]);
        assert!(shown.contains("me:***@") && shown.contains("--source=wrong="));
        assert_eq!(shown.lines().find(|line| line.contains("hunter2")), None);

        // The catalog has kept it.
        server.stop();
        assert_eq!(home.serve(&[]).ask("doc('more/t')/t/row/v/string()").items, ["one"]);
    });
}

#[test]
fn a_user_of_mariadb_may_log_in_by_ed25519() {
    let (home, server) = (Home::new(), Server::mariadb(&["plugin-load-add=auth_ed25519"]).unwrap());
    let user = format!("create user me identified via ed25519 using password('{PASSWORD}'); grant select on t to me");
    let database = server.create(&format!("{TABLE} {user}")).unwrap();
    let ask = |user: &str| home.run(&["query", "--source", &format!("db={}", database.url_as(user)), VALUES]);
    assert_eq!(ask(&format!("me:{ESCAPED}")).ok(), "one\n");
    for user in ["me:wrong", "me"] {
        ask(user).fails(1, &["`db`", "right password"]);
    }
}
