//! What the containers on the network share: their options, their HTTP client, and reading a body.

use std::fmt::Display;
use std::io::{self, Read};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use bytesize::ByteSize;
use reqwest::redirect::Policy;
use reqwest::{Client, Url};
use xweir_query::{Error, ErrorKind, Result};

use crate::files::url::Options;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_MOST_BYTES: u64 = 16 << 30;
/// A body that trickles in more slowly than this would hold its readers for ever.
const LEAST_BYTES_PER_SECOND: u64 = 1 << 10;

#[derive(Clone)]
pub struct Network {
    /// How long the other side may stay silent.
    pub timeout: Duration,
    /// Of one download.
    most_bytes: u64,
    authority: Option<PathBuf>,
}

pub fn failure(message: impl Display) -> Error {
    Error::new(ErrorKind::Source, message.to_string())
}

/// The host and the port, which hold no secret.
pub fn host_of(url: &Url) -> String {
    let host = url.host_str().unwrap_or_default();
    url.port().map_or_else(|| host.into(), |port| format!("{host}:{port}"))
}

fn is_on_this_machine(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

impl Network {
    pub fn take_from(options: &mut Options) -> Result<Network> {
        let time =
            |text: &str| humantime::parse_duration(text).ok().filter(|time| (1..1 << 30).contains(&time.as_millis()));
        let size = |text: &str| text.parse().ok().map(|ByteSize(bytes)| bytes);
        Ok(Network {
            timeout: options.take_as("timeout", "a time such as 30s", time)?.unwrap_or(DEFAULT_TIMEOUT),
            most_bytes: options.take_as("max_download", "a size such as 4GiB", size)?.unwrap_or(DEFAULT_MOST_BYTES),
            authority: options.take_path("ca_file")?,
        })
    }

    /// It follows no redirect. It takes its proxy from the usual variables, unless `target` is on this machine.
    pub fn client(&self, target: Option<&Url>) -> Result<Client> {
        let tls = xweir_net::transport::client_config(self.authority.as_deref()).map_err(|error| failure(error.0))?;
        let mut builder = Client::builder()
            .tls_backend_preconfigured(tls)
            .user_agent(concat!("xweir/", env!("CARGO_PKG_VERSION")))
            .redirect(Policy::none())
            .connect_timeout(self.timeout)
            .read_timeout(self.timeout);
        if target.is_some_and(is_on_this_machine) {
            builder = builder.no_proxy();
        }
        builder.build().map_err(|error| failure(xweir_net::transport::root_cause(&error)))
    }

    pub fn silence(&self) -> String {
        format!("nothing came for {}, which is the URL's timeout", humantime::format_duration(self.timeout))
    }

    /// A reader of the chunks that `next` gives. `what` names the body in errors.
    pub fn body<Next>(&self, what: String, next: Next) -> BodyReader<'_, Next>
    where
        Next: FnMut() -> Result<Option<Bytes>>,
    {
        BodyReader { network: self, what, next, chunk: Bytes::new(), bytes: 0, began: Instant::now() }
    }
}

pub struct BodyReader<'a, Next> {
    network: &'a Network,
    what: String,
    next: Next,
    chunk: Bytes,
    bytes: u64,
    began: Instant,
}

impl<Next: FnMut() -> Result<Option<Bytes>>> BodyReader<'_, Next> {
    fn fill(&mut self) -> Result<()> {
        while self.chunk.is_empty()
            && let Some(chunk) = (self.next)()?
        {
            self.bytes += chunk.len() as u64;
            self.chunk = chunk;
            let (what, limit) = (&self.what, ByteSize(self.network.most_bytes));
            if self.bytes > self.network.most_bytes {
                return Err(failure(format!("{what} is larger than {limit}; raise the URL's max_download")));
            }
            if self.began.elapsed() > self.network.timeout + Duration::from_secs(self.bytes / LEAST_BYTES_PER_SECOND) {
                return Err(failure(format!("{what} comes at under 1 KiB a second, past the URL's timeout")));
            }
        }
        Ok(())
    }
}

impl<Next: FnMut() -> Result<Option<Bytes>>> Read for BodyReader<'_, Next> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill().map_err(io::Error::other)?;
        let length = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}

/// A credential that the URL only points to. It is read for each use, so that it can change.
#[derive(Clone)]
pub struct Secret {
    /// The option's name, without its `_env` or `_file`.
    name: &'static str,
    place: SecretPlace,
}

#[derive(Clone)]
enum SecretPlace {
    Variable(String),
    File(PathBuf),
}

impl Secret {
    /// From the option `NAME_env` or `NAME_file`.
    pub fn take_from(options: &mut Options, name: &'static str) -> Result<Option<Secret>> {
        let place = match (options.take(&format!("{name}_env"))?, options.take_path(&format!("{name}_file"))?) {
            (None, None) => return Ok(None),
            (Some(variable), None) => SecretPlace::Variable(variable),
            (None, Some(path)) => SecretPlace::File(path),
            _ => {
                return Err(Error::new(
                    ErrorKind::BadDefinition,
                    format!("give only one of {name}_env and {name}_file"),
                ));
            }
        };
        Ok(Some(Secret { name, place }))
    }

    pub fn read(&self) -> Result<String> {
        let name = self.name;
        match &self.place {
            SecretPlace::Variable(variable) => std::env::var(variable).map_err(|_| {
                failure(format!("the variable {variable} of {name}_env is not set; set it where xweir starts"))
            }),
            SecretPlace::File(path) => match std::fs::read_to_string(path) {
                Ok(text) => Ok(text.trim_end_matches(['\r', '\n']).into()),
                Err(error) => Err(failure(format!("cannot read the {name}_file {}: {error}", path.display()))),
            },
        }
    }
}
