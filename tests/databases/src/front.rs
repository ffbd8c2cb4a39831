//! What can stand between xweir and a PostgreSQL server. Scripts still go to the server itself.

use anyhow::{Result, bail};

use crate::keeper::Keeper;
use crate::on_free_port;
use crate::programs::{Programs, postgres_programs, words};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Direct,
    /// A commit returns only once it shows on the standby.
    Standby,
    /// PgBouncer, which lends a backend for a whole session.
    SessionPooler,
    /// PgBouncer, which lends a backend for one transaction.
    TransactionPooler,
}

/// A standby or a pooler. It runs until it is dropped.
pub struct Front {
    _keeper: Keeper,
    pub port: u16,
}

impl Route {
    /// As `XWEIR_POSTGRES_ROUTE` says.
    pub fn chosen() -> Result<Route> {
        Ok(match std::env::var("XWEIR_POSTGRES_ROUTE").as_deref() {
            Err(_) => Route::Direct,
            Ok("standby") => Route::Standby,
            Ok("session-pooler") => Route::SessionPooler,
            Ok("transaction-pooler") => Route::TransactionPooler,
            Ok(other) => bail!("XWEIR_POSTGRES_ROUTE is standby, session-pooler or transaction-pooler, not {other}"),
        })
    }

    pub(crate) fn server_settings(self) -> &'static [&'static str] {
        match self {
            Route::Standby => &["synchronous_standby_names=*", "synchronous_commit=remote_apply"],
            _ => &[],
        }
    }

    pub(crate) fn start(self, programs: &Programs, server_port: u16) -> Result<Option<Front>> {
        match self {
            Route::Direct => Ok(None),
            Route::Standby => standby(programs, server_port).map(Some),
            Route::SessionPooler => pooler("session", programs, server_port).map(Some),
            Route::TransactionPooler => pooler("transaction", programs, server_port).map(Some),
        }
    }
}

fn standby(programs: &Programs, primary_port: u16) -> Result<Front> {
    let mut keeper = Keeper::new(Some(programs.owner), programs.last_signal)?;
    keeper.run(&words(&format!(
        "{}/pg_basebackup --pgdata=HOME/data --host=127.0.0.1 --port={primary_port} --username=postgres
         --write-recovery-conf --checkpoint=fast --no-sync",
        postgres_programs()?
    )))?;
    let port = on_free_port(|port| {
        let settings = words(&format!("--port={port} --hot_standby_feedback=on --wal_retrieve_retry_interval=100"));
        keeper.run(&[&["start".into()], &programs.serve[..], &settings].concat())
    })?;
    Ok(Front { _keeper: keeper, port })
}

fn pooler(mode: &str, programs: &Programs, server_port: u16) -> Result<Front> {
    let mut keeper = Keeper::new(Some(programs.owner), "KILL")?;
    std::fs::write(keeper.home.join("users"), "\"postgres\" \"\"\n")?;
    let port = on_free_port(|port| {
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={server_port}\n[pgbouncer]\npool_mode = {mode}\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nmax_client_conn = 900\n\
             default_pool_size = 100\nserver_login_retry = 0.1\nauth_type = trust\nauth_file = users\n\
             auth_user = postgres\n"
        );
        std::fs::write(keeper.home.join("pgbouncer.ini"), settings)?;
        keeper.run(&words("start /usr/sbin/pgbouncer pgbouncer.ini"))
    })?;
    Ok(Front { _keeper: keeper, port })
}
