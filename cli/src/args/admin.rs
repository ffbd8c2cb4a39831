//! The actions of the commands that manage a server.

use std::path::PathBuf;

use clap::{Subcommand, ValueEnum};

use super::Text;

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
    Refresh {
        name: String,
        /// First give the view the present texts of the modules that it imports
        #[arg(long)]
        reload_modules: bool,
        /// The same, and look for the modules in this folder before the server's module path
        #[arg(long, value_name = "DIR")]
        modules_from: Option<std::path::PathBuf>,
    },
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
        /// A folder or file, file:PATH?OPTIONS, https://HOST/PATH, s3://BUCKET/PREFIX, sqlite:PATH,
        /// postgres://USER@HOST/DB, mysql://USER@HOST/DB, or grpc://HOST:PORT of an adapter. The options of files are
        /// include=GLOB, exclude=GLOB, bad_files=skip and max_staleness=TIME. A password can come from
        /// ?password_env=VAR or ?password_file=PATH, which the server reads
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
        /// List every file and every path, and not only the first few
        #[arg(long)]
        all: bool,
        #[arg(long, default_value = "table")]
        format: ListFormat,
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
pub enum ListFormat {
    Table,
    Json,
}
