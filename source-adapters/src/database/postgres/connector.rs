//! Opens connections, and tells which of them have seen the same life of the server.

use std::sync::Arc;

use tokio::time::timeout;
use xweir_query::Result;

use super::connection::Connection;
use crate::database::network::pool::Pool;
use crate::database::network::url::ServerUrl;

pub struct Connector {
    pub url: ServerUrl,
    pub pool: Pool<Arc<Connection>>,
    monitor: tokio::sync::Mutex<Monitor>,
}

/// After a crash, a token can recur with other data. A crash ends all connections, so one that is kept idle and still
/// answers proves that there was none since it was made.
#[derive(Default)]
struct Monitor {
    connection: Option<Connection>,
    generation: u64,
}

impl Connector {
    pub fn new(url: ServerUrl) -> Connector {
        Connector { pool: Pool::new(&url), monitor: Default::default(), url }
    }

    pub async fn connect(&self) -> Result<Arc<Connection>> {
        let mut connection = Connection::open(&self.url).await?;
        let mut monitor = self.monitor.lock().await;
        let is_alive = match &monitor.connection {
            Some(idle) => matches!(timeout(self.url.connect_timeout, idle.client.check_connection()).await, Ok(Ok(()))),
            None => false,
        };
        if !is_alive {
            *monitor = Monitor { connection: None, generation: monitor.generation + 1 };
            self.pool.close_idle();
            // A crash before this ends the new connection too. With no monitor, each connection is a generation.
            monitor.connection = Connection::open(&self.url).await.ok();
        }
        connection.generation = monitor.generation;
        Ok(Arc::new(connection))
    }
}
