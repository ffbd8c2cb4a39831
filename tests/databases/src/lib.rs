//! Throwaway databases on loopback, from Debian's `postgresql` and `mariadb-server`, and SQLite behind the same calls.
//!
//! ```no_run
//! # use xweir_test_databases::{Kind, Server};
//! for kind in Kind::ALL {
//!     let database = Server::shared(kind).create("create table t (id integer primary key)").unwrap();
//!     database.execute("insert into t values (1)").unwrap();
//!     println!("--source db={}", database.url());
//! }
//! ```
//!
//! | Variable | Chooses |
//! |---|---|
//! | `XWEIR_POSTGRES`, `XWEIR_MYSQL` | Another installation, by the folder that has its `bin`. |
//! | `XWEIR_POSTGRES_ROUTE` | A [`Route`] to PostgreSQL: `standby`, `session-pooler` or `transaction-pooler`. |
//!
//! [`Etcd`] is the same for the tests of a cluster, and [`Objects`] for those of S3. No server and no folder outlives this process, even if it is killed.

mod database;
mod etcd;
mod front;
mod keeper;
mod programs;
mod s3;
mod session;
mod shelf;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Result, ensure};
use parking_lot::Mutex;

pub use database::Database;
pub use etcd::{Etcd, own_address};
use front::Front;
pub use front::Route;
use keeper::Keeper;
use programs::Programs;
pub use s3::{Objects, S3_ACCESS_KEY, S3_SECRET_KEY};
pub use session::Session;
pub use shelf::{Container, Shelf, tar, zip};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Sqlite,
    /// Its default collation is ICU's en-US.
    Postgres,
    /// MariaDB or MySQL. Its default character set is utf8mb4.
    Mysql,
}

impl Kind {
    pub const ALL: [Kind; 3] = [Kind::Sqlite, Kind::Postgres, Kind::Mysql];
}

pub struct Server {
    kind: Kind,
    /// SQLite has none, and is only a folder.
    programs: Option<Programs>,
    /// Before the keeper, so that it ends first.
    front: Option<Front>,
    keeper: Mutex<Keeper>,
    home: PathBuf,
    port: u16,
    created: AtomicUsize,
}

impl Server {
    /// The one server of its kind for all tests in this process. A test that stops a server needs its own.
    pub fn shared(kind: Kind) -> &'static Server {
        static SERVERS: [OnceLock<Server>; 3] = [const { OnceLock::new() }; 3];
        SERVERS[kind as usize].get_or_init(|| Server::new(kind, &[]).unwrap())
    }

    /// Starts a server with further settings, such as `wal_level=logical` or `binlog-format=ROW`.
    pub fn new(kind: Kind, settings: &[&str]) -> Result<Server> {
        match kind {
            Kind::Sqlite => Server::run(kind, None, settings),
            Kind::Postgres => Server::postgres(Route::chosen()?, settings),
            Kind::Mysql => Server::run(kind, Some(programs::mysql()), settings),
        }
    }

    /// For a test of what MySQL lacks.
    pub fn mariadb(settings: &[&str]) -> Result<Server> {
        Server::run(Kind::Mysql, Some(programs::mariadb()), settings)
    }

    /// For a test of one route.
    pub fn postgres(route: Route, settings: &[&str]) -> Result<Server> {
        let settings = [route.server_settings(), settings].concat();
        let mut server = Server::run(Kind::Postgres, Some(programs::postgres()?), &settings)?;
        server.front = route.start(server.programs.as_ref().expect("it was just given"), server.port)?;
        Ok(server)
    }

    fn run(kind: Kind, mut programs: Option<Programs>, settings: &[&str]) -> Result<Server> {
        ensure!(programs.is_some() || settings.is_empty(), "SQLite has no server to take settings");
        let (owner, last_signal) = programs.as_ref().map(|programs| (programs.owner, programs.last_signal)).unzip();
        let mut keeper = Keeper::new(owner, last_signal.unwrap_or_default())?;
        let home = keeper.home.clone();
        if let Some(Programs { install, serve, .. }) = &mut programs {
            serve.extend(settings.iter().map(|setting| format!("--{setting}")));
            keeper.run(install)?;
        }
        let mut server =
            Server { kind, programs, front: None, keeper: keeper.into(), home, port: 0, created: 0.into() };
        on_free_port(|port| {
            server.port = port;
            server.start()
        })?;
        Ok(server)
    }

    pub fn is_mariadb(&self) -> bool {
        self.programs.as_ref().is_some_and(|programs| programs.is_mariadb)
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The port in its databases' URLs.
    pub fn port(&self) -> u16 {
        self.front.as_ref().map_or(self.port, |front| front.port)
    }

    /// The temporary folder. It holds the server's `log` and `data`, or SQLite's files.
    pub fn home(&self) -> &Path {
        &self.home
    }

    /// Shuts down in good order, closing all connections. SQLite has nothing to stop.
    pub fn stop(&self) -> Result<()> {
        let Some(programs) = &self.programs else { return Ok(()) };
        self.keeper.lock().run(&["stop".into(), programs.stop_signal.into()])
    }

    /// Starts a stopped server, with the same port and data.
    pub fn start(&self) -> Result<()> {
        let Some(programs) = &self.programs else { return Ok(()) };
        self.keeper.lock().run(&[&["start".into()], &programs.serve[..], &[format!("--port={}", self.port)]].concat())
    }

    pub fn restart(&self) -> Result<()> {
        self.stop()?;
        self.start()
    }

    /// Makes a new database from a script.
    pub fn create(&self, script: &str) -> Result<Database<'_>> {
        let name = format!("db{}", self.created.fetch_add(1, Ordering::Relaxed));
        if let Some(programs) = &self.programs {
            Database { server: self, name: programs.first_database.into() }
                .execute(&format!("create database {name}"))?;
        }
        let database = Database { server: self, name };
        database.execute(script)?;
        Ok(database)
    }
}

/// Tries three times, since another process can take a free port before the server does.
fn on_free_port(mut start: impl FnMut(u16) -> Result<()>) -> Result<u16> {
    let mut attempt = || {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        start(port).map(|()| port)
    };
    attempt().or_else(|_| attempt()).or_else(|_| attempt())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn data_survives_a_restart_and_nothing_survives_the_server() {
        for kind in Kind::ALL {
            let server = Server::new(kind, if kind == Kind::Sqlite { &[] } else { &["max_connections=17"] }).unwrap();
            let script = r#"create table "a b" (t text, n integer); insert into "a b" values ('\😀''', null)"#;
            let database = server.create(script).unwrap();
            server.stop().unwrap();
            assert_eq!(database.execute("select 1").is_ok(), kind == Kind::Sqlite);
            server.start().unwrap();
            assert_eq!(database.execute(r#"select * from "a b""#).unwrap(), "\\😀'\tNULL\n");
            assert!(database.execute("select * from missing").is_err());
            match kind {
                Kind::Sqlite => {}
                Kind::Postgres => assert_eq!(database.execute("show max_connections").unwrap(), "17\n"),
                Kind::Mysql => assert_eq!(database.execute("select @@max_connections").unwrap(), "17\n"),
            }
            let home = server.home().to_owned();
            drop(server);
            assert!(!home.exists());
        }
    }
}
