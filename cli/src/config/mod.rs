//! The configuration of `xweir serve`: flags override variables, which override the file.
//!
//! The flags are the one definition. `--max-queries`, under the heading Limits, is also the key `max_queries` in the table
//! `[limits]`, and the variable `XWEIR_LIMITS_MAX_QUERIES`.

mod declared;
mod file;
mod options;

use std::ffi::OsString;
use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::builder::BoolishValueParser;
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, CommandFactory, FromArgMatches};
use xweir_net::transport::Links;
use xweir_server::Journal;

pub use declared::Declared;
use file::{Entry, File};

use crate::args::{Cli, Command};
use crate::private::Private;
use crate::terminal::listing::tell;
use crate::{Failure, Outcome};

/// The table and the key.
fn key_of(arg: &Arg) -> (Option<String>, String) {
    (arg.get_help_heading().map(str::to_lowercase), arg.get_long().unwrap_or_default().replace('-', "_"))
}

/// The command line, with a variable for each flag of `serve`.
pub fn command() -> clap::Command {
    let with_variable = |arg: Arg| {
        let (table, key) = key_of(&arg);
        let variable = format!("xweir_{}{key}", table.map(|table| table + "_").unwrap_or_default());
        let arg = if arg.get_action().takes_values() { arg } else { arg.value_parser(BoolishValueParser::new()) };
        arg.env(variable.to_uppercase()).hide_env_values(true)
    };
    Cli::command().mut_subcommand("serve", |serve| serve.mut_args(with_variable))
}

/// The outer error is the file's, and the inner one that of the call.
pub fn parse(arguments: &[OsString]) -> Outcome<Result<Cli, clap::Error>> {
    let parse = |arguments: &[OsString]| Cli::from_arg_matches(&command().try_get_matches_from(arguments)?);
    // A flag may need a key of the file, so the first look lets mistakes pass.
    let first_look = command().ignore_errors(true).try_get_matches_from(arguments).ok();
    let given = first_look.as_ref().and_then(|matches| matches.subcommand_matches("serve"));
    let Some((given, path)) = given.and_then(|given| Some((given, given.get_one::<PathBuf>("config")?))) else {
        return Ok(parse(arguments));
    };
    let file = File::read(path)?;
    let (flags, mut declared) = file.in_its_folder(|| Ok((flags_of(&file, given)?, Declared::of(&file)?)))?;
    let mut parsed = parse(&[arguments, &flags].concat());
    if let Ok(Cli { command: Command::Serve(options) }) = &mut parsed {
        declared.leave_out(&options.sources);
        options.declared = declared;
    }
    Ok(parsed)
}

/// The file's settings that neither a flag nor a variable overrides.
fn flags_of(file: &File, given: &ArgMatches) -> Outcome<Vec<OsString>> {
    let (command, mut flags) = (command(), Vec::new());
    let args = command.find_subcommand("serve").into_iter().flat_map(clap::Command::get_arguments);
    let settings: Vec<_> = args
        .filter(|arg| !["config", "sources"].contains(&arg.get_id().as_str()))
        .map(|arg| (key_of(arg), arg))
        .collect();
    let is_section = |name: &str| settings.iter().any(|((table, _), _)| table.as_deref() == Some(name));
    let (declaring, others): (Vec<_>, _) =
        file.top().into_iter().partition(|entry| Declared::TABLES.contains(&entry.key));
    // A setting that is added at the end of the file lands in the last table.
    let is_setting = |entry: &Entry| settings.iter().any(|((table, key), _)| table.is_none() && key == entry.key);
    let mut fields = declaring.iter().flat_map(Entry::entries).flatten().flat_map(|it| it.entries()).flatten();
    if let Some(stray) = fields.find(is_setting) {
        return Err(stray.error("this setting belongs before the first table"));
    }
    for outer in others {
        let table = is_section(outer.key).then_some(outer.key);
        for entry in if table.is_some() { outer.entries()? } else { vec![outer] } {
            let Some((_, arg)) =
                settings.iter().find(|((within, key), _)| within.as_deref() == table && key == entry.key)
            else {
                let tables = settings.iter().filter_map(|((table, _), _)| table.as_deref()).chain(Declared::TABLES);
                let keys = settings.iter().map(|((table, key), _)| (table.as_deref(), key.as_str()));
                return Err(entry.unknown(table, keys.chain(tables.map(|table| (None, table))).collect()));
            };
            let is_overridden = matches!(
                given.value_source(arg.get_id().as_str()),
                Some(ValueSource::CommandLine | ValueSource::EnvVariable)
            );
            if !is_overridden {
                flags.extend(flag_of(&entry, arg)?.map(OsString::from));
            }
        }
    }
    Ok(flags)
}

fn flag_of(entry: &Entry, arg: &Arg) -> Outcome<Option<String>> {
    let flag = format!("--{}", arg.get_long().unwrap_or_default());
    if !arg.get_action().takes_values() {
        return Ok(entry.flag()?.then_some(flag));
    }
    let value = match arg.get_value_names().and_then(<[_]>::first).map(|name| name.as_str()) {
        Some("FILE" | "DIR") => {
            std::path::absolute(entry.text()?).map_err(|error| entry.error(error))?.display().to_string()
        }
        Some("SWITCH") if let Ok(is_on) = entry.flag() => if is_on { "on" } else { "off" }.into(),
        Some("URL,..") => entry.texts()?.join(","),
        _ => entry.text()?,
    };
    let alone = Arg::new("value").allow_hyphen_values(true).value_parser(arg.get_value_parser().clone());
    clap::Command::new("xweir").arg(alone).try_get_matches_from(["xweir", "--", &value]).map_err(|error| {
        let choices: Vec<_> = arg.get_possible_values().iter().map(|choice| choice.get_name().to_string()).collect();
        entry.error(
            std::error::Error::source(&error).map_or(format!("write {}", choices.join(" or ")), ToString::to_string),
        )
    })?;
    Ok(Some(format!("{flag}={value}")))
}

/// `xweir config check`: does all that a start would, but for listening, opening the data folder, reaching etcd and filling
/// views.
pub async fn check(path: &Path) -> Outcome {
    let invalid =
        |cause: String| Failure::Request(format!("{}: {}", path.display(), cause.trim_start_matches("error: ")));
    let parsed = parse(&["xweir".into(), "serve".into(), "--config".into(), path.into()])?;
    let parsed = parsed.map_err(|error| invalid(error.to_string().split("\n\n").next().unwrap_or_default().into()))?;
    let Command::Serve(options) = parsed.command else { return Ok(()) };
    let config = options.mediator_config(Arc::new(Journal::new(options.slow_query)))?;
    options.security.tls()?;
    if options.data.ancestors().find(|above| above.exists()).is_some_and(|nearest| !nearest.is_dir()) {
        return Err(invalid(format!("`data`: {} cannot be a folder", options.data.display())));
    }
    let mut taken = Vec::new();
    for written in [&options.listen].into_iter().chain(&options.pg_listen).chain(&options.http_listen) {
        let address = written.to_socket_addrs().ok().and_then(|mut all| all.next());
        let address = address.ok_or_else(|| invalid(format!("{written:?} is no address; write HOST:PORT")))?;
        if address.port() != 0 && taken.contains(&address) {
            return Err(invalid(format!("two listeners have the address {written}")));
        }
        options.check_listener(*taken.push_mut(address), config.administrator_token.is_some())?;
    }
    if let Some(joining) = options.cluster_options(taken[0], &config.launcher.tls)? {
        Links::new(&joining.etcd.endpoints, &joining.etcd.tls).map_err(|error| invalid(format!("`etcd`: {error}")))?;
    }
    let private = Private::start(config, Vec::new()).await?;
    let server = private.server.clone();
    private.serve(crate::listen::stop_signal()?, async { options.declared.apply(&server).await.map(drop) }).await?;
    tell(format!("{} is good: {}", path.display(), options.declared))
}
