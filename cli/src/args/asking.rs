//! The options of the commands that ask queries.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use xweir_proto::v1;

use super::{DEFAULT_ADDRESS, pair, size};

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Server {
    /// The server to ask: HOST:PORT, or grpcs://HOST:PORT for TLS. Of several with commas between, the first that answers
    #[arg(id = "server", long, value_name = "ADDR", env = "XWEIR_SERVER", default_value = DEFAULT_ADDRESS, global = true)]
    pub address: String,
    /// A file with your token [default: the token in XWEIR_TOKEN]
    #[arg(long, value_name = "FILE", env = "XWEIR_TOKEN_FILE", global = true)]
    pub token_file: Option<PathBuf>,
    /// The authority of the server's certificate [default: those of the system]
    #[arg(long, value_name = "FILE", env = "XWEIR_TLS_CA", global = true)]
    pub tls_ca: Option<PathBuf>,
    /// Your certificate, for a server that asks for one
    #[arg(long, value_name = "FILE", env = "XWEIR_TLS_CERT", requires = "tls_key", global = true)]
    pub tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", env = "XWEIR_TLS_KEY", requires = "tls_cert", global = true)]
    pub tls_key: Option<PathBuf>,
}

/// A query's text, and how to read it.
#[derive(Args)]
pub struct Text {
    /// The query [default: standard input]
    #[arg(allow_negative_numbers = true)]
    pub query: Option<String>,
    /// Read the query from a file, and the modules that it imports from that file's folder
    #[arg(long, conflicts_with = "query")]
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub setting: Setting,
}

#[derive(Args, Clone)]
pub struct Setting {
    /// The query's language
    #[arg(long, default_value = "xquery")]
    pub lang: Language,
    /// The source, folder, file or view whose documents `/` stands for
    #[arg(long, value_name = "NAME")]
    pub context: Option<String>,
}

#[derive(Args)]
pub struct QueryOptions {
    #[command(flatten)]
    pub text: Text,
    #[command(flatten)]
    pub asking: Asking,
    #[command(flatten)]
    pub target: Target,
}

#[derive(Args)]
pub struct ShellOptions {
    #[command(flatten)]
    pub setting: Setting,
    #[command(flatten)]
    pub asking: Asking,
    #[command(flatten)]
    pub target: Target,
}

#[derive(Args)]
pub struct Asking {
    /// A value for the variable $NAME, or SQL's $1 or $NAME; it is untyped. May be repeated
    #[arg(long = "bind", value_name = "NAME=VALUE", value_parser = pair)]
    pub bindings: Vec<(String, String)>,
    /// How views are used
    #[arg(long, default_value = "auto")]
    pub cache: Cache,
    /// Use a view with no check if it was current this long ago or less, such as 5s. 0s overrides a source's default
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub max_staleness: Option<Duration>,
    /// Stop the query after this long, such as 30s
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
    /// How to print the answer [default: table for SQL, and otherwise xml]
    #[arg(long)]
    pub format: Option<Format>,
}

/// Whom to ask.
#[derive(Args)]
pub struct Target {
    /// Run with no server, on this source. May be repeated
    #[arg(long = "source", value_name = "NAME=URL", value_parser = pair)]
    pub sources: Vec<(String, String)>,
    /// With --source, how much memory the query may hold [default: 2GiB]. A server has its own limit
    #[arg(long, value_name = "SIZE", value_parser = size, requires = "sources")]
    pub query_memory: Option<u64>,
    /// The folder of library modules, for `import module`. The query then runs with no server
    #[arg(long, value_name = "DIR")]
    pub module_path: Option<PathBuf>,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Language {
    Xquery,
    Xql,
    Sql,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Cache {
    /// Where they cost less than the source
    Auto,
    /// Wherever they help
    Prefer,
    /// Fail rather than read data from a source
    Only,
    /// Not at all
    Off,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// Each item, then a line end
    Xml,
    /// One object with `items`, or `columns` and `rows`, and `summary`
    Json,
    /// By RFC 4180, with a head. Text that a spreadsheet would run gets a ' before it
    Csv,
    /// Aligned, for people
    Table,
}

impl From<Language> for v1::Language {
    fn from(language: Language) -> v1::Language {
        match language {
            Language::Xquery => v1::Language::Xquery,
            Language::Xql => v1::Language::Xql,
            Language::Sql => v1::Language::Sql,
        }
    }
}

impl From<Cache> for v1::Cache {
    fn from(cache: Cache) -> v1::Cache {
        match cache {
            Cache::Auto => v1::Cache::Auto,
            Cache::Prefer => v1::Cache::Prefer,
            Cache::Only => v1::Cache::Only,
            Cache::Off => v1::Cache::Off,
        }
    }
}
