//! The command line, and its help.

mod serving;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};
use xweir_proto::v1;

pub use serving::{AdapterOptions, ClusterOptions, LogFormat, Security, ServeOptions};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7340";

/// One query endpoint in front of folders of XML and databases. It answers from materialized views where it can,
/// fetches only the remainder where it must, and is never stale.
#[derive(Parser)]
#[command(
    name = "xweir",
    version,
    after_help = "\
Start here:
  xweir demo                                    a tour on built-in data
  xweir query --source shop=./shop 'count(collection(\"shop\")//book)'
  xweir serve --source shop=./shop              then, in another terminal:
  xweir view create dear 'collection(\"shop\")//book[price > 10]'

Exit codes: 0 success, 1 a failed request, 2 a wrong call."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show the three ways of answering, a join and an edit, on built-in data
    Demo,
    /// Run the server, and an adapter process for each source
    #[command(after_help = "\
Examples:
  xweir serve --source shop=./shop --source db=sqlite:stock.db
  xweir serve --source 'crm=postgres://me@db.example.com/crm?password_env=CRM_PASSWORD&sslmode=verify-full'
  xweir serve --source 'erp=mysql://me@localhost/erp?password_file=erp.password'
  xweir serve --data /var/lib/xweir --listen 127.0.0.1:9000
  xweir serve --listen 0.0.0.0:7340 --advertise a.example.com:7340 --etcd https://etcd.example.com:2379 \\
      --tls-cert a.pem --tls-key a.key --tls-ca ca.pem --admin-token-file admin.token

Sources and views are kept in the data folder, so a later start needs no --source.
XWEIR_LOG=debug logs more.")]
    Serve(Box<ServeOptions>),
    /// Run one source's adapter on its own, near its data
    #[command(after_help = "\
Example:
  xweir adapter ./shop --listen 127.0.0.1:7341
  xweir source add shop grpc://127.0.0.1:7341")]
    Adapter(AdapterOptions),
    /// Answer a query; the result goes to standard output, and how it was answered to standard error
    #[command(after_help = "\
Names in a query:
  collection(\"shop\")       the *.xml and *.xml.gz files below a source's folder
  doc(\"shop/east.xml\")     one file
  doc(\"db/item\")           a table, as <item><row><id>1</id>..</row>..</item>
  doc(\"dear\")              a view, as a document that holds its items

Examples:
  xweir query 'collection(\"shop\")//book[price > 20]/title'
  xweir query --context shop --bind least=20 '//book[price > number($least)]'
  xweir query --source db=sqlite:stock.db --format json 'doc(\"db/item\")//name'
  xweir query --lang sql --format csv --bind 1=20 'SELECT name FROM db.item WHERE price > $1'")]
    Query(QueryOptions),
    /// Show a query's plan, the views that it would use, and what each source would be sent
    #[command(after_help = "\
Example:
  xweir explain --analyze 'collection(\"shop\")//book/title'")]
    Explain {
        /// Run the query, and show the items, bytes and time of each operator
        #[arg(long)]
        analyze: bool,
        #[command(flatten)]
        query: QueryOptions,
    },
    /// Create, list, refresh and drop views
    View {
        #[command(flatten)]
        server: Server,
        #[command(subcommand)]
        action: ViewAction,
    },
    /// Create, list and drop indexes on the values in views
    Index {
        #[command(flatten)]
        server: Server,
        #[command(subcommand)]
        action: IndexAction,
    },
    /// Add, list, describe and remove sources
    Source {
        #[command(flatten)]
        server: Server,
        #[command(subcommand)]
        action: SourceAction,
    },
    /// Add and remove users, and grant them sources and views
    User {
        #[command(flatten)]
        server: Server,
        #[command(subcommand)]
        action: UserAction,
    },
    /// Back up the definitions of sources, views, indexes and users, or add a backup to a server
    Catalog {
        #[command(flatten)]
        server: Server,
        #[command(subcommand)]
        action: CatalogAction,
    },
    /// Show the nodes, the sources and where the views lie; exits 0 once the server takes queries
    Status {
        #[arg(long, default_value = "table")]
        format: ListFormat,
        #[command(flatten)]
        server: Server,
    },
}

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
    /// The query
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    pub query: Option<String>,
    /// Read the query from a file
    #[arg(long, conflicts_with = "query")]
    pub file: Option<PathBuf>,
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
    /// A value for the variable $NAME, or SQL's $1 or $NAME; it is untyped. May be repeated
    #[arg(long = "bind", value_name = "NAME=VALUE", value_parser = pair)]
    pub bindings: Vec<(String, String)>,
    /// How views are used
    #[arg(long, default_value = "auto")]
    pub cache: Cache,
    /// Use a view with no check if it was current this long ago or less, such as 5s
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub max_staleness: Option<Duration>,
    /// Stop the query after this long, such as 30s
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
    /// How to print the answer [default: table for SQL, and otherwise xml]
    #[arg(long)]
    pub format: Option<Format>,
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

#[derive(Subcommand)]
pub enum ViewAction {
    /// Define a view and fill it; returns once it is on disk
    #[command(after_help = "\
A path with conditions answers any query that it contains or overlaps:
  xweir view create dear 'collection(\"shop\")//book[price > 10]'
Any other query answers by name, and wherever it occurs in another:
  xweir view create total 'sum(collection(\"shop\")//price)'")]
    Create {
        /// The name under which doc(..) finds it
        name: String,
        #[command(flatten)]
        text: Text,
        /// Store nothing, and compose the definition with each query that names the view
        #[arg(long = "virtual")]
        is_virtual: bool,
    },
    /// List the views with their sizes, their hits and the source bytes that they saved
    List {
        #[arg(long, default_value = "table")]
        format: ListFormat,
    },
    /// Show one view's definition and state
    Show {
        name: String,
        #[arg(long, default_value = "table")]
        format: ListFormat,
    },
    /// Bring a view up to date now, rather than with its next query
    Refresh { name: String },
    /// Delete a view and what is stored of it
    Drop { name: String },
}

#[derive(Subcommand)]
pub enum IndexAction {
    /// Index the values on a path of a view; returns once the index is on disk
    #[command(after_help = "\
The path starts at the source's documents, as the view's own does. It may have // and *, and no conditions.
One index serves equality, lists, ranges and prefixes, as text and as numbers, on any of the paths that it matches:
  xweir index create books '/store/book//@date'
  xweir query 'collection(\"shop\")/store/book[review/@date >= \"2024\"]'")]
    Create { view: String, path: String },
    /// List the indexes with their sizes and their hits
    List {
        #[arg(long, default_value = "table")]
        format: ListFormat,
    },
    /// Delete an index
    Drop {
        /// The view, or the index's name, which is VIEW:PATH
        view: String,
        path: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum SourceAction {
    /// Add a source, and start its adapter
    Add {
        /// The name under which doc(..) and collection(..) find it
        name: String,
        /// A folder or file, sqlite:PATH, postgres://USER@HOST/DB, mysql://USER@HOST/DB, or grpc://HOST:PORT of an
        /// adapter. A password can come from ?password_env=VAR or ?password_file=PATH, which the server reads
        url: String,
    },
    /// List the sources
    List {
        #[arg(long, default_value = "table")]
        format: ListFormat,
    },
    /// List a database's tables with their columns and keys; or a folder's files and paths, and suggest an XMLTABLE
    Describe {
        name: String,
        /// List every file, and not only the first few
        #[arg(long)]
        all: bool,
    },
    /// Forget a source, and stop its adapter. Its data is not touched
    Remove { name: String },
}

#[derive(Subcommand)]
pub enum UserAction {
    /// Add a user, and print the token, which is also the password for SQL
    #[command(after_help = "\
Once there is a user, every client needs a token. The first must be an administrator:
  export XWEIR_TOKEN=$(xweir user add root --admin)
  xweir user add ann --read shop --read totals")]
    Add {
        name: String,
        /// The user may read and change everything
        #[arg(long, conflicts_with = "grants")]
        admin: bool,
        /// A source or view that the user may read. May be repeated
        #[arg(long = "read", value_name = "NAME")]
        grants: Vec<String>,
    },
    /// List the users and their grants
    List {
        #[arg(long, default_value = "table")]
        format: ListFormat,
    },
    /// Let a user read these sources and views
    Grant {
        user: String,
        #[arg(required = true)]
        names: Vec<String>,
    },
    /// Take grants away
    Revoke {
        user: String,
        #[arg(required = true)]
        names: Vec<String>,
    },
    /// Print a new token for a user; the old one stops working
    Renew { name: String },
    /// Remove a user; the token stops working
    Remove { name: String },
}

#[derive(Subcommand)]
pub enum CatalogAction {
    /// Print the catalog as JSON. It has the hashes of tokens, and no password
    Export,
    /// Add what an export has and the server lacks: all of it, or nothing
    Import {
        /// The export, or - for standard input
        file: PathBuf,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Switch {
    On,
    Off,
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

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum ListFormat {
    Table,
    Json,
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

/// Never fails, since clap would then print the text, which may hold a password. [`require_names`] checks the result.
fn pair(text: &str) -> Result<(String, String), std::convert::Infallible> {
    Ok(text
        .split_once('=')
        .filter(|(name, _)| !name.contains("://") || name.starts_with("Q{"))
        .map_or_else(Default::default, |(name, value)| (name.into(), value.into())))
}

pub fn require_names(pairs: &[(String, String)], usage: &str) -> crate::Outcome {
    match pairs.iter().any(|(name, _)| name.is_empty()) {
        true => Err(crate::Failure::WrongCall(format!("a name is missing; write {usage}"))),
        false => Ok(()),
    }
}

/// Such as `512MiB`, `2GB` or `1000000`.
fn size(text: &str) -> Result<u64, String> {
    text.parse::<bytesize::ByteSize>()
        .map(|size| size.as_u64())
        .map_err(|_| "write a size such as 512MiB or 2GB".into())
}
