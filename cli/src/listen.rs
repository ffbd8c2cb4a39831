//! Opening listeners, and refusing one that would let strangers in.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use xweir_net::transport::{Identity, ServerTls};

use crate::args::Security;
use crate::{Failure, Outcome};

pub fn identity(certificate: &Option<PathBuf>, key: &Option<PathBuf>) -> Option<Identity> {
    certificate.clone().zip(key.clone()).map(|(certificate, key)| Identity { certificate, key })
}

impl Security {
    pub fn identity(&self) -> Option<Identity> {
        identity(&self.tls_cert, &self.tls_key)
    }

    pub fn tls(&self) -> Outcome<Option<ServerTls>> {
        Ok(self.identity().map(|identity| ServerTls::load(&identity, self.tls_client_ca.as_deref())).transpose()?)
    }

    /// `lacking` says how to turn authentication on, if it is off.
    pub fn check(&self, address: SocketAddr, lacking: Option<&str>) -> Outcome {
        let no_tls = self.tls_cert.is_none().then_some("TLS (--tls-cert and --tls-key)".to_string());
        let lacks: Vec<_> = no_tls.into_iter().chain(lacking.map(|how| format!("authentication ({how})"))).collect();
        if address.ip().to_canonical().is_loopback() || lacks.is_empty() {
            return Ok(());
        }
        let danger = format!("{address} is open to the network, and lacks {}", lacks.join(" and "));
        if !self.insecure {
            return Err(Failure::WrongCall(format!("{danger}; add that, or say --insecure")));
        }
        tracing::warn!("{danger}");
        Ok(())
    }
}

pub async fn bind(address: &str, flag: &str) -> Outcome<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => Failure::Request(format!(
            "the port of {address} is in use; stop what listens there, or choose another with {flag}"
        )),
        io::ErrorKind::InvalidInput => Failure::WrongCall(format!("{address:?} is no address; write {flag} HOST:PORT")),
        _ => Failure::Request(format!("cannot listen on {address}: {error}; choose another address with {flag}")),
    })
}

/// Ends at SIGTERM or Ctrl-C. From this call on, neither ends the process by itself.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    })
}
