//! The next query after a small change, against the first fill. Each round has a server of its own.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use xweir_test_databases::Database;

use super::lists::{self, COLLECTION, Lists};
use super::{Report, settle};
use crate::measure::{median, milliseconds, time};
use crate::orders::{CUSTOMERS, publish};
use crate::views::SOFTWARE;

const ORDERS: &str = r#"doc("d/orders")/orders/row"#;

fn print(report: &Report, label: &str, queries: &[Duration], fills: &[Duration]) {
    let [query, fill] = [queries, fills].map(|times| median(times.iter().copied().map(milliseconds)));
    report.row("ms", (label, query), ("the first fill", fill));
}

pub fn files(program: &Path, lists: &mut Lists, rounds: usize, report: &mut Report) -> Result<()> {
    let last = lists.files.len() - 1;
    let mut cases = [("a file of median size", last / 2), ("the largest file", last)]
        .map(|(name, place)| (name, place, Vec::new(), Vec::new()));
    let (count_all, mut fills) = (format!("count({SOFTWARE})"), Vec::new());
    for _ in 0..rounds {
        let mut xweir = lists.serve(program, &[])?;
        fills.push(time(|| xweir.create_view("all", COLLECTION))?);
        let mut count = lists::count(&mut xweir)?;
        for (_, place, look_ups, counts) in &mut cases {
            // Each query follows a change of its own, so that each pays for a refresh.
            settle(&mut xweir, &count_all)?;
            let (look_up, found) = lists.change(*place)?;
            look_ups.push(report.ask(&mut xweir, &look_up, &found)?);
            settle(&mut xweir, &count_all)?;
            lists.change(*place)?;
            count += 2;
            counts.push(report.ask(&mut xweir, &count_all, &count.to_string())?);
        }
    }
    for (name, _, look_ups, counts) in cases {
        print(report, &format!("A look-up after {name} changed"), &look_ups, &fills);
        print(report, &format!("A count after {name} changed"), &counts, &fills);
    }
    Ok(())
}

pub fn tables(
    program: &Path,
    database: &Database,
    url: &str,
    label: &str,
    rounds: usize,
    report: &mut Report,
) -> Result<()> {
    let orders: usize = database.execute("SELECT count(*) FROM orders")?.trim().parse()?;
    for view in [ORDERS, CUSTOMERS] {
        let (mut fills, mut queries) = (Vec::new(), Vec::new());
        for round in 0..rounds {
            let mut xweir = publish(program, url)?;
            fills.push(time(|| xweir.create_view("all", view))?);
            settle(&mut xweir, &format!("count({view})"))?;
            let order = 1 + orders * (2 * round + 1) / (2 * rounds);
            let customer = move_order(database, order)?;
            let query = match view {
                ORDERS => format!("{ORDERS}[id = {order}]/customer_id/text()"),
                _ => format!("{CUSTOMERS}[order/@id = {order}]/@id"),
            };
            queries.push(report.ask(&mut xweir, &query, &customer)?);
        }
        print(report, &format!("{label}: a look-up in `{view}` after one order changed"), &queries, &fills);
    }
    Ok(())
}

/// Gives the order to the next customer, and returns that one's key.
fn move_order(database: &Database, order: usize) -> Result<String> {
    let next = "1 + mod(customer_id, (SELECT max(id) FROM customer))";
    let update = format!("UPDATE orders SET customer_id = {next} WHERE id = {order} RETURNING customer_id");
    Ok(database.execute(&update)?.trim().into())
}
