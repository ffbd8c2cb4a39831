//! Random filters give the same rows when they are sent to views and sources as when DataFusion alone tests them.

use std::collections::BTreeMap;

use fastrand::Rng;
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::v1::{self, Cache};
use xweir_test_databases::{Kind, Server as DatabaseServer};

use crate::harness::Home;
use crate::property::{Dice, connect, receive, setting};

/// A column, its type, and the values that it holds and is compared with.
const COLUMNS: [(&str, &str, &[&str]); 6] = [
    ("i", "bigint", &["0", "1", "-2", "10", "9007199254740992", "9007199254740993"]),
    ("n", "numeric(8,2)", &["0", "9.99", "9.996", "10", "10.004", "10.01", "-0.5"]),
    ("d", "double precision", &["0", "0.1", "10", "123456.789", "-1e20"]),
    ("r", "real", &["0.1", "10", "16777217"]),
    ("t", "varchar(9)", &["''", "'a'", "'A'", "'a '", "'ab'", "'é'", "'10'", "'<&\"'"]),
    ("day", "date", &["'2023-12-31'", "'2024-02-29'", "'2024-03-01'"]),
];

fn filter(dice: &mut Rng, depth: u32) -> String {
    let ((name, _, values), not) = (dice.pick(&COLUMNS), dice.pick(&["", "NOT "]));
    let [a, b] = [(); 2].map(|()| dice.pick(values));
    match dice.u32(..if depth < 2 { 11 } else { 8 }) {
        0 => format!("{name} IS {not}NULL"),
        1 => format!("{name} {not}IN ({a}, {b}, {}, {})", dice.pick(values), dice.pick(&[a, "NULL"])),
        2 => format!("{name} {not}BETWEEN {a} AND {b}"),
        3 => format!("t {not}LIKE {}", dice.pick(&["'a%'", "'%a%'", "'%b'", "'a_'", "'%'", "'a'"])),
        4 => format!(
            "{} {} {}",
            dice.pick(&["i", "n", "d", "r"]),
            dice.pick(&["<", ">=", "="]),
            dice.pick(&["9.995", "1", "10::float8", "10::int"])
        ),
        5..8 => format!("{name} {} {a}", dice.pick(&["=", "<>", "<", "<=", ">", ">="])),
        _ => format!("{not}({} {} {})", filter(dice, depth + 1), dice.pick(&["AND", "OR"]), filter(dice, depth + 1)),
    }
}

#[tokio::test]
async fn sent_filters_keep_the_rows_that_datafusion_keeps() {
    let mut dice = Rng::with_seed(setting("XWEIR_SEED", 0) as u64);
    let mut row = |_| COLUMNS.map(|column| if dice.chance(15) { "NULL" } else { dice.pick(column.2) });
    let rows: Vec<[&str; 6]> = (0..60).map(&mut row).collect();
    let element = |(value, (name, ..)): (&&str, (&str, _, _))| match *value {
        "NULL" => String::new(),
        value => format!("<{name}>{}</{name}>", value.trim_matches('\'').replace('&', "&amp;").replace('<', "&lt;")),
    };
    let xml = |(id, row): (usize, &[&str; 6])| {
        format!("<row><id>{id}</id>{}</row>", row.iter().zip(COLUMNS).map(element).collect::<String>())
    };
    let (home, columns) = (Home::new(), COLUMNS.map(|(name, of, _)| format!("{name} {of}")).join(", "));
    home.write("x/t.xml", format!("<t>{}</t>", rows.iter().enumerate().map(xml).collect::<String>()));
    let values: Vec<String> = rows.iter().enumerate().map(|(id, row)| format!("({id}, {})", row.join(", "))).collect();
    let script =
        format!("create table t (id integer primary key, {columns}); insert into t values {}", values.join(", "));
    let databases = Kind::ALL.map(|kind| DatabaseServer::shared(kind).create(&script).unwrap());
    databases
        .iter()
        .filter(|it| it.kind() == Kind::Postgres)
        .for_each(|it| drop(it.execute("update t set d = 'NaN', r = 'NaN' where id < 3").unwrap()));
    let sources = [0, 1, 2].map(|at| format!("db{at}={}", databases[at].url()));
    let server = home.serve(&["x=x", &sources[0], &sources[1], &sources[2]]);
    server
        .sql(&format!(r#"CREATE VIEW a AS SELECT * FROM XMLTABLE('doc("x/t.xml")/t/row' COLUMNS id INT, {columns})"#))
        .ok();
    let paths = COLUMNS.map(|(name, ..)| format!("x.t.row.{name}")).join(", ");
    server
        .sql(&format!(
            r#"CREATE XMLVIEW b (id INT, {columns}) AS ('select x.t.row.id, {paths} from "FILE:x/t.xml" x')"#
        ))
        .ok();
    for (at, document) in ["x/t.xml", "db0/t", "db1/t", "db2/t"].iter().enumerate() {
        server.view(&format!("v{at}"), &format!("doc('{document}')/t/row[i > 0 or t = 'a' or n >= 10]"));
    }

    let (mut client, mut modes, mut narrowed) =
        (MediatorClient::new(connect(&server.address).await), BTreeMap::new(), 0);
    let mut ask = async |query: String, cache: Cache| {
        let request = v1::QueryRequest {
            query: query.clone(),
            language: v1::Language::Sql.into(),
            cache: cache.into(),
            ..Default::default()
        };
        receive(&mut client, request).await.unwrap_or_else(|status| panic!("{query}: {}", status.message()))
    };
    let cases = setting("XWEIR_CASES", 400);
    for _ in 0..cases {
        let (table, test) = (dice.pick(&["a", "b", "db0.t", "db1.t", "db2.t"]), filter(&mut dice, 0));
        let limit = dice.pick(&["", "", "LIMIT 3"]);
        // No filter passes a limit.
        let (expected, _) =
            ask(format!("SELECT id FROM (SELECT * FROM {table} LIMIT 1000) whole WHERE {test} {limit}"), Cache::Off)
                .await;
        for cache in [Cache::Off, Cache::Prefer] {
            let (found, summary) = ask(format!("SELECT id FROM {table} WHERE {test} {limit}"), cache).await;
            assert_eq!(found, expected, "{table} WHERE {test} {limit}, with the cache {cache:?}");
            *modes.entry(summary.mode().label()).or_insert(0) += 1;
            narrowed += usize::from(cache == Cache::Off && summary.source_items < 60);
        }
    }
    assert!(modes.len() == 3 && narrowed * 2 > cases, "{modes:?}, and {narrowed} narrowed");
}
