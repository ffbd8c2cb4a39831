//! The server that a command asks: one that runs, or a private one.

use std::time::Duration;

use xweir_client::{Client, ClientTls, Error};
use xweir_net::token;

use crate::args::{Server, Target};
use crate::private::Private;
use crate::{Failure, Outcome, startup};

/// How much longer than its timeout a call waits for the server to say that it has stopped.
const GRACE: Duration = Duration::from_secs(2);

pub async fn within<T>(timeout: Option<Duration>, work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    let Some(timeout) = timeout else { return work.await };
    let late = |_| Failure::Request("the server did not answer within the timeout".into());
    tokio::time::timeout(timeout.saturating_add(GRACE), work).await.map_err(late)?
}

impl Server {
    pub fn tls(&self) -> Outcome<ClientTls> {
        Ok(ClientTls::load(self.tls_ca.as_deref(), crate::listen::identity(&self.tls_cert, &self.tls_key).as_ref())?)
    }

    pub async fn connect(&self) -> Outcome<Client> {
        let in_variable = std::env::var("XWEIR_TOKEN").ok().filter(|text| !text.is_empty());
        let token = self.token_file.as_deref().map(token::read);
        let token = token.or_else(|| in_variable.map(|text| token::checked(&text, "XWEIR_TOKEN"))).transpose()?;
        Client::connect_with(&self.address, &self.tls()?, token.as_deref()).await.map_err(|error| {
            let remedy = match &error {
                Error::Setting(_) => return Failure::WrongCall(format!("--server: {error}")),
                Error::Call(_) => return error.into(),
                Error::Unreachable { cause, .. } if cause.to_lowercase().contains("certificate") => {
                    "check --tls-ca, and --tls-cert if it asks for one"
                }
                Error::Unreachable { cause, addresses } if cause.contains("refused") || addresses.contains("s://") => {
                    "start one with `xweir serve`, or name another with --server"
                }
                Error::Unreachable { .. } => "check --server, which needs grpcs:// for a server with TLS",
            };
            Failure::Lost(format!("{error}; {remedy}"))
        })
    }
}

impl Target {
    pub fn is_private(&self) -> bool {
        !self.sources.is_empty() || self.module_path.is_some()
    }

    pub async fn private_server(&self) -> Outcome<Option<Private>> {
        if !self.is_private() {
            return Ok(None);
        }
        let mut config = Private::config(self.server.tls()?)?;
        config.module_path.clone_from(&self.module_path);
        config.limits.query_bytes = self.query_memory.unwrap_or(config.limits.query_bytes);
        Private::start(config, startup::located(&self.sources)?).await.map(Some)
    }
}
