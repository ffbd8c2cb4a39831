//! The options of `xweir serve` and `xweir adapter`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{Args, ValueEnum};

use super::{DEFAULT_ADDRESS, pair, size};
use crate::config::Declared;

#[derive(Args)]
pub struct ServeOptions {
    /// A TOML file with settings, sources, views and users. Flags override variables, which override the file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[arg(skip)]
    pub declared: Declared,
    /// A source to add: a folder or file, file:PATH?OPTIONS, https://HOST/PATH, s3://BUCKET/PREFIX, sqlite:PATH,
    /// postgres://USER@HOST/DB, mysql://USER@HOST/DB, or
    /// grpc://HOST:PORT,.. of adapters. May be repeated
    #[arg(long = "source", value_name = "NAME=URL", value_parser = pair)]
    pub sources: Vec<(String, String)>,
    /// Where to take gRPC calls
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    pub listen: String,
    /// Where to take SQL from psql and other clients of PostgreSQL, such as 127.0.0.1:5433
    #[arg(long, value_name = "ADDR")]
    pub pg_listen: Option<String>,
    /// Where to serve the web console, the JSON API, /metrics, /livez and /readyz, such as 127.0.0.1:7380
    #[arg(long, value_name = "ADDR")]
    pub http_listen: Option<String>,
    /// The folder for the catalog and the stored views
    #[arg(long, value_name = "DIR", default_value = "xweir-data")]
    pub data: PathBuf,
    /// The folder of library modules, for `import module`
    #[arg(long, value_name = "DIR")]
    pub module_path: Option<PathBuf>,
    /// Whether the server makes views of its own for the queries that recur
    #[arg(long, value_name = "SWITCH", default_value = "on")]
    pub auto_views: Switch,
    /// How large the automatic views may be together
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = size)]
    pub auto_views_budget: u64,
    /// How much of the stored views is held in memory
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = size)]
    pub memory: u64,
    /// How much the store of the views may take on disk; by default, what the disk has
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub disk: Option<u64>,
    /// Whether a path whose values are searched often gets an index, within --memory
    #[arg(long, value_name = "SWITCH", default_value = "on")]
    pub auto_indexes: Switch,
    /// How much of each source's time may go to refreshes that no query waits for, from 1 to 100
    #[arg(long, value_name = "PERCENT", default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..=100))]
    pub upkeep_share: u8,
    /// How the log is written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// Log a query with its text if it takes this long
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration)]
    pub slow_query: Duration,
    /// How long queries under way may go on after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = humantime::parse_duration)]
    pub drain: Duration,
    #[command(flatten)]
    pub limits: LimitOptions,
    #[command(flatten)]
    pub security: Security,
    /// The authority of the certificates of other nodes and of adapters [default: those of the system]
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    pub tls_ca: Option<PathBuf>,
    /// A file with the token of the user `admin`, who is in no catalog. With it, every client needs a token
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    pub admin_token_file: Option<PathBuf>,
    #[command(flatten)]
    pub cluster: ClusterOptions,
}

#[derive(Args)]
pub struct AdapterOptions {
    /// A folder or file, file:PATH?OPTIONS, https://HOST/PATH, s3://BUCKET/PREFIX, sqlite:PATH,
    /// postgres://USER@HOST/DB or mysql://USER@HOST/DB. With `-`, the URL is the first
    /// line of standard input, and the adapter ends when that closes
    pub url: String,
    /// Where to take calls from mediators: HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDR")]
    pub listen: String,
    /// How the log is written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// How many connections may be open
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = count(1))]
    pub max_connections: usize,
    #[command(flatten)]
    pub security: Security,
    /// A file with the token that mediators must show
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    pub token_file: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub struct LimitOptions {
    /// How many queries may run at a time
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = count(1))]
    pub max_queries: usize,
    /// How many more may wait; the next is refused
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = count(0))]
    pub max_queue: usize,
    /// How large a query may be, with its values
    #[arg(long, value_name = "SIZE", default_value = "4MiB", value_parser = size)]
    pub max_query_size: u64,
    /// How long a query may take, with its wait and with sending its answer
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = time(Duration::from_millis(1)))]
    pub max_query_time: Duration,
    /// How long a query whose client reads nothing may keep its snapshot of a database
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = time(Duration::from_millis(1)))]
    pub max_stall: Duration,
    /// How much memory one query may hold, beside the views [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub query_memory: Option<u64>,
    /// How many connections may be open, on all listeners together
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = count(1))]
    pub max_connections: usize,
}

#[derive(Args)]
#[command(next_help_heading = "Access")]
pub struct Security {
    /// A certificate in PEM, followed by its chain. With it, every listener takes only TLS
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Take only clients with a certificate from this authority
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_client_ca: Option<PathBuf>,
    /// Listen beyond loopback even with no TLS or no authentication
    #[arg(long)]
    pub insecure: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterOptions {
    /// Join the cluster whose catalog lies in this etcd: http://HOST:PORT or https://HOST:PORT, with commas between
    #[arg(long, value_name = "URL,..")]
    pub etcd: Option<String>,
    /// The HOST:PORT under which other nodes reach this one, which is also its name [default: that of --listen]
    #[arg(long, value_name = "ADDR", requires = "etcd")]
    pub advertise: Option<String>,
    /// How many nodes hold each view
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = count(1), requires = "etcd")]
    pub replicas: usize,
    /// How long after its death a node's views get new owners
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time(Duration::from_secs(3)), requires = "etcd")]
    pub lease: Duration,
    /// The start of the cluster's keys
    #[arg(long, value_name = "KEY", default_value = "/xweir", requires = "etcd")]
    pub etcd_prefix: String,
    /// The authority of etcd's certificate [default: those of the system]
    #[arg(long, value_name = "FILE", requires = "etcd")]
    pub etcd_ca: Option<PathBuf>,
    /// The certificate to show etcd
    #[arg(long, value_name = "FILE", requires_all = ["etcd", "etcd_key"])]
    pub etcd_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    pub etcd_key: Option<PathBuf>,
    /// The user to log in to etcd as
    #[arg(long, value_name = "NAME", requires_all = ["etcd", "etcd_password_file"])]
    pub etcd_user: Option<String>,
    /// A file with that user's password
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    pub etcd_password_file: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    Text,
    /// One object to a line
    Json,
}

fn count(least: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=30_000)
}

fn time(least: Duration) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    move |text| {
        let time = humantime::parse_duration(text).map_err(|error| error.to_string())?;
        (least..=YEAR).contains(&time).then_some(time).ok_or_else(|| format!("write a time from {least:?} to a year"))
    }
}
