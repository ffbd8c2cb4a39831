//! A script that is piped in. Nobody is there to press Enter, so the next line decides whether a query goes on.

use std::io;

use super::syntax::{self, State};
use crate::args::Language;

#[derive(Default)]
pub struct Script {
    /// It was read, and begins the next statement.
    next_line: Option<String>,
}

impl Script {
    /// `None` at the end of the input.
    pub fn read(&mut self, language: Language) -> io::Result<Option<String>> {
        let mut text = String::new();
        while let Some(line) = self.next_line.take().map(Ok).or_else(|| io::stdin().lines().next()).transpose()? {
            let joined = format!("{text}{}\n", line.trim_start_matches('\u{FEFF}'));
            let (before, after) = (syntax::state(&text, language), syntax::state(&joined, language));
            if !text.is_empty() && (line.starts_with('\\') || (before == State::Whole && after == State::Mistaken)) {
                self.next_line = Some(line);
                break;
            } else if syntax::last_code(&joined, language).is_some() {
                text = joined;
                if matches!(after, State::Ended | State::Mistaken) {
                    break;
                }
            }
        }
        Ok(Some(text.trim().to_string()).filter(|text| !text.is_empty()))
    }
}
