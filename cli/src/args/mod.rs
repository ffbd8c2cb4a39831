//! The command line, and its help.

mod admin;
mod asking;
mod serving;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

pub use admin::{CatalogAction, IndexAction, ListFormat, SourceAction, UserAction, ViewAction};
pub use asking::{Asking, Cache, Format, Language, QueryOptions, Server, Setting, ShellOptions, Target, Text};
pub use serving::{AdapterOptions, ClusterOptions, LogFormat, Security, ServeOptions, Switch};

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
  xweir serve --config xweir.toml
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
    /// Ask queries in turn, with history, completion and highlighting
    #[command(after_help = "\
Examples:
  xweir shell
  xweir shell --source shop=./shop              with no server

In the shell, \\? lists its commands.")]
    Shell(ShellOptions),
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
    /// Check a configuration file for `xweir serve --config`
    #[command(subcommand)]
    Config(ConfigAction),
    /// Print a script that completes xweir's commands in a shell
    #[command(after_help = "\
Example:
  xweir completions bash > ~/.local/share/bash-completion/completions/xweir")]
    Completions { shell: clap_complete::Shell },
    /// Print the man page, or write one for each command into a folder
    #[command(after_help = "\
Examples:
  xweir man | man -l -
  xweir man ~/.local/share/man/man1")]
    Man { folder: Option<PathBuf> },
}

#[derive(Subcommand)]
pub enum ConfigAction {
    /// Try a configuration file on a private server, with no listener and no data folder; exits 0 if it is good
    Check {
        #[arg(env = "XWEIR_CONFIG")]
        file: PathBuf,
    },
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
