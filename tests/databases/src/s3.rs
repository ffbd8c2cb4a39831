//! A throwaway S3 server, from SeaweedFS, with static keys.

use std::net::TcpListener;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{ObjectStoreExt, path};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use crate::keeper::{Keeper, id};
use crate::own_address;
use crate::programs::words;

pub const S3_ACCESS_KEY: &str = "test-access-key";
pub const S3_SECRET_KEY: &str = "test-secret-key";
const BUCKET: &str = "feeds";
const INNER_PORTS: [&str; 7] = [
    "master.port",
    "master.port.grpc",
    "volume.port",
    "volume.port.grpc",
    "filer.port",
    "filer.port.grpc",
    "s3.port.grpc",
];

struct Server {
    _keeper: Mutex<Keeper>,
    address: String,
    client: AmazonS3,
    runtime: Runtime,
}

/// The objects below a prefix that nothing else uses, on the server that the process shares.
pub struct Objects {
    server: &'static Server,
    prefix: String,
}

/// Where `tests/run` installs it, or else on the path.
fn program() -> Result<String> {
    let installed = format!("/var/tmp/xweir-servers-{}/seaweedfs/bin/weed", id(&["-u"])?);
    Ok(if Path::new(&installed).exists() { installed } else { "weed".into() })
}

impl Server {
    fn start() -> Result<Server> {
        let address = own_address()?;
        let (host, port) = address.split_once(':').context("an address has a port")?;
        let mut start = words(&format!(
            "start {} server -dir=HOME -ip={host} -ip.bind={host} -master.peers=none -master.telemetry=false
             -master.volumeSizeLimitMB=1024 -volume.max=32 -volume.minFreeSpace=1MiB -filer.localSocket=HOME/filer
             -s3 -s3.port={port} -s3.port.iceberg=0 -s3.config=HOME/keys.json -s3.localSocket=HOME/s3",
            program()?
        ));
        let listeners = INNER_PORTS
            .into_iter()
            .map(|option| Ok((option, TcpListener::bind((host, 0))?)))
            .collect::<Result<Vec<_>>>()?;
        // It makes these whatever it is told, and leaves them behind.
        let mut sockets = String::new();
        for (option, listener) in listeners {
            let port = listener.local_addr()?.port();
            start.push(format!("-{option}={port}"));
            sockets += &format!(" /tmp/seaweedfs-*-grpc-{port}.sock");
        }
        let mut keeper = Keeper::new(None, "KILL")?;
        let keys = format!(r#"{{"accessKey": "{S3_ACCESS_KEY}", "secretKey": "{S3_SECRET_KEY}"}}"#);
        let identity = format!(r#"{{"name": "test", "credentials": [{keys}], "actions": ["Admin"]}}"#);
        std::fs::write(keeper.home.join("keys.json"), format!(r#"{{"identities": [{identity}]}}"#))?;
        keeper.run(&["eval".into(), format!("leftovers='{sockets}'")])?;
        keeper.run(&start).context("tests/run installs SeaweedFS")?;

        #[allow(deprecated, reason = "the project is built with ring")]
        rustls::crypto::ring::default_provider().install_default().ok();
        let client = AmazonS3Builder::new()
            .with_endpoint(format!("http://{address}"))
            .with_allow_http(true)
            .with_bucket_name(BUCKET)
            .with_access_key_id(S3_ACCESS_KEY)
            .with_secret_access_key(S3_SECRET_KEY)
            .build()?;
        let server = Server { _keeper: Mutex::new(keeper), address, client, runtime: Runtime::new()? };
        // The first object makes the bucket.
        server.wait(server.client.put(&"first".into(), Vec::new().into()))?;
        Ok(server)
    }

    /// On a thread of its own, since the caller's may be running another runtime.
    fn wait<T: Send>(&self, request: impl Future<Output = object_store::Result<T>> + Send) -> Result<T> {
        let outcome = std::thread::scope(|scope| scope.spawn(|| self.runtime.block_on(request)).join());
        Ok(outcome.ok().context("the request has panicked")??)
    }
}

impl Objects {
    pub fn new() -> Result<Objects> {
        static SERVER: OnceLock<Result<Server, String>> = OnceLock::new();
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let server = SERVER.get_or_init(|| Server::start().map_err(|error| format!("{error:#}")));
        let server = server.as_ref().map_err(|error| anyhow::anyhow!("{error}"))?;
        Ok(Objects { server, prefix: format!("p{}", MADE.fetch_add(1, Ordering::Relaxed)) })
    }

    /// The server's `HOST:PORT`.
    pub fn address(&self) -> &str {
        &self.server.address
    }

    /// With no options, and so with no endpoint.
    pub fn url(&self) -> String {
        format!("s3://{BUCKET}/{}", self.prefix)
    }

    fn key(&self, name: &str) -> Result<path::Path> {
        Ok(path::Path::parse(format!("{}/{name}", self.prefix))?)
    }

    pub fn put(&self, name: &str, content: &[u8]) -> Result<()> {
        self.server.wait(self.server.client.put(&self.key(name)?, content.to_vec().into())).map(drop)
    }

    pub fn delete(&self, name: &str) -> Result<()> {
        self.server.wait(self.server.client.delete(&self.key(name)?))
    }
}
