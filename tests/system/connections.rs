//! Connections to PostgreSQL, MariaDB and MySQL: privileges, restarts, cancellation, and tables that change their shape.

use xweir_test_databases::Kind::{self, Mysql, Postgres};
use xweir_test_databases::{Database, Server};

use crate::harness::{Home, wait_until};

pub const TABLE: &str = "create table t (id integer primary key, v varchar(9)); insert into t values (1, 'one');";
pub const VALUES: &str = "doc('db/t')/t/row/v/string()";

/// Counts the other sessions of the database that meet a condition.
fn sessions(database: &Database, on_postgres: &str, on_mysql: &str) -> usize {
    let sql = match database.kind() {
        Postgres => {
            format!("pg_stat_activity where datname = current_database() and pid <> pg_backend_pid() and {on_postgres}")
        }
        _ => format!("information_schema.processlist where db = database() and id <> connection_id() and {on_mysql}"),
    };
    database.execute(&format!("select count(*) from {sql}")).unwrap().trim().parse().unwrap()
}

fn sleepers(database: &Database) -> usize {
    sessions(database, "wait_event = 'PgSleep'", "state = 'User sleep'")
}

fn slow_view(kind: Kind) -> &'static str {
    match kind {
        Postgres => "create view slow as select id, pg_sleep(3600)::text as v from t;",
        _ => "create view slow as select id, sleep(3600) as v from t;",
    }
}

#[test]
fn a_database_that_is_away_is_named_and_the_others_work() {
    for kind in [Postgres, Mysql] {
        let (home, engine) = (Home::with_shop(), Server::new(kind, &[]).unwrap());
        let database = engine.create(TABLE).unwrap();
        engine.stop().unwrap();
        let server = home.serve(&[&format!("db={}", database.url()), "shop=shop"]);
        let away = ["source `db`", "cannot reach", &format!("127.0.0.1:{}", engine.port())];
        assert!(away.iter().all(|word| server.log().contains(word)), "{}", server.log());
        server.call(&["query", VALUES]).fails(1, &away);
        server.call(&["source", "add", "again", &database.url()]).fails(1, &["`again`", "cannot reach"]);
        home.run(&["adapter", &database.url(), "--listen", "127.0.0.1:0"]).fails(1, &["cannot reach"]);
        assert_eq!(server.ask("count(collection('shop'))").items, ["2"]);

        engine.start().unwrap();
        server.view("rows", "doc('db/t')/t/row");
        server.ask(VALUES).is("view_only", &["one"]);
        server
            .call(&["source", "add", "typo", &format!("{}x", database.url())])
            .fails(1, &["`typo`", "database's name"]);
        // The pool's connections are now dead, which no query may notice.
        engine.restart().unwrap();
        database.execute("update t set v = 'two'").unwrap();
        assert_eq!(server.ask(VALUES).items, ["two"]);
        engine.stop().unwrap();
        server.call(&["query", VALUES]).fails(1, &away);
    }
}

#[test]
fn a_host_that_never_answers_is_given_up() {
    let (home, silent) = (Home::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    for scheme in ["postgres", "mysql"] {
        let source = format!("db={scheme}://me@{}/d?connect_timeout=1", silent.local_addr().unwrap());
        home.run(&["query", "--source", &source, VALUES]).fails(1, &["`db`", "no answer in 1 s"]);
    }
}

#[test]
fn a_unix_socket_serves_as_well() {
    let home = Home::new();
    let postgres = Server::new(Postgres, &["unix_socket_directories=/tmp"]).unwrap();
    let (first, second) = (postgres.create(TABLE).unwrap(), Server::shared(Mysql).create(TABLE).unwrap());
    for source in [
        format!("db=postgresql:///{}?host=/tmp&port={}&user=postgres", first.name(), postgres.port()),
        format!("db=mariadb://root@/{}?socket={}/socket", second.name(), Server::shared(Mysql).home().display()),
    ] {
        assert_eq!(home.run(&["query", "--source", &source, VALUES]).ok(), "one\n");
    }
    postgres.stop().unwrap();
}

#[test]
fn a_missing_privilege_is_named() {
    for kind in [Postgres, Mysql] {
        let script = format!("{TABLE} create table pay (id integer, amount integer); create table shut (id integer)");
        let (home, database) = (Home::new(), Server::shared(kind).create(&script).unwrap());
        let user = format!("reader_{}", database.name());
        database
            .execute(&format!("create user {user}; grant select on t to {user}; grant select (id) on pay to {user}"))
            .unwrap();
        let server = home.serve(&[&format!("db={}", database.url_as(&user))]);
        server.view("rows", "doc('db/t')/t/row");
        for table in ["pay", "shut"] {
            let query = format!("doc('db/{table}')/*/row/id");
            server.call(&["query", &query]).fails(1, &["`db`", "permission denied", table, "GRANT SELECT"]);
        }
        assert_eq!(server.ask("collection('db')/*/name()").items, ["t"]);
        database.execute(&format!("revoke select on t from {user}")).unwrap();
        server.call(&["query", "--cache", "prefer", VALUES]).fails(1, &["`db`", "permission denied"]);
    }
}

/// On a server of its own, since a commit in any database counts as a change.
#[test]
fn an_idle_postgresql_is_checked_with_one_message_and_a_commit_still_shows() {
    let postgres = Server::new(Postgres, &["timezone=Asia/Seoul"]).unwrap();
    let (home, database) = (Home::new(), postgres.create(TABLE).unwrap());
    let server = home.serve(&[&format!("db={}", database.url())]);
    server.view("rows", "doc('db/t')/t/row");
    for (old, new) in [("one", "two"), ("two", "three")] {
        wait_until("a check needs no snapshot", || {
            server.ask_with("prefer", VALUES).is("view_only", &[old]);
            // A snapshot after it would have left another last statement.
            (sessions(&database, "query like 'BEGIN%ROLLBACK'", "") == 1).then_some(())
        });
        database.execute(&format!("update t set v = '{new}'")).unwrap();
        assert_eq!(server.ask(VALUES).items, [new]);
    }
}

#[test]
fn a_query_that_is_given_up_stops_in_the_database() {
    for kind in [Postgres, Mysql] {
        let (home, database) = (Home::new(), Server::shared(kind).create(&[TABLE, slow_view(kind)].concat()).unwrap());
        let server = home.serve(&[&format!("db={}?max_connections=1", database.url())]);
        let mut client = home.command(&["query", "--server", &server.address, "doc('db/slow')"]).spawn().unwrap();
        wait_until("the statement runs", || (sleepers(&database) == 1).then_some(()));
        // The only connection is taken.
        server.call(&["query", "--timeout", "200ms", VALUES]).fails(1, &["timeout"]);
        client.kill().and_then(|()| client.wait()).unwrap();
        wait_until("the statement has stopped", || (sleepers(&database) == 0).then_some(()));
        assert_eq!(server.ask(VALUES).items, ["one"]);
    }
}

#[test]
fn connections_are_bounded_and_survive_a_reader_that_stops_early() {
    let rows: Vec<String> = (2..=50_000).map(|id| format!("({id}, 'more')")).collect();
    for kind in [Postgres, Mysql] {
        let script = format!("{TABLE} insert into t values {}", rows.join(", "));
        let (home, database) = (Home::new(), Server::shared(kind).create(&script).unwrap());
        let server = home.serve(&[&format!("db={}?max_connections=2", database.url())]);
        let query = "exists(doc('db/t')/t/row[string-length(v) = 3]), doc('db/t')/t/row[id = 50000]/v/string()";
        std::thread::scope(|scope| {
            for _ in 0..6 {
                scope.spawn(|| assert_eq!(server.ask_with("off", query).items, ["true", "more"]));
            }
        });
        assert_eq!(server.ask("sum(doc('db/t')/t/row/string-length(v))").items, ["199999"]);
        // A third watches PostgreSQL for restarts, or is MariaDB's second reader. With none, the count would be blind.
        wait_until("few are left", || {
            (1..=3).contains(&sessions(&database, "application_name = 'xweir'", "true")).then_some(())
        });
    }
}

#[test]
fn a_table_that_is_altered_or_dropped_never_gives_the_old_answer() {
    for kind in [Postgres, Mysql] {
        let (home, database) = (Home::new(), Server::shared(kind).create(TABLE).unwrap());
        let server = home.serve(&[&format!("db={}", database.url())]);
        server.view("rows", "doc('db/t')/t/row");
        for (change, rows) in [
            ("alter table t add column n integer default 5", &["<row><id>1</id><v>one</v><n>5</n></row>"][..]),
            ("alter table t rename column v to w", &["<row><id>1</id><w>one</w><n>5</n></row>"]),
            ("alter table t drop column w", &["<row><id>1</id><n>5</n></row>"]),
            ("truncate table t", &[]),
            (
                "drop table t; create table t (d date); insert into t values ('2024-01-02')",
                &["<row><d>2024-01-02</d></row>"],
            ),
        ] {
            database.execute(change).unwrap();
            assert_eq!(server.ask("doc('db/t')/t/row").items, rows, "{kind:?} {change}");
        }
        database.execute("drop table t").unwrap();
        server.call(&["query", "doc('rows')"]).fails(1, &["`db`", "no table"]);
    }
}

/// Makes the view `gate`, whose reader waits for a sign that no snapshot hides.
fn gate(kind: Kind) -> &'static str {
    match kind {
        Postgres => {
            "create sequence opened; create function pass() returns integer language plpgsql as
             $$ begin while not (select is_called from opened) loop perform pg_sleep(0.01); end loop; return 1; end $$;
             create view gate as select pass() as n;"
        }
        _ => {
            "\ndelimiter //\ncreate function pass() returns integer begin
             while not exists (select * from information_schema.user_privileges
                 where grantee like concat('''', database(), '_open''%'))
             do do sleep(0.01); end while; return 1; end//\ndelimiter ;\n create view gate as select pass() as n;"
        }
    }
}

/// Counts the rows of the tables `before` and `after`, in a query that waits between the two while the change is made.
fn ask_around(database: &Database, before: &str, change: &str, after: &str) -> Vec<String> {
    let home = Home::new();
    let server = home.serve(&[&format!("db={}", database.url())]);
    // Each name depends on the value before it, so that the tables are read in this order.
    let query = format!(
        "let $before := count(doc('db/{before}')/*/row)
         let $gate := doc(concat('db/', if ($before >= 0) then 'gate' else ''))/gate/row/n
         return ($before, count(doc(concat('db/', if ($gate = 1) then '{after}' else ''))/*/row))"
    );
    let open_gate = match database.kind() {
        Postgres => "select nextval('opened')".into(),
        // Unlike a table or a schema, a user shows inside a snapshot.
        _ => format!("create user {}_open", database.name()),
    };
    std::thread::scope(|scope| {
        let asking = scope.spawn(|| server.ask_with("off", &query).items);
        wait_until("the query is at the gate", || (sleepers(database) == 1).then_some(()));
        database.execute(&format!("{change}; {open_gate}")).unwrap();
        asking.join().unwrap()
    })
}

/// The new table looks empty to the snapshot.
#[test]
fn a_table_that_is_replaced_during_a_query_does_not_seem_empty() {
    for kind in [Postgres, Mysql] {
        let again = format!("drop table t; {}", TABLE.trim_end_matches(';'));
        for replace in ["truncate table t; insert into t values (1, 'one')", &again] {
            let script = format!("{TABLE} create table other (n integer); {}", gate(kind));
            let database = Server::shared(kind).create(&script).unwrap();
            assert_eq!(ask_around(&database, "other", replace, "t"), ["0", "1"], "{kind:?} {replace}");
        }
    }
}

/// PostgreSQL finds partitions and heirs in the newest catalog, and their rows in the snapshot.
#[test]
fn rows_of_a_table_that_changes_its_parent_during_a_query_count_once() {
    let partitions =
        "create table old (n integer) partition by list (n); create table new (like old) partition by list (n);
        create table part partition of old default;";
    let heirs = "create table old (n integer); create table new (n integer); create table part () inherits (old);";
    for (tables, change) in [
        (partitions, "alter table old detach partition part; alter table new attach partition part default"),
        (heirs, "alter table part no inherit old; alter table part inherit new"),
    ] {
        for (before, after, expected) in [("old", "new", ["0", "1"]), ("new", "old", ["1", "0"])] {
            let script = format!("{tables} insert into part values (1); {}", gate(Postgres));
            let database = Server::shared(Postgres).create(&script).unwrap();
            assert_eq!(ask_around(&database, before, change, after), expected, "{before} and {after}: {change}");
        }
    }
}

#[test]
fn a_change_of_parent_that_was_rolled_back_fails_no_query() {
    let script = "create table t (n integer) partition by list (n); create table part partition of t default;
        insert into t values (1); begin; alter table t detach partition part; rollback";
    let (home, database) = (Home::new(), Server::shared(Postgres).create(script).unwrap());
    assert_eq!(home.serve(&[&format!("db={}", database.url())]).ask("string(doc('db/t'))").items, ["1"]);
}
