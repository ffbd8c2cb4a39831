//! Clients that begin an export and then read nothing.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use tempfile::TempDir;
use xweir_proto::v1::Cache;
use xweir_test_databases::{Kind, Server};

use super::load_items;
use crate::engines::Xweir;
use crate::measure::{figure, milliseconds, time};

const EXPORTS: usize = 24;
/// By default, no client may keep a database waiting for longer.
const PAUSE: Duration = Duration::from_secs(30);

pub fn run(program: &Path) -> Result<()> {
    println!("| Beside {EXPORTS} exports that have paused for {PAUSE:?} | Figure |\n|---|--:|");
    on_a_table(program)?;
    on_files(program)
}

fn on_a_table(program: &Path) -> Result<()> {
    let server = Server::new(Kind::Postgres, &[])?;
    let database = server.create("")?;
    load_items(&database, 600_000)?;
    let mut xweir = Xweir::start(program, database.url(), "on")?;
    // The server closes a connection that makes no call in its first 30 seconds.
    xweir.status()?;
    let _exports = xweir.leave_unread(r#"doc("d/item")/item/row"#, EXPORTS, PAUSE)?;
    let look_up = time(|| xweir.query(r#"doc("d/item")/item/row[id = 7]"#, Cache::Auto))?;
    let alter = time(|| database.execute("set lock_timeout = '60s'; alter table item add column extra integer"))?;
    println!("| A look-up in PostgreSQL, ms | {} |", figure(milliseconds(look_up)));
    println!("| `ALTER TABLE`, with the start of `psql`, ms | {} |", figure(milliseconds(alter)));
    println!("| The peak memory of its adapter, MB | {} |", xweir.adapter_memory("VmHWM")? / 1_000_000);
    Ok(())
}

fn on_files(program: &Path) -> Result<()> {
    let folder = TempDir::new()?;
    for file in 0..24 {
        let record = |number| {
            format!("<record id='{number}'><key>{:032x}</key><file>{file}</file></record>", fastrand::u128(..))
        };
        let records: String = (0..400_000).map(record).collect();
        std::fs::write(folder.path().join(format!("{file}.xml")), format!("<records>{records}</records>"))?;
    }
    let mut xweir = Xweir::start(program, folder.path(), "on")?;
    xweir.status()?;
    let _exports = xweir.leave_unread(r#"collection("d")//record"#, EXPORTS, PAUSE)?;
    println!(
        "| The peak memory of an adapter for 24 files of 35 MB, MB | {} |",
        xweir.adapter_memory("VmHWM")? / 1_000_000
    );
    Ok(())
}
