//! A statement's tokens, read from the front.

use std::sync::Arc;

use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};
use xweir_query::{Error, Result, Span};

use crate::error::state;

/// With it, no tree that the parser builds is too deep to drop.
const MOST_TOKENS: usize = 300_000;
const MOST_NESTING: usize = 200;

/// What the client wrote, for turning lines and columns into places.
#[derive(Clone)]
pub struct Text(Arc<str>);

impl Text {
    pub fn offset(&self, line: u64, column: u64) -> usize {
        let start: usize = self.0.split_inclusive('\n').take(line.saturating_sub(1) as usize).map(str::len).sum();
        self.0[start..].char_indices().nth(column.saturating_sub(1) as usize).map_or(self.0.len(), |(at, _)| start + at)
    }

    fn span(&self, start: Location, end: Location) -> Span {
        Span::new(self.offset(start.line, start.column), self.offset(end.line, end.column))
    }
}

#[derive(Clone)]
pub struct Tokens {
    pub text: Text,
    tokens: Arc<[TokenWithSpan]>,
    at: usize,
}

fn tokenize(text: &str) -> Result<Vec<TokenWithSpan>> {
    let mut tokens = Tokenizer::new(&PostgreSqlDialect {}, text).tokenize_with_location().map_err(|error| {
        Error::new(state::SYNTAX, error.message).at(Text(text.into()).span(error.location, error.location))
    })?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    Ok(tokens.into_iter().flat_map(without_signs).collect())
}

/// sqlparser takes the `>-` of `a>-1` for one operator.
fn without_signs(token: TokenWithSpan) -> Vec<TokenWithSpan> {
    if let Token::CustomBinaryOperator(written) = &token.token
        && let Some((operator, sign @ ("+" | "-"))) = written.split_at_checked(written.len().saturating_sub(1))
        && ["<", ">", "=", "<=", ">=", "<>", "!=", "*", "/", "%", "+"].contains(&operator)
    {
        return made(&format!("{operator} {sign}"), &token);
    }
    vec![token]
}

/// Tokens of our own. Errors in them point to `place`.
pub fn made(sql: &str, place: &TokenWithSpan) -> Vec<TokenWithSpan> {
    tokenize(sql).unwrap_or_default().into_iter().map(|token| TokenWithSpan::new(token.token, place.span)).collect()
}

pub fn string_value(token: &Token) -> Option<&str> {
    match token {
        Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) | Token::UnicodeStringLiteral(text) => {
            Some(text)
        }
        Token::DollarQuotedString(quoted) => Some(&quoted.value),
        _ => None,
    }
}

/// `phrase` is words in lower case and signs, with a space between each two.
fn begins_with(tokens: &[TokenWithSpan], phrase: &str) -> bool {
    phrase.split_whitespace().enumerate().all(|(at, part)| match tokens.get(at).map(|token| &token.token) {
        Some(Token::Word(word)) => word.quote_style.is_none() && word.value.eq_ignore_ascii_case(part),
        Some(sign) => matches!(
            (sign, part),
            (Token::LParen, "(") | (Token::RParen, ")") | (Token::Comma, ",") | (Token::Period, ".") | (Token::Eq, "=")
        ),
        None => false,
    })
}

impl Tokens {
    pub fn of(text: &str) -> Result<Tokens> {
        Ok(Tokens { text: Text(text.into()), tokens: tokenize(text)?.into(), at: 0 })
    }

    /// Other tokens of the same text.
    pub fn with(&self, tokens: Vec<TokenWithSpan>) -> Tokens {
        Tokens { text: self.text.clone(), tokens: tokens.into(), at: 0 }
    }

    /// The rest, behind `sql`.
    pub fn after(&self, sql: &str) -> Tokens {
        self.with([made(sql, &self.tokens[0]), self.rest().to_vec()].concat())
    }

    pub fn rest(&self) -> &[TokenWithSpan] {
        &self.tokens[self.at..]
    }

    /// The text of the rest.
    pub fn written(&self) -> String {
        let ends = self.rest().first().zip(self.rest().last());
        let span = ends.map(|(first, last)| self.text.span(first.span.start, last.span.end)).unwrap_or_default();
        self.text.0[span.start as usize..span.end as usize].into()
    }

    /// Where the last token ends, which tells a statement from the others in its text.
    pub fn end(&self) -> u32 {
        self.tokens.last().map_or(0, |last| self.text.span(last.span.end, last.span.end).end)
    }

    pub fn whole_text(&self) -> &str {
        &self.text.0
    }

    /// Of the next token, or the end of the last.
    pub fn place(&self) -> Span {
        match (self.rest().first(), self.tokens.last()) {
            (Some(next), _) => self.text.span(next.span.start, next.span.end),
            (None, last) => last.map(|last| self.text.span(last.span.end, last.span.end)).unwrap_or_default(),
        }
    }

    pub fn take(&mut self) -> Option<TokenWithSpan> {
        self.rest().first().cloned().inspect(|_| self.at += 1)
    }

    pub fn is_at(&self, phrase: &str) -> bool {
        begins_with(self.rest(), phrase)
    }

    pub fn has(&self, phrase: &str) -> bool {
        (0..self.rest().len()).any(|at| begins_with(&self.rest()[at..], phrase))
    }

    pub fn eat(&mut self, phrase: &str) -> bool {
        self.is_at(phrase).then(|| self.at += phrase.split_whitespace().count()).is_some()
    }

    pub fn expected(&self, what: &str) -> Error {
        let found = self.rest().first().map_or("the end".into(), |token| crate::error::shown(&token.to_string()));
        Error::new(state::SYNTAX, format!("expected {what}, and found {found}")).at(self.place())
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) { Ok(()) } else { Err(self.expected(&format!("`{}`", phrase.to_uppercase()))) }
    }

    pub fn expect_end(&self) -> Result<()> {
        if self.rest().is_empty() { Ok(()) } else { Err(self.expected("no more")) }
    }

    /// An unquoted word, in lower case.
    pub fn word(&mut self) -> Option<String> {
        matches!(&self.rest().first()?.token, Token::Word(word) if word.quote_style.is_none())
            .then(|| self.name().ok())?
    }

    /// In lower case, unless it is quoted.
    pub fn name(&mut self) -> Result<String> {
        self.spelled_name().map(|(name, _)| name)
    }

    /// A name, and how it was written.
    pub fn spelled_name(&mut self) -> Result<(String, String)> {
        let Some(Token::Word(word)) = self.rest().first().map(|token| token.token.clone()) else {
            return Err(self.expected("a name"));
        };
        self.at += 1;
        Ok((if word.quote_style.is_some() { word.value.clone() } else { word.value.to_ascii_lowercase() }, word.value))
    }

    pub fn string(&mut self) -> Result<String> {
        let text = self.rest().first().and_then(|token| string_value(&token.token)).map(String::from);
        text.ok_or_else(|| self.expected("a string in single quotes")).inspect(|_| self.at += 1)
    }

    /// The tokens up to one of `ends` outside any brackets, or to the end.
    pub fn until(&mut self, ends: &[&str]) -> Tokens {
        let (start, mut depth) = (self.at, 0);
        while let Some(next) = self.rest().first().filter(|_| depth > 0 || !ends.iter().any(|end| self.is_at(end))) {
            depth += i32::from(matches!(next.token, Token::LParen | Token::LBracket));
            depth -= i32::from(matches!(next.token, Token::RParen | Token::RBracket));
            self.at += 1;
        }
        self.with(self.tokens[start..self.at].to_vec())
    }

    /// What stands between the next parentheses.
    pub fn parenthesized(&mut self) -> Result<Tokens> {
        self.expect("(")?;
        let inside = self.until(&[")"]);
        match inside.rest().is_empty() {
            true => Err(self.expected("something in the parentheses")),
            false => self.expect(")").map(|()| inside),
        }
    }

    pub fn list<T>(&mut self, mut one: impl FnMut(&mut Tokens) -> Result<T>) -> Result<Vec<T>> {
        let mut all = vec![one(self)?];
        while self.eat(",") {
            all.push(one(self)?);
        }
        Ok(all)
    }

    pub fn whole_list<T>(mut self, one: impl FnMut(&mut Tokens) -> Result<T>) -> Result<Vec<T>> {
        self.list(one).and_then(|all| self.expect_end().map(|()| all))
    }

    /// Has sqlparser read what comes next.
    pub fn parse<T>(&mut self, read: impl FnOnce(&mut Parser) -> Result<T, ParserError>) -> Result<T> {
        let too_complex =
            |limit: String| Error::new(state::TOO_COMPLEX, format!("the statement passes the limit of {limit}"));
        if self.rest().len() > MOST_TOKENS {
            return Err(too_complex(format!("{MOST_TOKENS} tokens")));
        }
        let parser = Parser::new(&PostgreSqlDialect {}).with_recursion_limit(MOST_NESTING);
        let mut parser = parser.with_tokens_with_locations(self.rest().to_vec());
        let outcome = read(&mut parser);
        self.at = self.tokens.len().min(self.at + parser.index());
        outcome.map_err(|error| match error {
            ParserError::RecursionLimitExceeded => too_complex(format!("{MOST_NESTING} levels of nesting")),
            ParserError::ParserError(message) | ParserError::TokenizerError(message) => {
                let placed = || {
                    let (cause, place) = message.rsplit_once(" at Line: ")?;
                    let (line, column) = place.split_once(", Column: ")?;
                    let offset = self.text.offset(line.parse().ok()?, column.parse().ok()?);
                    Some(Error::new(state::SYNTAX, cause).at(Span::new(offset, offset)))
                };
                placed().unwrap_or_else(|| Error::new(state::SYNTAX, &message).at(self.place()))
            }
        })
    }
}
