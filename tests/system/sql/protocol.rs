//! The PostgreSQL protocol, with real clients.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls};

use super::BOOKS;
use crate::harness::{Home, Server, wait_until};

const ENDLESS: &str = "SELECT count(*) FROM generate_series(1, 1000000000000) WHERE value % 7 = 9";

fn shop(home: &Home) -> Server<'_> {
    home.sql(
        "s.db",
        "create table stock (id integer primary key, kept numeric(5,1)); insert into stock values (1, 2.5), (2, 0)",
    );
    let server = home.serve_sql(&["shop=shop", "db=sqlite:s.db"]);
    server.sql(BOOKS).ok();
    server
}

fn output(command: &mut Command) -> String {
    let done = command.output().unwrap();
    assert!(done.status.success() && done.stderr.is_empty(), "{command:?}: {}", String::from_utf8_lossy(&done.stderr));
    String::from_utf8(done.stdout).unwrap()
}

async fn client(server: &Server<'_>) -> Client {
    let (client, connection) = tokio_postgres::connect(&server.sql_url(), NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

#[test]
fn psql_joins_and_describes() {
    let home = Home::with_shop();
    let server = shop(&home);
    let psql = |command: &str| output(Command::new("psql").args(["-XAt", &server.sql_url(), "-c", command]));
    assert_eq!(psql("SELECT title, kept FROM books JOIN db.stock USING (id) ORDER BY id"), "Seven|2.5\nTides|0.0\n");
    assert_eq!(psql("\\d"), "db|stock|table|xweir\npublic|books|view|xweir\n");
    assert_eq!(psql("\\dt"), "db|stock|table|xweir\n");
    assert_eq!(psql("\\dv bo*"), "public|books|view|xweir\n");
    assert_eq!(psql("\\d books"), "id|integer|||\ntitle|text|||\nprice|numeric(6,2)|||\n");
    assert_eq!(psql("\\d db.stock"), "id|bigint|||\nkept|numeric(5,1)|||\n");
    assert_eq!(psql("\\df"), "");
    assert_eq!(psql("\\dn"), "db|xweir\npublic|xweir\n");
    for (command, says) in
        [("\\d+ books", "price"), ("\\d+ stock", "kept"), ("\\dt+", "stock"), ("\\l", "shop|"), ("\\du", "ann")]
    {
        assert!(psql(command).contains(says), "{command}");
    }
    let columns = "SELECT column_name, data_type FROM information_schema.columns WHERE table_schema = 'db' ORDER BY ordinal_position";
    assert_eq!(psql(columns), "id|bigint\nkept|numeric\n");
    server.view("all", r#"collection("shop")"#);
    let modes = psql(
        "SELECT max(id) FROM books; SHOW xweir.summary; SET xweir.cache = off; SELECT max(id) FROM books; SHOW xweir.summary",
    );
    assert!(modes.starts_with("4\nview_only|all|") && modes.contains("SET\n4\nsource_only|"), "{modes}");
}

#[test]
fn psycopg_sends_parameters_and_reads_every_type() {
    let home = Home::with_shop();
    let (server, script) =
        (shop(&home), Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/system/sql/with_psycopg.py"));
    assert_eq!(output(Command::new("python3").arg(script).arg(server.sql_url())), "done\n");
}

#[tokio::test]
async fn tokio_postgres_prepares_and_fetches_in_parts() {
    let home = Home::with_shop();
    let server = shop(&home);
    let mut client = client(&server).await;
    let statement =
        client.prepare("SELECT id, title FROM books WHERE id = ANY($1) AND title <> $2 LIMIT $3").await.unwrap();
    assert_eq!(statement.params().iter().map(|of| of.name()).collect::<Vec<_>>(), ["_int4", "text", "int8"]);
    let rows = client.query(&statement, &[&vec![1, 2, 4], &"Tides", &5_i64]).await.unwrap();
    assert_eq!(
        rows.iter().map(|row| (row.get(0), row.get(1))).collect::<Vec<(i32, &str)>>(),
        [(1, "Seven"), (4, "Twice")]
    );
    for query in ["SELECT 1 WHERE $1", "SELECT count(*) HAVING $1", "SELECT 1 WHERE NOT NOT ($1)"] {
        for (truth, count) in [(Some(true), 1), (Some(false), 0), (None, 0)] {
            assert_eq!(client.query(query, &[&truth]).await.unwrap().len(), count, "{query}, with {truth:?}");
        }
    }
    let moment = SystemTime::UNIX_EPOCH + Duration::from_micros(1_234_567_890_123_456);
    let row = client
        .query_one(
            "SELECT $1::timestamptz, $2::bytea, $3::float8, $4::bool",
            &[&moment, &&b"\0\xff"[..], &0.1, &None::<bool>],
        )
        .await
        .unwrap();
    assert_eq!((row.get(0), row.get(1), row.get(2), row.get(3)), (moment, &b"\0\xff"[..], 0.1, None::<bool>));

    let transaction = client.transaction().await.unwrap();
    let portal = transaction.bind("SELECT n FROM XMLTABLE('1 to 1000' COLUMNS n INT PATH '.')", &[]).await.unwrap();
    for (most, first, count) in [(300, 1, 300), (0, 301, 700)] {
        let rows = transaction.query_portal(&portal, most).await.unwrap();
        assert_eq!((rows[0].get(0), rows.len()), (first, count));
    }
    let code = |error: tokio_postgres::Error| error.code().unwrap().clone();
    assert_eq!(
        code(transaction.execute("DELETE FROM books", &[]).await.unwrap_err()),
        SqlState::READ_ONLY_SQL_TRANSACTION
    );
    assert_eq!(code(transaction.query("SELECT 1", &[]).await.unwrap_err()), SqlState::IN_FAILED_SQL_TRANSACTION);
    transaction.rollback().await.unwrap();

    client.batch_execute("CREATE OR REPLACE VIEW books AS SELECT 1::bigint AS id, 'a' AS title").await.unwrap();
    assert_eq!(
        code(client.query(&statement, &[&vec![1], &"", &1_i64]).await.unwrap_err()),
        SqlState::FEATURE_NOT_SUPPORTED
    );
}

#[tokio::test]
async fn a_statement_stops_when_it_is_cancelled_times_out_or_loses_its_client() {
    let home = Home::new();
    let server = home.serve_sql(&[]);
    let client = client(&server).await;
    let cancel_on = async {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            client.cancel_token().cancel_query(NoTls).await.unwrap();
        }
    };
    let error = tokio::select! { done = client.simple_query(ENDLESS) => done.unwrap_err(), never = cancel_on => never };
    assert_eq!(error.code(), Some(&SqlState::QUERY_CANCELED));
    client.batch_execute("SET statement_timeout = '200ms'").await.unwrap();
    assert!(client.query(ENDLESS, &[]).await.unwrap_err().as_db_error().unwrap().message().contains("timeout"));

    let threads = || {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", server.process.id())).unwrap();
        tasks
            .flatten()
            .filter(|task| std::fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name == "sql-scans\n"))
            .count()
    };
    wait_until("the earlier statements have ended", || (threads() == 0).then_some(()));
    let socket = raw(&server, &message(b'Q', format!("{ENDLESS}\0").as_bytes()));
    wait_until("it runs", || (threads() == 1).then_some(()));
    drop(socket);
    wait_until("it stops", || (threads() == 0).then_some(()));
}

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[kind][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

/// A connection that has sent its startup, and then `bytes`.
fn raw(server: &Server, bytes: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(server.sql_address()).unwrap();
    socket.write_all(&[&message(0, b"\0\x03\0\0user\0ann\0\0")[1..], bytes].concat()).unwrap();
    socket
}

#[tokio::test]
async fn a_malformed_message_closes_its_connection_alone() {
    let home = Home::new();
    let server = home.serve_sql(&[]);
    let other = client(&server).await;
    let until_closed = |mut socket: TcpStream| {
        let mut answer = Vec::new();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let is_open =
            socket.read_to_end(&mut answer).is_err_and(|error| error.kind() != std::io::ErrorKind::ConnectionReset);
        assert!(!is_open);
        String::from_utf8_lossy(&answer).into_owned()
    };
    for bytes in [
        message(b'?', b"x"),
        message(b'B', b"\0\0\0\x09"),
        message(b'D', b"X\0"),
        message(b'E', b""),
        b"Q\0\0\0\x01".to_vec(),
        b"Q\x7f\xff\xff\xff".to_vec(),
    ] {
        assert!(until_closed(raw(&server, &bytes)).contains("08P01"), "{bytes:?}");
    }
    for start in [&b"GET / HTTP/1.1\r\n\r\n"[..], b"\0\0\0\x08\0\x03\0\0", b"\0\0\0\x0c\x04\xd2\x16\x2e\0\0\0\0"] {
        let mut socket = TcpStream::connect(server.sql_address()).unwrap();
        socket.write_all(start).unwrap();
        until_closed(socket);
    }
    let mut dice = fastrand::Rng::with_seed(0);
    for _ in 0..300 {
        let mut noise = || {
            let body: Vec<u8> = (0..dice.usize(..14)).map(|_| dice.choice(*b"\0\0\0\x01\xffSP;$1").unwrap()).collect();
            message(dice.choice(*b"QPBDECHSdcfp").unwrap(), &body)
        };
        until_closed(raw(&server, &[noise(), noise(), noise(), message(b'X', b"")].concat()));
    }
    assert_eq!(other.query_one("SELECT current_user", &[]).await.unwrap().get::<_, &str>(0), "ann");
}
