//! What the shell knows of a query's text: how to colour it, and whether it is complete.

use xweir_query::{Error, xql, xquery};

use super::commands::first_word;
use crate::args::Language;
use crate::terminal::Style;

const XQUERY_WORDS: &str = "ascending at catch collation count declare descending else every except for function group if \
    import in instance intersect let module namespace order return satisfies some switch then try typeswitch union \
    variable where by of as to and or";
const SQL_WORDS: &str = "all and as asc between by case cast columns create desc distinct drop else end exists explain from \
    group having in inner is join left like limit not null on or order passing path select then union using view when \
    where with xmlnamespaces xmltable xmlview";

pub fn keywords(language: Language) -> impl Iterator<Item = &'static str> {
    match language {
        Language::Xquery => XQUERY_WORDS,
        Language::Xql => "",
        Language::Sql => SQL_WORDS,
    }
    .split_whitespace()
}

pub fn is_word_character(c: char, language: Language) -> bool {
    c.is_alphanumeric() || matches!(c, '_' | '.') || (language != Language::Sql && matches!(c, '-' | ':'))
}

pub struct Token<'a> {
    pub text: &'a str,
    pub style: Style,
    /// A string or comment that the text ends in.
    pub is_open: bool,
}

/// It only guesses, and so takes text that is half typed.
pub fn tokens(mut rest: &str, language: Language) -> Vec<Token<'_>> {
    let comments: &[_] = if language == Language::Sql { &[("--", "\n"), ("/*", "*/")] } else { &[("(:", ":)")] };
    let mut found: Vec<Token> = Vec::new();
    while let Some(first) = rest.chars().next() {
        let word =
            |from: usize| rest[from..].find(|c| !is_word_character(c, language)).map_or(rest.len(), |at| from + at);
        let enclosing = [("\"", "\""), ("'", "'")].iter().chain(comments).find(|(start, _)| rest.starts_with(start));
        let is_step = found.last().is_some_and(|last| ["/", "@", "<"].contains(&last.text));
        let (length, style) = match enclosing {
            Some((start, end)) => {
                let length = rest[start.len()..].find(end).map(|at| start.len() + at + end.len());
                (
                    length.or((*end == "\n").then_some(rest.len())),
                    if start == end { Style::Value } else { Style::Faint },
                )
            }
            None if first == '$' => (Some(word(1)), Style::Attribute),
            None if first.is_ascii_digit() => (Some(word(0)), Style::Number),
            None if first.is_alphabetic() || first == '_' => {
                let is_keyword =
                    !is_step && keywords(language).any(|known| known.eq_ignore_ascii_case(&rest[..word(0)]));
                (Some(word(0)), if is_keyword { Style::Name } else { Style::Plain })
            }
            None => (Some(first.len_utf8()), Style::Plain),
        };
        let text;
        (text, rest) = rest.split_at(length.unwrap_or(rest.len()));
        found.push(Token { text, style, is_open: length.is_none() });
    }
    found
}

/// With no `;` at its end, which people type out of habit.
pub fn without_end(text: &str) -> &str {
    text.trim_end().strip_suffix(';').unwrap_or(text)
}

/// Its last token but for space and comments.
pub fn last_code(text: &str, language: Language) -> Option<&str> {
    let is_code = |token: &Token| token.is_open || (token.style != Style::Faint && !token.text.trim().is_empty());
    tokens(text, language).into_iter().rfind(is_code).map(|token| token.text)
}

#[derive(PartialEq)]
pub enum State {
    /// More lines could not change what it means.
    Ended,
    /// It could run, or go on.
    Whole,
    Unfinished,
    Mistaken,
}

pub fn state(entered: &str, language: Language) -> State {
    let text = match entered.trim_start().strip_prefix('\\').map(first_word) {
        Some(("explain" | "analyze", query)) => query,
        Some(("create", rest)) => first_word(rest).1,
        Some(_) => return State::Ended,
        None => entered,
    };
    let parse = |text| match language {
        Language::Xql => xql::parse(text).map(drop),
        _ => xquery::parse(text).map(drop),
    };
    let goes_on = |error: Error| {
        error.message().contains("never closed")
            || error.span().is_some_and(|span| span.start as usize >= text.trim_end().len())
    };
    match language {
        _ if ["", "help", "quit", "exit"].contains(&text.trim()) => State::Ended,
        Language::Sql if last_code(text, language) == Some(";") => State::Ended,
        Language::Sql => State::Unfinished,
        _ if parse(text).is_ok() => State::Whole,
        _ if parse(without_end(text)).is_ok() => State::Ended,
        _ if parse(text).is_err_and(goes_on) => State::Unfinished,
        _ => State::Mistaken,
    }
}

/// Whether Enter should run it. A mistake is reported at once, and an empty line ends anything.
pub fn is_complete(entered: &str, language: Language) -> bool {
    entered.rsplit_once('\n').is_some_and(|it| it.1.trim().is_empty()) || state(entered, language) != State::Unfinished
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn enter_waits_only_for_what_more_lines_can_mend() {
        let cases: [(Language, &[&str], &[&str]); 3] = [
            (
                Language::Xquery,
                &["1", "1;", "1 ) 2", "<a>it's</a>", "1 +\n", "\\views", "\\explain 1"],
                &[
                    "1 +",
                    "for $a in 1",
                    "'a",
                    "(: a",
                    "<a>",
                    "(1,",
                    "declare variable $a := 1;",
                    "\\create v for $a in 1",
                ],
            ),
            (Language::Xql, &["a/b", "a/b;"], &["a[b", "a/"]),
            (
                Language::Sql,
                &["select 1;", "select 1; -- it's", "select 1\n"],
                &["select 1", "select ';", "select 1 -- ;", "/* ;"],
            ),
        ];
        for (language, complete, unfinished) in cases {
            complete.iter().for_each(|text| assert!(is_complete(text, language), "{text}"));
            unfinished.iter().for_each(|text| assert!(!is_complete(text, language), "{text}"));
        }
    }
}
