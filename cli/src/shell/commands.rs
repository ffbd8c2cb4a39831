//! The commands that begin with a backslash.

use clap::ValueEnum;

use super::{Shell, syntax};
use crate::args::{Cache, Format, IndexAction, Language, ListFormat::Table, SourceAction, Text, ViewAction};
use crate::terminal::listing::{print_table, tell};
use crate::{Failure, Outcome, admin, input};

pub const QUIT: [&str; 4] = ["\\q", "\\quit", "quit", "exit"];

/// Each with its arguments and its purpose.
pub const ALL: [(&str, &str, &str); 18] = [
    ("lang", "xquery|xql|sql", "Switch the language"),
    ("context", "[NAME]", "Set or clear the source or view that / stands for"),
    ("bind", "[NAME=VALUE]", "Give $NAME a value, or list the values"),
    ("cache", "auto|prefer|only|off", "Say how views are used"),
    ("format", "[xml|json|csv|table]", "Set or reset how answers are printed"),
    ("explain", "QUERY", "Show the plan, and what comes from views and from sources"),
    ("analyze", "QUERY", "Run it, and show what each operator did"),
    ("file", "FILE", "Ask the query in a file"),
    ("sources", "", "List the sources"),
    ("describe", "SOURCE", "List its tables, or its files and paths"),
    ("views", "[NAME]", "List the views, or show one"),
    ("indexes", "", "List the indexes"),
    ("create", "NAME QUERY", "Create a view"),
    ("refresh", "NAME", "Bring a view up to date"),
    ("drop", "NAME", "Drop a view"),
    ("status", "", "Show the server and its nodes"),
    ("quit", "", "Leave, as \\q and Ctrl-D do"),
    ("?", "", "Show this list"),
];

const KEYS: &str = "
Enter runs a query once it is complete; SQL ends with `;`. An empty line runs it as it is.
Alt-Enter starts a new line, Tab completes, Ctrl-R searches the history, and Ctrl-C cancels.";

pub fn first_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace).map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

fn misused(name: &str) -> Failure {
    Failure::WrongCall(match ALL.iter().find(|known| known.0 == name) {
        Some((_, arguments, _)) => format!("write \\{name} {arguments}"),
        None => format!(
            "there is no \\{name}{}",
            xweir_query::nearest(name, ALL.iter().map(|known| format!("\\{}", known.0)))
        ),
    })
}

impl Shell {
    pub(super) async fn command(&mut self, entered: &str) -> Outcome {
        let (name, rest) = first_word(entered);
        let (setting, asking, wrong) = (&mut self.options.setting, &mut self.options.asking, |_| misused(name));
        match (name, rest) {
            ("?" | "help", _) => {
                print_table(ALL.map(|(name, arguments, purpose)| [format!("\\{name} {arguments}"), purpose.into()]))?;
                tell(KEYS)?
            }
            ("lang", word) => setting.lang = Language::from_str(word, true).map_err(wrong)?,
            ("context", name) => setting.context = Some(name.into()).filter(|_| !name.is_empty()),
            ("cache", word) => asking.cache = Cache::from_str(word, true).map_err(wrong)?,
            ("format", "") => asking.format = None,
            ("format", word) => asking.format = Some(Format::from_str(word, true).map_err(wrong)?),
            ("bind", "") => {
                print_table(asking.bindings.iter().map(|(name, value)| [format!("${name}"), value.clone()]))?
            }
            ("bind", pair)
                if let Some((name, value)) =
                    pair.trim_start_matches('$').split_once('=').filter(|it| !it.0.trim().is_empty()) =>
            {
                asking.bindings.retain(|known| known.0 != name.trim());
                asking.bindings.push((name.trim().into(), value.trim().into()));
            }
            ("explain" | "analyze", text) if !text.is_empty() => self.ask(text, Some(name == "analyze")).await?,
            ("file", path) if !["", "-"].contains(&path) => self.ask(&input::read(path.as_ref())?, None).await?,
            _ => self.manage(name, rest).await?,
        }
        Ok(())
    }

    async fn manage(&mut self, command: &str, rest: &str) -> Outcome {
        self.reconnect().await?;
        let ((first, text), client) = (first_word(rest), &self.client);
        let name = first.to_string();
        let change = match (command, first) {
            ("sources" | "d", "") => return admin::sources::run(client, SourceAction::List { format: Table }).await,
            ("views", "") => return admin::views::run(client, ViewAction::List { format: Table }).await,
            ("indexes", "") => return admin::indexes::run(client, IndexAction::List { format: Table }).await,
            ("status", "") => return admin::status::run(client, Table).await,
            _ if first.is_empty() || (command != "create" && !text.is_empty()) => return Err(misused(command)),
            ("describe" | "d", _) => {
                return admin::sources::run(client, SourceAction::Describe { name, all: false, format: Table }).await;
            }
            ("views", _) => return admin::views::run(client, ViewAction::Show { name, format: Table }).await,
            ("refresh", _) => {
                return admin::views::run(
                    client,
                    ViewAction::Refresh { name, reload_modules: false, modules_from: None },
                )
                .await;
            }
            ("drop", _) => ViewAction::Drop { name },
            ("create", _) if !["", "-"].contains(&text) => {
                let text = Text {
                    query: Some(syntax::without_end(text).into()),
                    file: None,
                    setting: self.options.setting.clone(),
                };
                ViewAction::Create { name, text, is_virtual: false }
            }
            _ => return Err(misused(command)),
        };
        admin::views::run(client, change).await.map(|()| self.learn_names())
    }
}
