//! Source URLs.

use std::path::PathBuf;
use std::sync::Arc;

use xweir_net::url::{AdapterUrl, is_database_server, passwords};
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use crate::database::mysql::Mysql;
use crate::database::network::url::{Protocol, ServerUrl};
use crate::database::postgres::Postgres;
use crate::database::{Database, sqlite};
use crate::files::url::{FilesUrl, absolute, as_text};
use crate::source::Source;
use crate::{files, relational};

/// What a source URL names.
#[derive(Clone)]
pub enum Location {
    /// XML files in a folder, in an archive, on the web or in a bucket.
    Files(Box<FilesUrl>),
    Sqlite(PathBuf),
    /// PostgreSQL, MySQL or MariaDB.
    Server(Box<ServerUrl>),
    /// Adapters that were started elsewhere.
    Remote(AdapterUrl),
}

impl Location {
    /// A relative path is taken from the current folder. An error never repeats the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Location> {
        if let Some(path) = url.strip_prefix("sqlite:") {
            absolute(path.strip_prefix("//").unwrap_or(path)).map(Location::Sqlite)
        } else if is_database_server(url) {
            ServerUrl::parse(url).map(|url| Location::Server(Box::new(url)))
        } else if let Some(files) = FilesUrl::parse(url) {
            files.map(|url| Location::Files(Box::new(url)))
        } else if let Some(remote) = AdapterUrl::parse(url) {
            remote.map(Location::Remote).map_err(|unusable| Error::new(ErrorKind::BadDefinition, unusable.0))
        } else if !url.contains("://") && passwords(url).is_empty() {
            // `host=.. password=..` is no path, and an error about it as one would show it.
            FilesUrl::of_path(url).map(|url| Location::Files(Box::new(url)))
        } else {
            Err(Error::new(
                ErrorKind::BadDefinition,
                "a source URL is a folder or file, file:PATH?OPTIONS, https://HOST/PATH, s3://BUCKET/PREFIX, \
                 sqlite:PATH, postgres://USER@HOST/DATABASE, mysql://USER@HOST/DATABASE or grpc://HOST:PORT",
            ))
        }
    }

    /// The URL that names it from any folder, with its password.
    pub fn url(&self) -> Result<String> {
        Ok(match self {
            Location::Files(url) => url.text.clone(),
            Location::Sqlite(path) => format!("sqlite:{}", as_text(path)?),
            Location::Server(url) => url.to_string(),
            Location::Remote(url) => url.to_string(),
        })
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
            Location::Files(url) => Ok(Arc::new(files::Files::new(*url)?)),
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
