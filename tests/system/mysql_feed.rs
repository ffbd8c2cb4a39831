//! How the changes of MariaDB and MySQL are noticed, with the binlog and without.

use std::sync::OnceLock;

use xweir_test_databases::Kind::Mysql;
use xweir_test_databases::{Database, Server as Engine};

use crate::connections::{TABLE, VALUES};
use crate::harness::{Home, Server, wait_until};

const BINLOG: [&str; 3] = ["log-bin=changes", "binlog-format=ROW", "server-id=1"];
const FEED: &str = "?changes=feed";
const NO_FEED: &str = "changes=feed is not in use";

/// One statement ends all watches of a server, so the tests that count readings take turns.
fn with_binlog(test: impl FnOnce(&Engine)) {
    static ENGINE: OnceLock<std::sync::Mutex<Engine>> = OnceLock::new();
    let engine = ENGINE.get_or_init(|| Engine::new(Mysql, &BINLOG).unwrap().into());
    test(&engine.lock().unwrap_or_else(|poisoned| poisoned.into_inner()));
}

fn home() -> Home {
    Home::new().with_variable("XWEIR_LOG", "info,xweir_adapters=debug")
}

/// The numbers from 1 to `last`, as the table `numbers` with the column `n`.
fn numbers(last: u32) -> String {
    let rows: Vec<String> = (1..=last).map(|number| format!("({number})")).collect();
    format!("create table numbers (n integer); insert into numbers values {};", rows.join(", "))
}

/// Makes a user with these grants, who may read the binlog.
fn follower(database: &Database, grants: &[&str]) -> String {
    let user = format!("follower_{}", database.name());
    let grants = grants.iter().chain(&["replication slave, replication client on *.*"]);
    let grants: String = grants.map(|grant| format!("grant {grant} to {user};")).collect();
    database.execute(&format!("create user {user}; {grants}")).unwrap();
    user
}

/// With a stored view of each table.
fn serve<'a>(home: &'a Home, url: String, tables: &[&str]) -> Server<'a> {
    let server = home.serve(&[&format!("db={url}")]);
    tables.iter().for_each(|table| server.view(&format!("of_{table}"), &format!("doc('db/{table}')/*/row")));
    server
}

/// Checks that a table's view shows a change at once. Returns whether the table was read in full to find it.
#[track_caller]
fn shows(server: &Server, database: &Database, table: &str, change: &str) -> bool {
    let (query, before) = (format!("doc('db/{table}')/*/row"), server.log().len());
    let old = server.ask_with("prefer", &query).items;
    database.execute(change).unwrap();
    let new = server.ask_with("prefer", &query).items;
    let was_read = server.log()[before..].contains("reading all of");
    assert_ne!(old, new, "{change}");
    assert_eq!(new, server.ask_with("off", &query).items, "{change}");
    was_read
}

#[test]
fn each_kind_of_change_shows_at_once() {
    let script = format!(
        "{TABLE} create table isam (id integer primary key) engine = MyISAM; create table bag (v integer);
         create view seen as select v from t;"
    );
    with_binlog(|engine| {
        for feed in ["", FEED] {
            let (home, database) = (home(), engine.create(&script).unwrap());
            let server = serve(&home, database.url() + feed, &["t", "isam", "bag", "seen"]);
            for (table, change) in [
                ("t", "insert into t values (2, 'two')"),
                ("t", "update t set v = 'uno' where id = 1"),
                ("t", "update t set id = 3 where id = 2"),
                ("t", "delete from t where id = 3"),
                ("t", "set binlog_format = STATEMENT; update t set v = 'said'"),
                ("t", "set binlog_format = MIXED; update t set v = 'mixed'"),
                ("t", "xa start 'x'; update t set v = 'xa'; xa end 'x'; xa prepare 'x'; xa commit 'x'"),
                ("t", "alter table t add column n integer default 5"),
                ("t", "alter table t rename column n to m"),
                ("t", "alter table t rename column m to M"),
                ("t", "alter table t modify M integer first"),
                ("seen", "update t set v = 'through'"),
                ("seen", "create or replace view seen as select id from t"),
                ("t", "truncate table t"),
                ("isam", "insert into isam values (1)"),
                ("bag", "insert into bag values (1), (1)"),
                ("bag", "delete from bag limit 1"),
                ("t", "rename table t to old, bag to t"),
            ] {
                shows(&server, &database, table, change);
            }
            server.view("all", "collection('db')/*/row/id");
            database.execute("create table late engine = MyISAM select 77 as id").unwrap();
            assert_eq!(server.ask("collection('db')/*/row/id[. = 77]/string()").items, ["77"]);
            assert!(!server.log().contains(NO_FEED), "{}", server.log());
        }
    });
}

#[test]
fn a_virtual_column_of_mariadb_may_change_with_no_write() {
    let engine = Engine::mariadb(&BINLOG).unwrap();
    let script = "create table clock (id integer, at double as (rand()) virtual); insert into clock (id) values (1)";
    for feed in ["", FEED] {
        let (home, database) = (home(), engine.create(script).unwrap());
        let server = serve(&home, database.url() + feed, &["clock"]);
        let time = || server.ask_with("prefer", "doc('db/clock')/*/row").items;
        assert_ne!(time(), time());
    }
}

#[test]
fn an_idle_server_is_not_read() {
    with_binlog(|engine| {
        // Only MariaDB shows that it is idle without a feed.
        for feed in if engine.is_mariadb() { &["", FEED][..] } else { &[FEED] } {
            let (home, database) = (home(), engine.create(TABLE).unwrap());
            let server =
                serve(&home, format!("{}?max_connections=1{}", database.url(), feed.replace('?', "&")), &["t"]);
            let statements = || database.execute("show global status like 'Com_stmt_prepare'").unwrap();
            // InnoDB goes on writing for a while after the last commit.
            wait_until("no statement is needed", || {
                let before = statements();
                (0..3).for_each(|_| drop(server.ask_with("prefer", VALUES).is("view_only", &["one"])));
                (statements() == before).then_some(())
            });
            let before = statements();
            server.ask_with("off", VALUES);
            assert_ne!(statements(), before, "the counter does not see a read");
        }
    });
}

#[test]
fn the_feed_names_the_rows_of_ordinary_changes() {
    let script = numbers(5)
        + "create table t (
            a tinyint, b decimal(30, 7), c float, d double, e date, f datetime(3), g timestamp(6) null, h time(1),
            i year, j bit(11), k enum('x'), l set('x'), m char(100), n varchar(300), o mediumblob, p point, q json,
            r binary(16) /*M! , s uuid */, id integer unsigned primary key, v varchar(9));
        insert into t select 1, 2.5, 3, 4, '2020-01-02', now(), now(), '1:2:3', 2020, 5, 'x', 'x', 'm', 'n', 'o',
            point(1, 2), '{}', 'r' /*M! , uuid() */, n, 'v' from numbers;
        create table pair (a mediumint, b varchar(9), c char(3) character set latin1, v integer, primary key (a, b, c));
        create table other (id integer primary key)";
    with_binlog(|engine| {
        let (home, database) = (home(), engine.create(&script).unwrap());
        let user = follower(&database, &["select on *"]);
        let server = serve(&home, database.url_as(&user) + FEED, &["t", "pair"]);
        for (table, change) in [
            ("t", "update t set v = 'new' where id = 2"),
            ("t", "insert into other values (1); update t set id = 4000000000 where id = 3"),
            ("t", "delete from t where id = 4000000000"),
            ("t", "begin; insert into t (id) values (7); savepoint s; replace into t (id) values (1); commit"),
            ("t", "flush binary logs; flush binary logs; update t set v = 'later'"),
            ("t", "set global binlog_checksum = none; update t set v = 'bare'; set global binlog_checksum = crc32"),
            ("t", "set binlog_row_image = minimal; update t set v = 'small' where id = 4"),
            ("t", "set binlog_row_image = minimal; update t set id = 9 where id = 5"),
            ("pair", "insert into pair values (-5, 'é<😀 ', 'a ', 1), (6, 'b', '', 2)"),
            ("pair", "update pair set b = 'B' where a = 6"),
            ("pair", "delete from pair where a = -5"),
        ] {
            assert!(!shows(&server, &database, table, change), "{change}: {}", server.log());
        }
        assert!(shows(&server, &database, "pair", "insert into pair values (1, 'a', 'é', 3)"));
        assert!(!shows(&server, &database, "pair", "delete from pair where a = 6"));
    });
}

#[test]
fn the_feed_names_rows_by_keys_of_every_usual_type() {
    // The type, the key of row `n`, and other keys.
    let keys = [
        ("bigint unsigned", "18446744073709540000 + n", ["0", "18446744073709551615"]),
        ("decimal(24, 11)", "(n - 2500) * 1000000.01", ["-0.00000000001", "9999999999999.99999999999"]),
        ("decimal(9, 0)", "n", ["0", "-999999999"]),
        ("binary(16)", "unhex(md5(n))", ["x'00'", "x'ff2020'"]),
        ("varbinary(20)", "unhex(md5(n))", ["''", "x'ff00'"]),
    ];
    with_binlog(|engine| {
        for (key_type, key, [one, other]) in keys {
            let script = format!(
                "{} create table t (id {key_type} primary key, n integer); insert into t select {key}, n from numbers",
                numbers(5000)
            );
            let (home, database) = (home(), engine.create(&script).unwrap());
            let server = serve(&home, database.url() + FEED, &["t"]);
            for change in [
                "update t set n = -n where n in (7, 2500, 4999)",
                &format!("insert into t values ({one}, 0)"),
                &format!("update t set id = {other} where n = 0"),
                "delete from t where n = 0",
                "delete from t where n = 1234",
            ] {
                assert!(!shows(&server, &database, "t", change), "{key_type}, {change}: {}", server.log());
            }
        }
    });
}

#[test]
fn the_feed_names_the_rows_of_compressed_changes() {
    let engine = Engine::new(Mysql, &BINLOG).unwrap();
    let compress = if engine.is_mariadb() {
        "set global log_bin_compress = 1, log_bin_compress_min_len = 10"
    } else {
        "set global binlog_transaction_compression = 1"
    };
    let script = format!("create table t (id integer primary key, v text); {compress}");
    let (home, database) = (home(), engine.create(&script).unwrap());
    let server = serve(&home, database.url() + FEED, &["t"]);
    for change in [
        "insert into t values (1, repeat('a', 900)), (2, repeat('b', 900))",
        "begin; update t set id = 3 where id = 1; insert into t values (4, repeat('c', 60000)); commit",
        "delete from t where id = 2",
    ] {
        assert!(!shows(&server, &database, "t", change), "{change}: {}", server.log());
    }
    let events = database.execute("show binlog events").unwrap();
    assert!(events.contains("_compressed") || events.contains("Transaction_payload"), "{events}");
    assert!(shows(&server, &database, "t", "alter table t add n integer default 1"));
    assert!(!shows(&server, &database, "t", "update t set n = 2 where id = 3"), "{}", server.log());
}

#[test]
fn a_cascade_from_a_table_that_keeps_its_history_is_seen() {
    let engine = Engine::mariadb(&BINLOG).unwrap();
    let period = "since timestamp(6) as row start, till timestamp(6) as row end, period for system_time (since, till),";
    for columns in ["", period] {
        let script = format!(
            "create table owner (id integer, {columns} primary key (id)) with system versioning;
             create table pet (id integer primary key, owner integer references owner (id) on delete cascade);
             insert into owner (id) values (1), (2); insert into pet values (5, 1), (6, 2)"
        );
        let (home, database) = (home(), engine.create(&script).unwrap());
        let server = serve(&home, database.url() + FEED, &["pet"]);
        assert!(shows(&server, &database, "pet", "delete from owner where id = 2"));
    }
}

#[test]
fn cascades_are_seen_though_the_binlog_has_no_rows_for_them() {
    let script = "create table a (id integer primary key, v integer);
        create table b (id integer primary key, foreign key (id) references a (id) on delete cascade on update cascade);
        create table c (id integer primary key, b integer,
            foreign key (b) references b (id) on delete set null on update cascade);
        insert into a values (1, 0), (2, 0), (3, 0); insert into b select id from a;
        insert into c select id, id from a";
    // With privileges on its columns alone, a user can read a table and see none of its foreign keys.
    let grants_and_sees_all = [
        (&["select on a", "select on b", "select on c"][..], true),
        (&["select on c"], false),
        (&["select (id, b) on c"], false),
        (&["select on a", "select (id) on b", "select on c"], false),
    ];
    with_binlog(|engine| {
        for (grants, sees_all) in grants_and_sees_all {
            let (home, database) = (home(), engine.create(script).unwrap());
            let user = follower(&database, grants);
            let server = serve(&home, database.url_as(&user) + FEED, &["c"]);
            assert!(shows(&server, &database, "c", "update a set id = 9 where id = 1"));
            assert!(shows(&server, &database, "c", "delete from a where id = 2"));
            let was_read = shows(&server, &database, "c", "update a set v = 1; insert into c values (4, 3)");
            assert_eq!(was_read, !sees_all, "{grants:?}");
        }
    });
}

/// A commit that waits for a replica is in the binlog, and does not yet show.
#[test]
fn a_commit_that_is_logged_long_before_it_shows_is_not_missed() {
    let waits = ["rpl-semi-sync-master-wait-point=AFTER_SYNC", "rpl-semi-sync-master-timeout=3600000"];
    let engine = Engine::mariadb(&[&BINLOG[..], &waits].concat()).unwrap();
    let by_key = "doc('db/t')/t/row[id = 1]/v/string()";
    for (feed, format) in [(FEED, "ROW"), (FEED, "STATEMENT"), ("", "ROW")] {
        let (home, database) = (home(), engine.create(TABLE).unwrap());
        let server = serve(&home, database.url() + feed, &["t"]);
        database.execute("set global rpl_semi_sync_master_enabled = 1").unwrap();
        let seen = std::thread::scope(|scope| {
            scope.spawn(|| database.execute(&format!("set binlog_format = {format}; update t set v = 'two'")).unwrap());
            let waiting = || database.execute("show status like 'Rpl_semi_sync_master_wait_sessions'").unwrap();
            wait_until("the commit waits", || waiting().ends_with("\t1\n").then_some(()));
            let seen = [by_key, VALUES, VALUES, by_key].map(|query| server.call(&["query", query]).out);
            database.execute("set global rpl_semi_sync_master_enabled = 0").unwrap();
            seen
        });
        assert_eq!(seen, ["one\n"; 4]);
        assert_eq!(server.ask(by_key).items, ["two"]);
        assert_eq!(server.ask(VALUES).items, ["two"]);
    }
}

#[test]
fn a_look_up_by_key_fetches_changed_rows_only_if_its_own_is_among_them() {
    let script =
        "create table t (id varchar(9) primary key, v integer); insert into t values ('a', 1), ('b', 2), ('c', 3)";
    with_binlog(|engine| {
        let (home, database) = (home(), engine.create(script).unwrap());
        let user = follower(&database, &["select on t"]);
        let server = serve(&home, database.url_as(&user) + FEED, &["t"]);
        let by_key = |id: &str| format!("doc('db/t')/t/row[id = '{id}']/*[2]/string()");
        let look_up = |id: &str| server.ask_with("prefer", &by_key(id)).items;
        let fetches = || server.log().matches("rows of table").count();
        assert_eq!(look_up("a"), ["1"]);
        database.execute("update t set v = 20 where id = 'b'").unwrap();
        wait_until("a look-up fetches nothing", || {
            database.execute("update t set v = v + 1 where id = 'c'").unwrap();
            let before = fetches();
            assert_eq!(look_up("a"), ["1"]);
            (fetches() == before).then_some(())
        });
        assert_eq!(look_up("b"), ["20"]);
        database.execute("update t set id = 'B' where id = 'b'").unwrap();
        assert_eq!([look_up("B"), look_up("b")], [vec!["20"], vec![]]);

        // Neither of these is a change to any row, and the second is not even in the binlog.
        database.execute("alter table t add column w integer default 7 after id").unwrap();
        assert_eq!(look_up("a"), ["7"]);
        database.execute(&format!("set sql_log_bin = 0; revoke select on t from {user}")).unwrap();
        server.call(&["query", "--cache", "prefer", &by_key("a")]).fails(1, &["denied", "GRANT SELECT"]);
    });
}

#[test]
fn steady_writes_cause_no_full_reading() {
    let script = numbers(3000)
        + "create table t (id integer primary key, v integer); insert into t select n, 0 from numbers;
        create table done (id integer);
        delimiter //
        create procedure write_on() while not exists (select * from done) do
            update t set v = v + if(id = 1, 1, -1) where id in (1, 2999); do sleep(0.002);
        end while//";
    with_binlog(|engine| {
        let (home, database) = (home(), engine.create(&script).unwrap());
        let (log, sums) = std::thread::scope(|scope| {
            scope.spawn(|| database.execute("call write_on()").unwrap());
            let asking = scope.spawn(|| {
                let server = serve(&home, database.url() + FEED, &["t"]);
                let before = server.log().len();
                let sums = [(); 10].map(|()| server.ask_with("prefer", "sum(doc('db/t')/t/row/v)").items.concat());
                (server.log().split_off(before), sums)
            });
            let asked = asking.join();
            database.execute("insert into done values (1)").unwrap();
            asked.unwrap()
        });
        assert!(sums == ["0"; 10] && !log.contains("reading all of"), "{sums:?} {log}");
    });
}

#[test]
fn a_lost_feed_misses_nothing_and_starts_again() {
    let (home, engine) = (home(), Engine::new(Mysql, &BINLOG).unwrap());
    let database = engine.create(TABLE).unwrap();
    let servers = [FEED, ""].map(|feed| (Home::new(), database.url() + feed));
    let (server, others) = (
        serve(&home, database.url() + FEED, &["t"]),
        servers.each_ref().map(|(home, url)| serve(home, url.clone(), &["t"])),
    );
    let readers =
        || database.execute("select id from information_schema.processlist where command = 'Binlog Dump'").unwrap();
    assert_eq!(readers().lines().count(), 2);
    let kill = || readers().lines().for_each(|id| drop(database.execute(&format!("kill {id}"))));
    let reset = || {
        kill();
        let statement = if engine.is_mariadb() { "reset master" } else { "reset binary logs and gtids" };
        wait_until("the binlog is reset", || database.execute(statement).map(drop).ok())
    };
    let losses: [&dyn Fn(); 3] = [&kill, &|| engine.restart().unwrap(), &reset];
    for (round, lose) in losses.into_iter().enumerate() {
        lose();
        database.execute(&format!("update t set v = '{round}'")).unwrap();
        for server in others.iter().chain([&server]) {
            assert_eq!(server.ask(VALUES).items, [round.to_string()]);
        }
        assert!(!shows(&server, &database, "t", "update t set v = 'again'"), "{}", server.log());
    }
}

#[test]
fn a_server_or_user_that_cannot_have_a_feed_is_named_once_and_stays_strict() {
    let check = |engine: &Engine, grant: &str, advice: &str| {
        let (home, database) = (home(), engine.create(TABLE).unwrap());
        let user = format!("unfed_{}", database.name());
        database.execute(&format!("create user {user}; grant select{grant} on *.* to {user}")).unwrap();
        let server = serve(&home, database.url_as(&user) + FEED, &["t"]);
        shows(&server, &database, "t", "update t set v = 'two'");
        let log = server.log();
        assert!(log.matches(NO_FEED).count() == 1 && log.contains(advice), "{log}");
    };
    let all = ", replication slave, replication client";
    with_binlog(|engine| {
        check(engine, "", "GRANT REPLICATION SLAVE");
        check(engine, ", replication client", "GRANT REPLICATION SLAVE");
    });
    check(Engine::shared(Mysql), all, "log_bin");
    let engine = Engine::mariadb(&["log-bin=changes", "binlog-ignore-db=db1"]).unwrap();
    check(&engine, all, "binlog_format=ROW");
    let settings = engine.create("set global binlog_format = ROW").unwrap();
    check(&engine, all, "binlog_ignore_db");
    settings.execute("set global gtid_slave_pos = '7-7-7'").unwrap();
    check(&engine, all, "log_slave_updates");
}
