//! Look-ups by key in a database that is being written.

use std::path::Path;

use anyhow::Result;
use xweir_proto::v1::Cache;
use xweir_test_databases::{Kind, Server};

use super::{CLIENTS, load_items, while_repeating};
use crate::engines::Xweir;
use crate::measure::{Budget, figure};

const ITEMS: &str = r#"doc("d/item")/item/row"#;
const COMMITS_PER_SECOND: u32 = 200;

pub fn run(program: &Path, kind: Kind, rows: usize, budget: Budget) -> Result<()> {
    let (name, settings): (_, &[&str]) = match kind {
        Kind::Postgres => ("PostgreSQL", &["wal_level=logical"]),
        Kind::Mysql => ("MariaDB", &["log-bin=binlog", "binlog-format=ROW"]),
        Kind::Sqlite => ("SQLite", &[]),
    };
    let server = Server::new(kind, settings)?;
    let database = server.create("")?;
    load_items(&database, rows)?;
    println!("| {name} | Writes to | Look-ups a second | Over `--cache off` | Over idle |\n|---|---|--:|--:|--:|");
    let mut setups = vec![("No declared view", false, ""), ("A view", true, "")];
    if kind != Kind::Sqlite {
        setups.push(("A view and a feed", true, "?changes=feed"));
    }
    for (setup, has_view, parameters) in setups {
        let mut xweir = Xweir::start(program, database.url() + parameters, "on")?;
        if has_view {
            xweir.create_view("items", ITEMS)?;
        }
        let look_up = || {
            let id = fastrand::usize(1..=rows);
            (format!("{ITEMS}[id = {id}]/name/text()"), (7 * id).to_string())
        };
        let rate = |cache| xweir.rate_of_drawn(look_up, cache, CLIENTS, budget.duration());
        // An automatic view takes longer to appear than an index does.
        (0..if has_view { 1 } else { 5 }).try_for_each(|_| rate(Cache::Auto).map(drop))?;
        let idle = rate(Cache::Auto)?;
        for (table, is_own) in [("another table", false), ("that table", true)] {
            let writer = || {
                let mut session = database.connect()?;
                Ok(move || {
                    let update =
                        format!("update item set quantity = quantity + 1 where id = {}", fastrand::usize(1..=rows));
                    session.execute(if is_own { &update } else { "insert into other values (1)" })
                })
            };
            let measure = || {
                let _warming = rate(Cache::Auto)?;
                // In this order, a machine that slows down or speeds up does so for both alike.
                let [first, second, third, fourth] = [Cache::Auto, Cache::Off, Cache::Off, Cache::Auto].map(rate);
                Ok(((first? + fourth?) / 2.0, (second? + third?) / 2.0))
            };
            let (cached, uncached) = while_repeating(COMMITS_PER_SECOND, writer, measure)?;
            println!("| {setup} | {table} | {} | {:.2} | {:.2} |", figure(cached), cached / uncached, cached / idle);
        }
    }
    Ok(())
}
