//! PostgreSQL with `changes=feed`: every change shows at once, and the ordinary ones cost no read of the whole table.

use std::sync::OnceLock;

use xweir_test_databases::Kind::Postgres;
use xweir_test_databases::{Database, Route, Server as Engine};

use crate::connections::TABLE;
use crate::harness::{Home, Server, signal, wait_until};

const LOGICAL: [&str; 3] = ["wal_level=logical", "max_replication_slots=64", "max_prepared_transactions=8"];
const SLOTS: &str = "from pg_replication_slots where database = current_database()";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Reads {
    Part,
    All,
}
use Reads::{All, Part};

fn create(script: &str) -> Database<'static> {
    static ENGINE: OnceLock<Engine> = OnceLock::new();
    ENGINE.get_or_init(|| Engine::new(Postgres, &LOGICAL).unwrap()).create(script).unwrap()
}

/// For a test that restarts the server, watches all its transactions, or leaves one open, which holds up new slots.
fn own_engine(settings: &[&str]) -> Engine {
    Engine::new(Postgres, &[&LOGICAL[..], &["autovacuum=off"], settings].concat()).unwrap()
}

fn home() -> Home {
    Home::new().with_variable("XWEIR_LOG", "info,xweir_adapters=debug")
}

/// A stored view of all rows of one table.
struct Watched<'a> {
    server: Server<'a>,
    database: &'a Database<'a>,
    rows: String,
}

impl<'a> Watched<'a> {
    fn new(home: &'a Home, database: &'a Database<'a>, table: &str) -> Watched<'a> {
        let server = home.serve(&[&format!("db={}?changes=feed", database.url())]);
        let watched = Watched { server, database, rows: format!("doc('db/{table}')/*/row") };
        watched.await_slot(1);
        watched.server.view("rows", &watched.rows);
        watched
    }

    fn await_slot(&self, number: usize) {
        wait_until("the feed is ready", || (self.logged("the change feed is ready") >= number).then_some(()));
    }

    fn logged(&self, words: &str) -> usize {
        self.server.log().matches(words).count()
    }

    /// Checks the view against the source.
    #[track_caller]
    fn after(&self, change: &str) -> Reads {
        let full_reads = self.logged("reading all of");
        self.database.execute(change).unwrap();
        let stored = self.server.ask_with("prefer", "doc('rows')//row").items;
        let reads = if self.logged("reading all of") > full_reads { All } else { Part };
        assert_eq!(stored, self.server.ask_with("off", &self.rows).items, "{change}");
        reads
    }

    #[track_caller]
    fn check(&self, changes: &[(Reads, &str)]) {
        for &(reads, change) in changes {
            assert_eq!(self.after(change), reads, "{change}\n{}", self.server.log());
        }
    }
}

#[test]
fn ordinary_changes_are_read_in_part() {
    let script = "create table owner (id integer primary key); insert into owner values (1), (2);
        create table t (id integer primary key, v text, owner integer references owner on delete cascade);
        insert into t select n, 'v', 1 + (n = 4000)::integer from generate_series(1, 5000) n;
        create table other (n integer)";
    let (home, database) = (home(), create(script));
    Watched::new(&home, &database, "t").check(&[
        (Part, "update t set v = 'new' where id = 7"),
        (Part, "insert into t values (-1, 'first'), (9000, 'last')"),
        (Part, "delete from t where id = 2500"),
        (Part, "update t set id = 8000 where id = 3"),
        (Part, "insert into t values (5, 'x') on conflict (id) do update set v = 'merged'"),
        (Part, "copy t from stdin;\n7000\tcopied\t1\n\\.\n"),
        (Part, "delete from owner where id = 2"),
        (Part, "begin; update t set v = 'no'; rollback"),
        (
            Part,
            "begin; savepoint a; update t set v = 'kept' where id = 10; release a;
             savepoint b; delete from t; rollback to b; update t set v = 'too' where id = 4500; commit",
        ),
        (Part, "set synchronous_commit = off; update t set v = 'soon' where id = 11"),
        (Part, "insert into other select generate_series(1, 30000); truncate other; alter table other add m integer"),
        (Part, r"select pg_logical_emit_message(n = 1, 'p', '\xff00'::bytea) from generate_series(1, 2) n"),
        (Part, "vacuum analyze t"),
        (All, "update t set v = repeat('long', 300000) where id = 12"),
        (Part, "update t set owner = null where id = 12"),
        (All, "insert into t select generate_series(10000, 40000); delete from t where id > 10000"),
    ]);
}

#[test]
fn what_decoding_hides_is_read_in_full() {
    let script = "create type mood as enum ('sad', 'glad'); create type pair as (m mood, n integer);
        create table t (id integer primary key, v text, p pair[], u integer not null unique);
        insert into t values (1, 'one', array[('sad', 1)::pair], 1), (2, 'two', null, 2)";
    let (home, database) = (home(), create(script));
    Watched::new(&home, &database, "t").check(&[
        (All, "alter type mood rename value 'sad' to 'blue'"),
        (All, "alter type pair add attribute extra text"),
        (All, "alter table t alter v type text using upper(v)"),
        (All, "alter table t drop v, add v text default 'x'"),
        (All, "alter table t drop v, add v text default 'y'"),
        (Part, "update t set v = 'a' where id = 1"),
        (All, "alter table t rename to away; update away set v = 'b'; alter table away rename to t"),
        (All, "alter schema public rename to s; update s.t set v = 'c'; alter schema s rename to public"),
        (All, "alter table t replica identity using index t_u_key"),
        (All, "update t set id = 3 where id = 2"),
        (All, "alter table t replica identity nothing"),
        (All, "update t set id = 4 where id = 3"),
        (All, "delete from t where id = 4"),
        (All, "alter table t replica identity full"),
        (Part, "update t set id = 5"),
        (All, "alter table t replica identity default, drop constraint t_pkey, add primary key (id) deferrable"),
        (All, "update t set id = 6"),
        (All, "alter table t set unlogged"),
        (All, "update t set v = 'd'"),
        (All, "alter table t set logged"),
        (All, "truncate t"),
        (All, "drop table t; create table t (n integer)"),
        (All, "insert into t values (1)"),
        (All, "drop table t; create table s (); create table t as select 1 as id, 's'::regclass as r"),
        (All, "alter table s rename to r"),
        (All, "drop table t; create materialized view t as select count(*) as n from r; create unique index on t (n)"),
        (All, "insert into r default values; refresh materialized view concurrently t"),
    ]);
}

#[test]
fn rows_of_partitions_and_heirs_count_for_their_parent() {
    let script = "create table t (id integer primary key, v text) partition by range (id);
        create table low partition of t for values from (0) to (10);
        create table high (v text, id integer primary key); insert into high values ('high', 15);
        insert into t values (1, 'one'), (2, 'two')";
    let (home, database) = (home(), create(script));
    Watched::new(&home, &database, "t").check(&[
        (Part, "update low set v = 'new' where id = 1"),
        (All, "alter table t attach partition high for values from (10) to (20)"),
        (Part, "update t set id = 12 where id = 2"),
        (All, "truncate low"),
        (All, "alter table t detach partition high"),
        (All, "drop table t; create table t (id integer primary key, v text)"),
        (All, "alter table high inherit t"),
        (Part, "update high set v = 'heir' where id = 12"),
        (All, "create table keyless () inherits (t); insert into keyless values (3, 'three')"),
        (All, "update keyless set id = 30"),
    ]);
}

#[test]
fn odd_names_and_keys_are_spelled_as_in_xml() {
    let table = r#""my ""s"""."é: t""#;
    let script = format!(
        r#"create schema "my ""s"""; create domain "a]:b" as bigint;
        create table {table} ("v[" text, "K
k" text, c char(4), d "a]:b", u uuid, primary key ("K
k", c, d, u));
        insert into {table} select ' d[x]:1', E'it''s \\ <😀>\n new-tuple: ' || n, 'ab', -n, md5(n::text)::uuid
            from generate_series(1, 3000) n"#
    );
    let (home, database) = (home(), create(&script));
    Watched::new(&home, &database, r#"my "s".é: t"#).check(&[
        (Part, &format!(r#"update {table} set "v[" = 'new' where d = -5"#)),
        (Part, &format!("delete from {table} where d = -2000")),
        (Part, &format!("update {table} set \"K\nk\" = '', c = '' where d = -900")),
        (Part, &format!("delete from {table} where d = -900")),
    ]);
}

#[test]
fn a_commit_counts_when_it_shows() {
    let (home, engine) = (home(), own_engine(&["synchronous_standby_names=absent", "synchronous_commit=local"]));
    let database = engine.create(&format!("{TABLE} insert into t values (2, 'two')")).unwrap();
    let watched = Watched::new(&home, &database, "t");
    watched.check(&[
        (Part, "begin; savepoint a; update t set v = 'late' where id = 1; prepare transaction 'p'"),
        (Part, "update t set v = 'early' where id = 2"),
        (Part, "commit prepared 'p'"),
        (
            All,
            "alter schema public rename to s; begin; update s.t set v = 'in s'; prepare transaction 'p';
               alter schema s rename to public",
        ),
        (All, "commit prepared 'p'"),
    ]);
    // This commit is decoded while it waits for a standby, and shows only when that wait is cancelled.
    let waiting = "from pg_stat_activity where wait_event = 'SyncRep'";
    std::thread::scope(|scope| {
        scope.spawn(|| database.execute("set synchronous_commit = on; delete from t where id = 1").unwrap());
        wait_until("it waits", || database.execute(&format!("select 1 {waiting}")).ok().filter(|it| !it.is_empty()));
        watched.after("create table other (); select txid_current()");
        database.execute(&format!("select pg_cancel_backend(pid) {waiting}")).unwrap();
    });
    watched.check(&[(Part, "")]);
}

#[test]
fn a_lost_slot_costs_a_full_read_and_is_made_again() {
    let (home, engine) = (home(), own_engine(&[]));
    let database = engine.create(TABLE).unwrap();
    let watched = Watched::new(&home, &database, "t");
    let kill = format!("select pg_terminate_backend(active_pid, 60000) {SLOTS}; update t set v = 'lost'");
    watched.check(&[(All, &kill)]);
    watched.await_slot(2);
    watched.after("update t set v = 'found'");
    watched.check(&[(Part, "update t set v = 'again'")]);

    engine.restart().unwrap();
    watched.check(&[(All, "update t set v = 'restarted'")]);
    watched.await_slot(3);
    watched.after("update t set v = 'back'");
    watched.check(&[(Part, "update t set v = 'at last'")]);
}

#[test]
fn an_open_writer_holds_up_the_slot_but_no_query() {
    let (home, engine) = (home(), own_engine(&[]));
    let database = engine.create(&format!("{TABLE} begin; update t set v = 'two'; prepare transaction 'p'")).unwrap();
    let server = home.serve(&[&format!("db={}?changes=feed", database.url())]);
    let watched = Watched { server, database: &database, rows: "doc('db/t')/*/row".into() };
    watched.server.view("rows", &watched.rows);
    watched.check(&[(All, "insert into t values (2, 'more')")]);
    database.execute("commit prepared 'p'").unwrap();
    watched.await_slot(1);
    watched.check(&[(All, ""), (Part, "update t set v = 'three'")]);
}

#[test]
fn no_slot_outlives_the_server() {
    let (home, database) = (home(), create(TABLE));
    let slots = || database.execute(&format!("select count(*) {SLOTS}")).unwrap();
    let ends: [fn(Server); 3] =
        [|server| server.stop(), |server| drop(server), |server| signal("KILL", server.adapter("db").unwrap())];
    for end in ends {
        let server = home.serve(&[&format!("db={}?changes=feed", database.url())]);
        wait_until("there is a slot", || (slots() == "1\n").then_some(()));
        end(server);
        wait_until("the slot is gone", || (slots() == "0\n").then_some(()));
    }
}

#[test]
fn a_slot_that_is_read_through_sql_lets_go_of_a_bulk_load_without_the_servers_help() {
    let (home, engine) = (home(), own_engine(&["max_wal_senders=0"]));
    let database = engine.create(TABLE).unwrap();
    let watched = Watched::new(&home, &database, "t");
    // This process would log the running transactions every 15 s.
    let writer = database.execute("select pid from pg_stat_activity where backend_type = 'background writer'").unwrap();
    let writer = writer.trim().parse().unwrap();
    signal("STOP", writer);
    database.execute("create table bulk as select repeat('x', 1000) from generate_series(1, 10000)").unwrap();
    let holds_little = format!("select pg_current_wal_lsn() - restart_lsn < 5000000 {SLOTS}");
    wait_until("the slot lets go", || (database.execute(&holds_little).unwrap() == "t\n").then_some(()));
    signal("CONT", writer);
    watched.check(&[(Part, "update t set v = 'two'")]);
}

#[test]
fn a_source_that_cannot_have_a_feed_says_why_and_stays_fresh() {
    let unprivileged = create(&format!("{TABLE} create user plain; grant select on t to plain"));
    let unlogical = Engine::shared(Postgres).create(TABLE).unwrap();
    for (database, user, advice) in [(unprivileged, "plain", "REPLICATION"), (unlogical, "postgres", "set wal_level")] {
        let home = home();
        let server = home.serve(&[&format!("db={}?changes=feed", database.url_as(user))]);
        let watched = Watched { server, database: &database, rows: "doc('db/t')/*/row".into() };
        watched.server.view("rows", &watched.rows);
        wait_until("it warns", || (watched.logged(advice) > 0).then_some(()));
        watched.check(&[(All, "update t set v = 'two'"), (All, "delete from t")]);
        assert_eq!(watched.logged("there is no change feed"), 1);
    }
}

#[test]
fn an_idle_source_gets_no_writes() {
    let (home, engine) = (home(), own_engine(&["wal_writer_delay=10s"]));
    let database = engine.create(TABLE).unwrap();
    let watched = Watched::new(&home, &database, "t");
    // A commit that is not flushed calls for a barrier, which must not call for another.
    watched.check(&[(Part, "set synchronous_commit = off; update t set v = 'two'")]);
    let transactions = || database.execute("select pg_current_snapshot()").unwrap();
    let before = transactions();
    watched.check(&[(Part, ""); 5]);
    assert_eq!(transactions(), before);

    // Nor does the slot wait for a query to move on.
    let end = database.execute("update t set v = 'three'; select pg_current_wal_lsn()").unwrap();
    let has_moved = format!("select confirmed_flush_lsn >= '{}' {SLOTS}", end.trim());
    wait_until("the slot has moved", || (database.execute(&has_moved).unwrap() == "t\n").then_some(()));
}

#[test]
fn the_stream_is_never_taken_for_a_synchronous_standby() {
    let engine = Engine::postgres(Route::Direct, &[&LOGICAL[..], &["synchronous_commit=local"]].concat()).unwrap();
    let (home, database) = (home(), engine.create(TABLE).unwrap());
    let watched = Watched::new(&home, &database, "t");
    let streams = || database.execute("select count(*) from pg_stat_replication").unwrap();
    watched.check(&[(Part, "update t set v = 'two'")]);
    assert_eq!(streams(), "1\n");
    database.execute("alter system set synchronous_standby_names = '*'; select pg_reload_conf()").unwrap();
    watched.await_slot(2);
    wait_until("the stream has ended", || (streams() == "0\n").then_some(()));
    watched.after("update t set v = 'three'");
    watched.check(&[(Part, "update t set v = 'four'")]);
}

#[test]
fn a_transaction_that_stays_open_elsewhere_is_decoded_once() {
    let (home, engine) = (home(), Engine::postgres(Route::Direct, &LOGICAL).unwrap());
    let database = engine.create(&format!("{TABLE} create table other (v text)")).unwrap();
    let watched = Watched::new(&home, &database, "t");
    database
        .execute("begin; insert into other select 'x' from generate_series(1, 50000); prepare transaction 'p'")
        .unwrap();
    let decodings =
        || std::fs::read_to_string(engine.home().join("log")).unwrap().matches("starting logical decoding").count();
    watched.check(&[(Part, "update t set v = 'two'")]);
    let before = decodings();
    watched.check(&[
        (Part, "update t set v = 'three'"),
        (Part, "begin; delete from t; rollback"),
        (Part, "commit prepared 'p'"),
    ]);
    assert!(before > 0 && decodings() == before);
}
