//! The `xweir` binary: the server, the adapters and the command line.

mod adapter;
mod admin;
mod args;
mod catalog;
mod client;
mod demo;
mod describe;
mod failure;
mod listen;
mod namespaces;
mod query;
mod rows;
mod secrets;
mod serve;
mod status;
mod suggestion;
mod users;

use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::Duration;

use tracing_subscriber::EnvFilter;

use args::{Cli, Command, LogFormat};
use failure::{Failure, Outcome};
use secrets::Arguments;

/// Segments and columns come and go by the thousand, on several threads; the system allocator is slow to reuse them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let arguments = Arguments::take();
    let Cli { command } = arguments.parse();
    start_log(&command);
    let outcome = xweir_server::runtime().map_err(Failure::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(command));
        // Work that was stopped may take a moment to notice, and a read of standard input never does.
        runtime.shutdown_timeout(Duration::from_millis(200));
        outcome
    });
    outcome.map_or_else(|failure| failure.report(&arguments), |()| ExitCode::SUCCESS)
}

fn start_log(command: &Command) {
    let (level, format) = match command {
        Command::Serve(options) => ("warn,xweir=info", options.log_format),
        Command::Adapter(options) => ("warn,xweir=info", options.log_format),
        _ => ("error", LogFormat::Text),
    };
    let filter = EnvFilter::try_from_env("XWEIR_LOG").unwrap_or_else(|_| EnvFilter::new(level));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(std::io::stderr);
    match format {
        LogFormat::Text => {
            log.with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).init()
        }
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
}

async fn run(command: Command) -> Outcome {
    match command {
        Command::Demo => demo::run().await,
        Command::Serve(options) => serve::run(*options).await,
        Command::Adapter(options) => adapter::run(options).await,
        Command::Query(options) => query::query(options).await,
        Command::Explain { analyze, query } => query::explain(query, analyze).await,
        Command::View { server, action } => admin::view(&server, action).await,
        Command::Index { server, action } => admin::index(&server, action).await,
        Command::Source { server, action } => admin::source(&server, action).await,
        Command::User { server, action } => users::run(&server, action).await,
        Command::Catalog { server, action } => catalog::run(&server, action).await,
        Command::Status { server, format } => status::run(&server, format).await,
    }
}
