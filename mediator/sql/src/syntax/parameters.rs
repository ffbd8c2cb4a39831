//! Parameters. Each becomes the token of a literal, so a value is never read as SQL, and planning sees every constant.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use xweir_query::{Error, Result};

use super::tokens::{Tokens, made};
use crate::error::{shown, state};
use crate::types::{Scalar, SqlType};
use crate::values::read_array;

#[derive(Clone)]
pub enum Given {
    /// It stays a parameter, so that its type can be found.
    Open,
    Null,
    /// As PostgreSQL writes it.
    Text(String),
    Items(Vec<Option<String>>),
}

#[derive(Clone)]
pub struct Argument {
    /// With none, it takes the type of what it meets, as a quoted literal does.
    pub of: Option<SqlType>,
    pub given: Given,
}

/// By name, with no `$`.
pub type Arguments = BTreeMap<String, Argument>;

#[derive(Default)]
pub struct Hints {
    pub casts: BTreeMap<String, SqlType>,
    /// Those under `ANY` or `ALL`. The query has them in the place of one item.
    pub arrays: BTreeSet<String>,
}

impl Tokens {
    pub fn parameters(&self) -> BTreeSet<String> {
        self.rest().iter().filter_map(|token| name_of(&token.token).map(Into::into)).collect()
    }
}

fn name_of(token: &Token) -> Option<&str> {
    if let Token::Placeholder(written) = token { written.strip_prefix('$') } else { None }
}

pub fn put_in(tokens: &Tokens, arguments: &Arguments) -> Result<Tokens> {
    let (mut rest, mut out) = (tokens.clone(), Vec::new());
    while let Some(token) = rest.rest().first().cloned() {
        match name_of(&token.token) {
            None => out.push(token),
            Some(name) => {
                let missing = || Error::new(state::NO_PARAMETER, format!("the parameter ${name} has no value"));
                let written = arguments.get(name).ok_or_else(missing).and_then(|argument| {
                    literal(argument, &token).map_err(|error| error.within(format_args!("the parameter ${name}")))
                });
                out.extend(written.map_err(|error| error.at(rest.place()))?);
            }
        }
        rest.take();
    }
    Ok(tokens.with(out))
}

fn literal(Argument { of, given }: &Argument, place: &TokenWithSpan) -> Result<Vec<TokenWithSpan>> {
    let one = |token| vec![TokenWithSpan::new(token, place.span)];
    let cast = |value, to: SqlType| [made("CAST(", place), value, made(&format!("AS {to})"), place)].concat();
    let unfit = |text, to| Error::new(state::BAD_TEXT, format!("{} is no {to}", shown(text)));
    Ok(match (given, *of) {
        (Given::Open, _) => vec![place.clone()],
        (Given::Null, of) => cast(made("NULL", place), of.unwrap_or(SqlType::TEXT)),
        (Given::Text(text), Some(to)) if to.is_array => literal(
            &Argument { of: *of, given: Given::Items(read_array(text).ok_or_else(|| unfit(text, to))?) },
            place,
        )?,
        (Given::Items(items), of) => {
            let item = |item: &Option<String>| {
                let given = item.clone().map_or(Given::Null, Given::Text);
                literal(&Argument { of: of.map(|of| of.scalar.into()), given }, place)
            };
            let items = items.iter().map(item).collect::<Result<Vec<_>>>()?.join(&one(Token::Comma)[..]);
            [made("ARRAY[", place), items, made("]", place)].concat()
        }
        (Given::Text(text), Some(to)) if to.scalar == Scalar::Bytes => {
            let digits = |text: &str| text.bytes().map(|byte| format!("{byte:02x}")).collect();
            one(Token::HexStringLiteral(text.strip_prefix("\\x").map_or_else(|| digits(text), Into::into)))
        }
        (Given::Text(text), Some(to)) if !to.scalar.is_text() => {
            let text = &*to.scalar.for_arrow(text.trim());
            let scalar = if let Scalar::Numeric(..) = to.scalar { Scalar::holding(text) } else { to.scalar };
            scalar.read(&vec![text].into()).map_err(|_| unfit(text, to))?;
            cast(one(Token::SingleQuotedString(text.into())), scalar.into())
        }
        (Given::Text(text), _) => one(Token::SingleQuotedString(text.clone())),
    })
}
