//! A client that stops reading holds on to nothing that others need.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use xweir_test_databases::{Database, Kind, Server as Engine};

use crate::harness::{Home, Server, wait_until};

const ROWS: &str = "doc('db/item')/item/row";
const COUNT: usize = 40_000;

/// Its XML is more than all buffers on the way to a client take.
fn items(kind: Kind) -> Database<'static> {
    let database = Engine::shared(kind).create("create table item (id integer primary key, name text)").unwrap();
    let name =
        format!("concat({})", Vec::from_iter((0..24).map(|part| format!("md5(concat(n, '{part}'))"))).join(", "));
    database.execute(&database.insert_numbered("item", &format!("n, {name}"), COUNT)).unwrap();
    database
}

fn serve<'a>(home: &'a Home, database: &Database) -> Server<'a> {
    let source = format!("db={}?max_connections=2", database.url());
    home.start(&["serve", "--source", &source, "--http-listen", "127.0.0.1:0", "--max-stall", "3s"])
}

/// Returns once the answer has begun.
fn begin_export(server: &Server, query: &str) -> TcpStream {
    let body = json!({"query": query, "cache": "off"}).to_string();
    let mut socket = TcpStream::connect(server.http_address()).unwrap();
    write!(socket, "POST /query HTTP/1.0\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    socket.peek(&mut [0]).unwrap();
    socket
}

fn finish_export(mut socket: TcpStream) -> Value {
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap()
}

#[test]
fn paused_exports_let_go_of_the_database_and_lose_nothing() {
    for kind in [Kind::Postgres, Kind::Mysql] {
        let (home, database) = (Home::new(), items(kind));
        let server = serve(&home, &database);
        let exports = [(); 3].map(|()| begin_export(&server, ROWS));
        assert_eq!(server.ask_with("off", &format!("{ROWS}[id = 7]/id/text()")).items, ["7"]);
        database.execute("alter table item add column extra integer default 1").unwrap();
        for answer in exports.map(finish_export) {
            assert_eq!(answer["count"], COUNT, "{}", answer["error"]);
            assert!(!answer["items"][COUNT - 1].as_str().unwrap().contains("extra"));
        }
    }
}

#[test]
fn a_paused_query_that_needs_its_snapshot_again_is_ended_with_the_cause() {
    let (home, database) = (Home::new(), items(Kind::Postgres));
    let server = serve(&home, &database);
    let export = begin_export(&server, &format!("{ROWS}, {ROWS}[id = 7]"));
    let in_transaction = "select count(*) from pg_stat_activity
        where datname = current_database() and xact_start is not null and pid <> pg_backend_pid()";
    wait_until("it lets go", || (database.execute(in_transaction).unwrap() == "0\n").then_some(()));
    database.execute("alter table item add column extra integer").unwrap();
    let answer = finish_export(export);
    assert!(
        answer["error"]["message"].as_str().is_some_and(|message| message.contains("--max-stall")),
        "{}",
        answer["error"]
    );
}
