//! `xweir shell`.

mod commands;
mod completion;
mod editor;
mod namespaces;
mod script;
mod syntax;

use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::sync::{Arc, Mutex};

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::task::AbortOnDropHandle;
use xweir_client::Client;

use crate::args::{Language, ShellOptions};
use crate::connection::within;
use crate::terminal::listing::tell;
use crate::{Failure, Outcome, query, startup};
use completion::Names;
use editor::Editor;
use script::Script;

enum Input {
    Typed(Box<Editor>),
    Piped(Script),
}

impl Input {
    /// On a thread that may block, and has the stack for parsing.
    async fn read(mut self, language: Language, kept: String) -> Outcome<(Input, Option<String>)> {
        startup::blocking(move || {
            let entered = match &mut self {
                Input::Typed(editor) => editor.read(language, &kept)?,
                Input::Piped(script) => script.read(language)?,
            };
            Ok((self, entered))
        })
        .await
    }
}

struct Shell {
    options: ShellOptions,
    client: Client,
    /// Whether the last call got no answer.
    is_lost: bool,
    names: Arc<Mutex<Names>>,
    /// Those that earlier statements have declared, by prefix.
    namespaces: HashMap<String, String>,
    learning: Option<AbortOnDropHandle<()>>,
}

pub async fn run(options: ShellOptions) -> Outcome {
    let Some(private) = options.target.private_server().await? else {
        let client = options.target.server.connect().await?;
        return Shell::new(options, client).converse().await;
    };
    let (mut terminate, mut hang_up) = (signal(SignalKind::terminate())?, signal(SignalKind::hangup())?);
    let stop = async {
        tokio::select! { _ = terminate.recv() => {}, _ = hang_up.recv() => {} }
    };
    let shell = Shell::new(options, private.client.clone());
    private.serve(stop, shell.converse()).await
}

impl Shell {
    fn new(options: ShellOptions, client: Client) -> Shell {
        Shell { options, client, is_lost: false, names: Arc::default(), namespaces: HashMap::new(), learning: None }
    }

    /// In the background, since it reads every file. Nobody completes names in a pipe.
    fn learn_names(&mut self) {
        let learn = || AbortOnDropHandle::new(tokio::spawn(completion::learn(self.client.clone(), self.names.clone())));
        self.learning = io::stdin().is_terminal().then(learn);
    }

    /// A script that is piped in stops at its first failure.
    async fn converse(mut self) -> Outcome {
        let (mut kept, is_script) = (String::new(), !io::stdin().is_terminal());
        let mut input = if is_script {
            Input::Piped(Script::default())
        } else {
            Input::Typed(Editor::new(self.names.clone())?.into())
        };
        self.learn_names();
        if !is_script {
            tell(format!("xweir {}. \\? lists the commands, and Tab completes names.", env!("CARGO_PKG_VERSION")))?;
        }
        loop {
            let entered;
            (input, entered) = input.read(self.options.setting.lang, std::mem::take(&mut kept)).await?;
            let Some(entered) = entered.filter(|text| !commands::QUIT.contains(&syntax::without_end(text))) else {
                return Ok(());
            };
            // A new listener, so that an earlier Ctrl-C does not count.
            let mut interrupt = signal(SignalKind::interrupt())?;
            let outcome = tokio::select! {
                outcome = self.obey(&entered) => outcome,
                _ = interrupt.recv() => Err(Failure::Request("cancelled".into())),
            };
            match outcome {
                Err(Failure::Request(cause) | Failure::WrongCall(cause)) if !is_script => {
                    tell(format!("error: {cause}"))?
                }
                Err(Failure::Lost(cause)) if !is_script => {
                    (self.is_lost, kept) = (true, entered);
                    tell(format!("error: {cause}\nThe server has gone away. Press Enter to reconnect and ask again."))?
                }
                outcome => outcome?,
            }
        }
    }

    async fn reconnect(&mut self) -> Outcome {
        if self.is_lost && !self.options.target.is_private() {
            self.client = self.options.target.server.connect().await?;
            self.learn_names();
            tell(format!("reconnected to {}", self.client.address()))?;
        }
        self.is_lost = false;
        Ok(())
    }

    async fn obey(&mut self, entered: &str) -> Outcome {
        match entered.strip_prefix('\\') {
            Some(command) => self.command(syntax::without_end(command).trim_end()).await,
            None if syntax::last_code(entered, self.options.setting.lang).is_none() => Ok(()),
            None if entered == "help" => self.command("?").await,
            None => self.ask(entered, None).await,
        }
    }

    /// With `analyze`, the query is explained.
    async fn ask(&mut self, text: &str, analyze: Option<bool>) -> Outcome {
        self.reconnect().await?;
        let ShellOptions { setting, asking, .. } = &self.options;
        let mut asked = asking.query(syntax::without_end(text).into(), setting)?;
        let mut declared = Vec::new();
        if setting.lang == Language::Xquery {
            let statement = asked.request.query.clone();
            let found = startup::blocking(move || Ok(namespaces::declared_by(&statement))).await?;
            declared = found.namespaces;
            asked.request.namespaces = self.namespaces.clone();
            if found.is_all {
                // The server still checks the declarations.
                asked.request.query += "; ()";
                within(asking.timeout, async { Ok(self.client.query(&asked).await?.items().await.map(drop)?) }).await?;
                self.namespaces.extend(declared);
                return tell("the namespaces hold for the rest of the session");
            }
        }
        match analyze {
            Some(analyze) => {
                within(asking.timeout, query::explain(&self.client, &asked, asking.format, analyze)).await?
            }
            None => within(asking.timeout, query::query(&self.client, &asked, asking.format, true)).await?,
        }
        self.namespaces.extend(declared);
        if setting.lang == Language::Sql && text.to_lowercase().contains("view") {
            self.learn_names();
        }
        Ok(())
    }
}
