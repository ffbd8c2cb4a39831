//! The `xweir` binary: the server, the adapters and the command line.

mod adapter;
mod admin;
mod allocator;
mod args;
mod config;
mod connection;
mod demo;
mod failure;
mod input;
mod listen;
mod log;
mod manual;
mod modules;
mod namespaces;
mod private;
mod query;
mod rows;
mod secrets;
mod serve;
mod shell;
mod startup;
mod terminal;

use std::process::ExitCode;
use std::time::Duration;

use args::{Cli, Command, ConfigAction, QueryOptions};
use failure::{Failure, Outcome};
use secrets::Arguments;

fn main() -> ExitCode {
    let arguments = Arguments::take();
    let Cli { command } = match arguments.parse() {
        Ok(parsed) => parsed,
        Err(failure) => return failure.report(&arguments),
    };
    log::start(&command);
    let outcome = xweir_server::runtime(allocator::catch_up).map_err(Failure::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(command));
        // Work that was stopped may take a moment to notice, and a read of standard input never does.
        runtime.shutdown_timeout(Duration::from_millis(200));
        outcome
    });
    outcome.map_or_else(|failure| failure.report(&arguments), |()| ExitCode::SUCCESS)
}

async fn run(command: Command) -> Outcome {
    match command {
        Command::Demo => demo::run().await,
        Command::Serve(options) => serve::run(*options).await,
        Command::Adapter(options) => adapter::run(options).await,
        Command::Query(options) => ask(options, None).await,
        Command::Explain { analyze, query } => ask(query, Some(analyze)).await,
        Command::Shell(options) => shell::run(options).await,
        Command::View { server, action } => admin::views::run(&server.connect().await?, action).await,
        Command::Index { server, action } => admin::indexes::run(&server.connect().await?, action).await,
        Command::Source { server, action } => admin::sources::run(&server.connect().await?, action).await,
        Command::User { server, action } => admin::users::run(&server.connect().await?, action).await,
        Command::Catalog { server, action } => admin::catalog::run(&server.connect().await?, action).await,
        Command::Status { server, format } => {
            let ask = async { admin::status::run(&server.connect().await?, format).await };
            connection::within(Some(admin::status::TIMEOUT), ask).await
        }
        Command::Config(ConfigAction::Check { file }) => config::check(&file).await,
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { folder } => manual::man(folder.as_deref()),
    }
}

/// With `analyze`, the query is explained.
async fn ask(QueryOptions { text, asking, target }: QueryOptions, analyze: Option<bool>) -> Outcome {
    let mut asked = asking.query(text.read()?, &text.setting)?;
    asked.request.modules = text.modules(&asked.request.query).await?;
    query::with_client(&target, asking.timeout, async |client| match analyze {
        Some(analyze) => query::explain(client, &asked, asking.format, analyze).await,
        None => query::query(client, &asked, asking.format, false).await,
    })
    .await
}
