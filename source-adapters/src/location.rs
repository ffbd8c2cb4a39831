//! Source URLs.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use xweir_proto::{code, v1};
use xweir_query::{Error, Result};

use crate::database::sqlite;
use crate::source::Source;
use crate::{files, relational};

/// What a source URL names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    /// A folder of XML files, or one file.
    Files(PathBuf),
    Sqlite(PathBuf),
    /// An adapter that was started elsewhere, at `HOST:PORT`.
    Remote(String),
}

impl Location {
    /// A relative path is taken from the current folder. An error never repeats the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Location> {
        let absolute = |path: &str| {
            std::path::absolute(path)
                .map_err(|error| Error::new(code::BAD_DEFINITION, format!("the path {path:?} is unusable: {error}")))
        };
        match (url.strip_prefix("sqlite:"), url.split_once("://")) {
            (Some(path), _) => absolute(path.strip_prefix("//").unwrap_or(path)).map(Location::Sqlite),
            (_, None) => absolute(url).map(Location::Files),
            (_, Some(("file", path))) => absolute(path).map(Location::Files),
            (_, Some(("grpc", address))) if !address.contains('@') => {
                Ok(Location::Remote(address.trim_end_matches('/').into()))
            }
            (_, Some((scheme @ ("postgres" | "postgresql" | "mysql" | "grpcs"), _))) => {
                Err(Error::unsupported(format_args!("a {scheme}:// source")))
            }
            (_, Some(_)) => Err(Error::new(
                code::BAD_DEFINITION,
                "a source URL is a folder or file, sqlite:PATH or grpc://HOST:PORT",
            )),
        }
    }

    /// Fails if the source cannot be read now.
    pub fn check(&self) -> Result<()> {
        self.clone().open()?.describe(&v1::Scope { is_collection: true, ..Default::default() }, false).map(drop)
    }

    pub(crate) fn open(self) -> Result<Arc<dyn Source>> {
        match self {
            Location::Files(path) => Ok(Arc::new(files::Files::new(path)?)),
            Location::Sqlite(path) => Ok(Arc::new(relational::Tables::new(Box::new(sqlite::Sqlite::new(path))))),
            Location::Remote(_) => {
                Err(Error::new(code::BAD_DEFINITION, "a grpc:// URL names an adapter; give the URL of its data"))
            }
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Location::Files(path) => write!(f, "{}", path.display()),
            Location::Sqlite(path) => write!(f, "sqlite:{}", path.display()),
            Location::Remote(address) => write!(f, "grpc://{address}"),
        }
    }
}
