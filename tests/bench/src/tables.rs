//! XML as a table: a grouped query over the PostgreSQL protocol, beside PostgreSQL's own `XMLTABLE`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use xweir_test_databases::{Kind, Server};

use crate::engines::{Postgres, Xweir};
use crate::measure::{Budget, figure, time};
use crate::workload;

const ROWS: &str = "/softwarelist/software";
const COLUMNS: &str = "COLUMNS name TEXT PATH '@name', year TEXT PATH 'year', publisher TEXT PATH 'publisher'";
const QUERIES: [(&str, &str); 2] = [
    ("One publisher by year", "SELECT year, count(*) FROM software WHERE publisher = 'Sega' GROUP BY year"),
    ("All by publisher", "SELECT publisher, count(*), count(DISTINCT year) FROM software GROUP BY publisher"),
];

#[derive(Args)]
pub struct Options {
    /// A folder of software lists
    folder: PathBuf,
}

/// Whether the rows were the same.
pub fn run(program: &Path, options: &Options, budget: Budget) -> Result<bool> {
    let server = Server::new(Kind::Postgres, &[])?;
    let view = format!("CREATE VIEW software AS SELECT x.* FROM list, XMLTABLE('{ROWS}' PASSING body {COLUMNS}) x");
    let database = server.create(&format!("CREATE TABLE list (body xml); {view}"))?;
    let postgres = Postgres::connect(&database.url())?;
    let insert = postgres.prepare("INSERT INTO list VALUES (XMLPARSE(DOCUMENT $1::text))")?;
    for file in workload::xml_files(&options.folder)? {
        postgres.strings(&insert, &std::fs::read_to_string(file)?)?;
    }
    postgres.rows("VACUUM ANALYZE")?;

    let flags = ["--auto-views", "off", "--pg-listen", "127.0.0.1:0"];
    let mut xweir = Xweir::start_with(program, options.folder.canonicalize()?, &flags)?;
    xweir.create_view("held", &format!(r#"collection("d"){ROWS}"#))?;
    let own = Postgres::connect(&xweir.sql_url()?)?;
    own.rows(&format!(r#"CREATE VIEW software AS SELECT * FROM XMLTABLE('collection("d"){ROWS}' {COLUMNS})"#))?;

    println!("PostgreSQL {}.\n", database.execute("SHOW server_version")?.trim());
    println!("| Query | Rows | xweir, ms | PostgreSQL, ms | Ratio |\n|---|--:|--:|--:|--:|");
    let mut agree = true;
    for (name, query) in QUERIES {
        let (found, expected) = (own.rows(query)?, postgres.rows(query)?);
        let (own_time, peer_time) =
            (budget.measure(|| time(|| own.rows(query)))?, budget.measure(|| time(|| postgres.rows(query)))?);
        println!(
            "| {name} | {} | {} | {} | {} |",
            found.len(),
            figure(own_time),
            figure(peer_time),
            figure(peer_time / own_time)
        );
        agree &= found == expected;
    }
    println!("\n{}", if agree { "The rows agree." } else { "DIFFERENT: the rows." });
    Ok(agree)
}
