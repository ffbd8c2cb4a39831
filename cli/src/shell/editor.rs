//! The line editor, and its history.

use std::borrow::Cow;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Cmd, ColorMode, CompletionType, Config, Context, KeyCode, KeyEvent, Modifiers};
use xweir_client::v1;

use super::completion::Names;
use super::syntax;
use crate::args::Language;
use crate::terminal::{painted, wants_colour};
use crate::{Failure, Outcome};

const REMEMBERED: usize = 2000;

struct Helper {
    language: Language,
    names: Arc<Mutex<Names>>,
}

pub struct Editor {
    lines: rustyline::Editor<Helper, FileHistory>,
    history: Option<PathBuf>,
}

impl From<ReadlineError> for Failure {
    fn from(error: ReadlineError) -> Failure {
        Failure::Request(format!("cannot read the input: {error}"))
    }
}

fn history_file() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").filter(|it| !it.is_empty()).map(PathBuf::from);
    let folder = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("xweir");
    std::fs::create_dir_all(&folder).ok().map(|()| folder.join("history"))
}

impl Editor {
    pub fn new(names: Arc<Mutex<Names>>) -> Outcome<Editor> {
        let colours = if wants_colour() { ColorMode::Enabled } else { ColorMode::Disabled };
        let config =
            Config::builder().completion_type(CompletionType::List).color_mode(colours).max_history_size(REMEMBERED)?;
        let mut lines = rustyline::Editor::with_config(config.build())?;
        lines.set_helper(Some(Helper { language: Language::Xquery, names }));
        lines.bind_sequence(KeyEvent(KeyCode::Enter, Modifiers::ALT), Cmd::Newline);
        let history = history_file();
        // The first session has none.
        history.iter().for_each(|file| drop(lines.load_history(file)));
        Ok(Editor { lines, history })
    }

    /// Starts with `kept` typed already. `None` at the end of the input.
    pub fn read(&mut self, language: Language, kept: &str) -> Outcome<Option<String>> {
        self.lines.helper_mut().into_iter().for_each(|helper| helper.language = language);
        let prompt = format!("{}> ", v1::Language::from(language).label());
        let entered = match self.lines.readline_with_initial(&prompt, (kept, "")) {
            Err(ReadlineError::Eof) => return Ok(None),
            Err(ReadlineError::Interrupted) => String::new(),
            entered => entered?.trim().into(),
        };
        if self.lines.add_history_entry(&entered)? {
            self.history.iter().for_each(|file| drop(self.lines.append_history(file)));
        }
        Ok(Some(entered))
    }
}

impl rustyline::Helper for Helper {}

impl Hinter for Helper {
    type Hint = String;
}

impl Completer for Helper {
    type Candidate = String;

    fn complete(&self, line: &str, at: usize, _: &Context) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(self.names.lock().unwrap_or_else(PoisonError::into_inner).complete(&line[..at], self.language))
    }
}

impl Validator for Helper {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let is_complete = syntax::is_complete(context.input(), self.language);
        Ok(if is_complete { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

impl Highlighter for Helper {
    fn highlight<'l>(&self, line: &'l str, _: usize) -> Cow<'l, str> {
        syntax::tokens(line, self.language)
            .iter()
            .map(|token| painted(token.style, token.text))
            .collect::<String>()
            .into()
    }

    fn highlight_char(&self, _: &str, _: usize, kind: CmdKind) -> bool {
        kind != CmdKind::MoveCursor
    }
}
