//! A server for one command, with real adapters, in a temporary folder that is gone afterwards.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tokio::net::UnixListener;
use tokio_stream::wrappers::UnixListenerStream;
use xweir_client::{Client, ClientTls};
use xweir_core::{Config, Launcher, Limits};
use xweir_net::transport::{self, Connections};
use xweir_server::{Journal, Server};

use crate::startup::{self, QUERY_BYTES};
use crate::{Failure, Outcome};

const HOT_BYTES: u64 = 1 << 30;
const FOR_EVER: Duration = Duration::from_secs(1 << 30);

pub struct Private {
    pub server: Arc<Server>,
    pub client: Client,
    _folder: TempDir,
}

pub fn folder() -> io::Result<TempDir> {
    tempfile::Builder::new().prefix("xweir-").permissions(PermissionsExt::from_mode(0o700)).tempdir()
}

impl Private {
    /// `tls` is for adapters that run elsewhere.
    pub fn config(tls: ClientTls) -> Outcome<Config> {
        let request_bytes = transport::MAX_LISTING_BYTES;
        Ok(Config {
            data: Default::default(),
            module_path: None,
            launcher: Launcher { program: std::env::current_exe()?, more_arguments: Vec::new(), tls },
            hot_bytes: HOT_BYTES,
            give_back_memory: crate::allocator::give_back,
            disk_bytes: u64::MAX,
            automatic_bytes: 0,
            adds_indexes: true,
            upkeep_share: 1.0,
            limits: Limits {
                running: 16,
                waiting: 16,
                request_bytes,
                time: FOR_EVER,
                stall: FOR_EVER,
                query_bytes: QUERY_BYTES,
            },
            observer: Arc::new(|_| {}),
            administrator_token: None,
            trusts_everyone: false,
        })
    }

    /// It takes a folder of its own in place of the configuration's.
    pub async fn start(config: Config, sources: Vec<(String, String)>) -> Outcome<Private> {
        let (folder, tls) = (folder()?, config.launcher.tls.clone());
        let mediator = startup::open(Config { data: folder.path().join("data"), ..config }).await?;
        startup::add_sources(&mediator, sources).await?;
        let server = Server::new(mediator, None, Arc::new(Journal::new(FOR_EVER)), Connections::new(0));
        let (routes, socket) = (server.routes().await.map_err(io::Error::other)?, folder.path().join("socket"));
        let incoming = UnixListenerStream::new(UnixListener::bind(&socket)?);
        tokio::spawn(transport::server().add_routes(routes).serve_with_incoming(incoming));
        let client = Client::connect_with(&format!("unix:{}", socket.display()), &tls, None).await?;
        Ok(Private { server, client, _folder: folder })
    }

    /// Closes it once `work` is done, or `stop` has come.
    pub async fn serve(self, stop: impl Future<Output = ()>, work: impl Future<Output = Outcome>) -> Outcome {
        let outcome =
            tokio::select! { outcome = work => outcome, () = stop => Err(Failure::Request("stopped".into())) };
        self.server.mediator.close().await;
        outcome
    }
}
