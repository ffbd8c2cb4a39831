//! A session over the PostgreSQL protocol.

use anyhow::Result;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage, Statement};

pub struct Postgres {
    client: Client,
    runtime: Runtime,
}

impl Postgres {
    pub fn connect(url: &str) -> Result<Postgres> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (client, connection) = runtime.block_on(tokio_postgres::connect(url, NoTls))?;
        runtime.spawn(connection);
        // Compiling these queries takes longer than it saves.
        runtime.block_on(client.batch_execute("SET jit = off"))?;
        Ok(Postgres { client, runtime })
    }

    pub fn prepare(&self, sql: &str) -> Result<Statement> {
        Ok(self.runtime.block_on(self.client.prepare(sql))?)
    }

    /// The rows of a simple query, sorted.
    pub fn rows(&self, sql: &str) -> Result<Vec<Vec<Option<String>>>> {
        let values = |message| match message {
            SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|at| row.get(at).map(String::from)).collect()),
            _ => None,
        };
        let mut rows: Vec<_> =
            self.runtime.block_on(self.client.simple_query(sql))?.into_iter().filter_map(values).collect();
        rows.sort();
        Ok(rows)
    }

    /// The first column of all rows, for a statement with one parameter.
    pub fn strings(&self, statement: &Statement, parameter: &str) -> Result<Vec<String>> {
        let rows = self.runtime.block_on(self.client.query(statement, &[&parameter]))?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }
}
