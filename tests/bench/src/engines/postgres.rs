//! A session with PostgreSQL, which builds XML with its own SQL/XML functions.

use anyhow::Result;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{Client, NoTls, Statement};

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

    /// The first column of all rows, for a statement with one parameter.
    pub fn strings(&self, statement: &Statement, parameter: &str) -> Result<Vec<String>> {
        let rows = self.runtime.block_on(self.client.query(statement, &[&parameter]))?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }
}
