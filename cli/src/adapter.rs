//! `xweir adapter`.

use std::io::Write;
use std::path::Path;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::UnixListener;
use tokio_stream::wrappers::UnixListenerStream;
use xweir_adapters::Location;
use xweir_net::token;
use xweir_net::transport::{self, Connections, Listener};
use xweir_net::url::default_staleness;

use crate::args::AdapterOptions;
use crate::listen::{bind, stop_signal};
use crate::{Failure, Outcome};

pub async fn run(options: AdapterOptions) -> Outcome {
    if options.url != "-" {
        let location = Location::parse(&options.url)?;
        if default_staleness(&options.url).is_some() {
            let remedy = "the server acts on max_staleness, and not the adapter; give it in the source's grpc:// URL";
            return Err(Failure::WrongCall(remedy.into()));
        }
        let checked = location.clone();
        tokio::task::spawn_blocking(move || checked.check()).await.map_err(std::io::Error::other)??;
        return serve(location, &options, |address| tracing::info!("the adapter listens on {address}"), stop_signal()?)
            .await;
    }
    // Started by a mediator, which reads one line: empty, or why the adapter cannot start.
    let mut lifeline = BufReader::new(tokio::io::stdin()).lines();
    let url = lifeline.next_line().await?.unwrap_or_default();
    let report = |line: &str| drop(writeln!(std::io::stdout(), "{line}"));
    let orphaned = async move { drop(lifeline.next_line().await) };
    let served = async { serve(Location::parse(&url)?, &options, |_| report(""), orphaned).await }.await;
    match &served {
        Err(Failure::Request(cause) | Failure::WrongCall(cause)) => report(cause),
        // The mediator is gone and cannot clear away the socket's folder. This fails unless it is empty.
        _ => {
            if let Some(folder) = options.listen.strip_prefix("unix:").and_then(|socket| Path::new(socket).parent()) {
                std::fs::remove_dir(folder).ok();
            }
        }
    }
    served
}

async fn serve(
    location: Location,
    options: &AdapterOptions,
    announce: impl FnOnce(&str),
    stop: impl Future<Output = ()>,
) -> Outcome {
    let (address, security) = (&options.listen, &options.security);
    let (token, tls) = (options.token_file.as_deref().map(token::read).transpose()?, security.tls()?);
    let router = transport::server().add_routes(xweir_adapters::service(location, token.as_deref())?);
    let serving = async {
        match address.strip_prefix("unix:") {
            Some(path) => {
                let listener = bind_socket(Path::new(path))?;
                announce(address);
                Ok(router.serve_with_incoming(UnixListenerStream::new(listener)).await)
            }
            None => {
                let (listener, is_guarded) =
                    (bind(address, "--listen").await?, token.is_some() || security.tls_client_ca.is_some());
                security.check(listener.local_addr()?, (!is_guarded).then_some("--token-file or --tls-client-ca"))?;
                announce(&listener.local_addr()?.to_string());
                let incoming = Listener::new(
                    listener,
                    Connections::new(options.max_connections),
                    tls.map(|tls| tls.acceptor("h2")),
                );
                Ok::<_, Failure>(router.serve_with_incoming(incoming).await)
            }
        }
    };
    tokio::select! {
        served = serving => served?.map_err(|error| Failure::Request(transport::root_cause(&error))),
        () = stop => Ok(address.strip_prefix("unix:").map_or(Ok(()), std::fs::remove_file)?),
    }
}

/// Takes over a socket that an adapter left behind when it died.
fn bind_socket(path: &Path) -> Outcome<UnixListener> {
    let is_socket =
        std::fs::metadata(path).is_ok_and(|found| std::os::unix::fs::FileTypeExt::is_socket(&found.file_type()));
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    UnixListener::bind(path)
        .map_err(|error| Failure::Request(format!("cannot listen on {}: {error}; choose another path", path.display())))
}
