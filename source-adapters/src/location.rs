//! Source URLs.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use xweir_net::url::{AdapterUrl, is_database_server, passwords};
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use crate::database::mysql::Mysql;
use crate::database::network::url::{Protocol, ServerUrl};
use crate::database::postgres::Postgres;
use crate::database::{Database, sqlite};
use crate::source::Source;
use crate::{files, relational};

/// What a source URL names. It displays with its password, for the way to the adapter; `Debug` hides that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    /// A folder of XML files, or one file.
    Files(PathBuf),
    Sqlite(PathBuf),
    /// PostgreSQL, MySQL or MariaDB.
    Server(Box<ServerUrl>),
    /// Adapters that were started elsewhere.
    Remote(AdapterUrl),
}

impl Location {
    /// A relative path is taken from the current folder. An error never repeats the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Location> {
        let absolute = |path: &str| {
            std::path::absolute(path).map_err(|error| {
                Error::new(ErrorKind::BadDefinition, format!("the path {path:?} is unusable: {error}"))
            })
        };
        match (url.strip_prefix("sqlite:"), url.split_once("://")) {
            (Some(path), _) => absolute(path.strip_prefix("//").unwrap_or(path)).map(Location::Sqlite),
            _ if is_database_server(url) => ServerUrl::parse(url).map(|url| Location::Server(Box::new(url))),
            // `host=.. password=..` is no path, and an error about it as one would show it.
            (_, None) if passwords(url).is_empty() => absolute(url).map(Location::Files),
            (_, Some(("file", path))) => absolute(path).map(Location::Files),
            _ if let Some(remote) = AdapterUrl::parse(url) => {
                remote.map(Location::Remote).map_err(|unusable| Error::new(ErrorKind::BadDefinition, unusable.0))
            }
            _ => Err(Error::new(
                ErrorKind::BadDefinition,
                "a source URL is a folder or file, sqlite:PATH, postgres://USER@HOST/DATABASE, \
                 mysql://USER@HOST/DATABASE or grpc://HOST:PORT",
            )),
        }
    }

    /// The URL that names it from any folder, with its password.
    pub fn url(&self) -> Result<String> {
        match self {
            // The current folder has put bytes into the path. With those replaced, it would name another place.
            Location::Files(path) | Location::Sqlite(path) if path.to_str().is_none() => Err(Error::new(
                ErrorKind::BadDefinition,
                format!("the path {path:?} is not UTF-8; give the absolute path of a link to it"),
            )),
            _ => Ok(self.to_string()),
        }
    }

    /// Fails if the source cannot be read now. It blocks, and needs a runtime at hand.
    pub fn check(&self) -> Result<()> {
        self.clone()
            .open()?
            .describe(&v1::Scope { is_collection: true, ..Default::default() }, v1::Detail::Kind)
            .map(drop)
    }

    pub(crate) fn open(self) -> Result<Arc<dyn Source>> {
        match self {
            Location::Files(path) => Ok(Arc::new(files::Files::new(path)?)),
            Location::Sqlite(path) => Ok(Arc::new(relational::Tables::new(Box::new(sqlite::Sqlite::new(path))))),
            Location::Server(url) => {
                let database: Box<dyn Database> = match url.protocol {
                    Protocol::Postgres => Box::new(Postgres::new(*url)?),
                    Protocol::Mysql => Box::new(Mysql::new(*url)?),
                };
                Ok(Arc::new(relational::Tables::new(database)))
            }
            Location::Remote(_) => {
                Err(Error::new(ErrorKind::BadDefinition, "a grpc:// URL names an adapter; give the URL of its data"))
            }
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Location::Files(path) => write!(f, "{}", path.display()),
            Location::Sqlite(path) => write!(f, "sqlite:{}", path.display()),
            Location::Server(url) => url.fmt(f),
            Location::Remote(url) => url.fmt(f),
        }
    }
}
