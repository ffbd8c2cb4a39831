//! A connection that stays open, for a writer that commits often.

use anyhow::Result;
use mysql_async::prelude::Queryable;
use tokio::runtime::{Builder, Runtime};

use crate::{Database, Kind};

pub struct Session {
    connection: Connection,
    runtime: Runtime,
}

enum Connection {
    Sqlite(rusqlite::Connection),
    Postgres(tokio_postgres::Client),
    Mysql(mysql_async::Conn),
}

impl Database<'_> {
    /// It goes to the server itself, past any standby or pooler. It blocks, so it needs a thread outside any runtime.
    pub fn connect(&self) -> Result<Session> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let url = self.url().replace(&format!(":{}/", self.server.port()), &format!(":{}/", self.server.port));
        let connection = match self.kind() {
            Kind::Sqlite => {
                let connection = rusqlite::Connection::open(self.file())?;
                connection.execute_batch("pragma busy_timeout = 120000; pragma synchronous = off")?;
                Connection::Sqlite(connection)
            }
            Kind::Postgres => {
                let (client, driver) = runtime.block_on(tokio_postgres::connect(&url, tokio_postgres::NoTls))?;
                runtime.spawn(driver);
                Connection::Postgres(client)
            }
            Kind::Mysql => Connection::Mysql(runtime.block_on(mysql_async::Conn::from_url(url))?),
        };
        Ok(Session { connection, runtime })
    }
}

impl Session {
    pub fn execute(&mut self, script: &str) -> Result<()> {
        match &mut self.connection {
            Connection::Sqlite(connection) => connection.execute_batch(script)?,
            Connection::Postgres(client) => self.runtime.block_on(client.batch_execute(script))?,
            Connection::Mysql(connection) => self.runtime.block_on(connection.query_drop(script))?,
        }
        Ok(())
    }
}
