//! Splits a query into tokens. The spellings of one operator become one token.

use xweir_xml::chars;

use super::tree::{Name, Operator};
use crate::syntax::{check_text, syntax_error};
use crate::xquery::ast::Comparison;
use crate::{Error, Result, Span, nearest};

#[derive(Clone, Copy, PartialEq)]
pub enum Token<'a> {
    Name(Name<'a>),
    String(&'a str),
    Number(&'a str),
    Compare(Operator),
    /// Punctuation, or an operator in its spelling with dollar signs.
    Symbol(&'static str),
    End,
}

const COMPARISONS: [(&str, &str, Comparison); 6] = [
    ("!=", "ne", Comparison::NotEqual),
    ("<=", "le", Comparison::LessOrEqual),
    (">=", "ge", Comparison::GreaterOrEqual),
    ("=", "eq", Comparison::Equal),
    ("<", "lt", Comparison::Less),
    (">", "gt", Comparison::Greater),
];
const KEYWORDS: [&str; 8] = ["$and$", "$or$", "$not$", "$any$", "$all$", "$to$", "$union$", "$intersect$"];
const SYNONYMS: [(&str, &str); 4] =
    [("&&", "$and$"), ("||", "$or$"), ("|", "$union$"), ("$intersection$", "$intersect$")];
const PUNCTUATION: [&str; 11] = ["//", "/", "..", ".", "(", ")", "[", "]", ",", "@", "!"];
const PERL_OPERATORS: [&str; 8] = ["=~", "!~", ";;", ";", "$match$", "$no_match$", "$isa$", "$can$"];

/// The last token is [`Token::End`].
pub fn split(text: &str) -> Result<Vec<(Token<'_>, Span)>> {
    check_text(text)?;
    let (mut tokens, mut rest) = (Vec::new(), text);
    loop {
        rest = rest.trim_start_matches(chars::is_space);
        let start = text.len() - rest.len();
        let span = |length: usize| Span::new(start, start + length);
        if let (Some((Token::Compare(_), _)), Some(length)) = (tokens.last(), perl_quote_length(rest)) {
            return Err(Error::unsupported("quoting with `q//` or `qq//`").at(span(length)));
        }
        let (token, length) = leading_token(rest, span)?;
        tokens.push((token, span(length)));
        if token == Token::End {
            return Ok(tokens);
        }
        rest = &rest[length..];
    }
}

fn leading_token(text: &str, span: impl Fn(usize) -> Span) -> Result<(Token<'_>, usize)> {
    let Some(first) = text.chars().next() else { return Ok((Token::End, 0)) };
    let begins_with = |symbol: &str| text.get(..symbol.len()).is_some_and(|start| start.eq_ignore_ascii_case(symbol));
    if let Some((name, length)) = leading_name(text) {
        return Ok((Token::Name(name), length));
    }
    if let Some(length) = number_length(text) {
        return match text[length..].starts_with(['e', 'E']) {
            true => Err(syntax_error("a number has no exponent in XQL: write out its digits", span(length + 1))),
            false => Ok((Token::Number(&text[..length]), length)),
        };
    }
    if let '"' | '\'' = first {
        let never_closed = || syntax_error(format!("this string is never closed: expected `{first}`"), span(1));
        let (content, _) = text[1..].split_once(first).ok_or_else(never_closed)?;
        return Ok((Token::String(content), content.len() + 2));
    }
    if let Some(operator) = PERL_OPERATORS.into_iter().find(|operator| begins_with(operator)) {
        return Err(Error::unsupported(format!("the operator `{operator}`")).at(span(operator.len())));
    }
    if let Some((symbol, _, comparison)) = COMPARISONS.into_iter().find(|known| begins_with(known.0)) {
        return Ok((Token::Compare(Operator { comparison, ignores_case: false }), symbol.len()));
    }
    let mut symbols = PUNCTUATION.into_iter().chain(KEYWORDS).map(|symbol| (symbol, symbol)).chain(SYNONYMS);
    match symbols.find(|(spelling, _)| begins_with(spelling)) {
        Some((spelling, symbol)) => Ok((Token::Symbol(symbol), spelling.len())),
        None if first == '$' => named_comparison(text, span),
        None => Err(syntax_error(format!("`{first}` means nothing here in XQL"), span(first.len_utf8()))),
    }
}

/// `$lt$`, `$ilt$` and the like.
fn named_comparison(text: &str, span: impl Fn(usize) -> Span) -> Result<(Token<'_>, usize)> {
    let word = text[1..].split(|c: char| !c.is_ascii_alphabetic()).next().unwrap_or("").to_ascii_lowercase();
    let is_closed = text[1 + word.len()..].starts_with('$');
    let length = 1 + word.len() + usize::from(is_closed);
    let (stem, ignores_case) = word.strip_prefix('i').map_or((word.as_str(), false), |stem| (stem, true));
    if let Some((.., comparison)) = COMPARISONS.into_iter().find(|known| is_closed && known.1 == stem) {
        return Ok((Token::Compare(Operator { comparison, ignores_case }), length));
    }
    let comparisons = COMPARISONS.iter().flat_map(|(_, stem, _)| [format!("${stem}$"), format!("$i{stem}$")]);
    let hint = nearest(&format!("${word}$"), comparisons.chain(KEYWORDS.map(String::from)));
    let problem = if is_closed { "there is no such operator" } else { "an operator stands between two `$`" };
    Err(syntax_error(format!("{problem}{hint}"), span(length)))
}

/// The name that begins `text`, and its length.
pub fn leading_name(text: &str) -> Option<(Name<'_>, usize)> {
    let first = name_part(text)?;
    Some(match text[first.len()..].strip_prefix(':').and_then(name_part) {
        Some(local) => (Name { prefix: Some(first), local }, first.len() + 1 + local.len()),
        None => (Name { prefix: None, local: first }, first.len()),
    })
}

fn name_part(text: &str) -> Option<&str> {
    match text.chars().next()? {
        '*' => Some("*"),
        first if chars::is_name_start(first) => text.split(|c| !chars::is_name_char(c)).next(),
        _ => None,
    }
}

fn number_length(text: &str) -> Option<usize> {
    let digits_from = |at: usize| text[at..].bytes().take_while(u8::is_ascii_digit).count();
    let sign = usize::from(text.starts_with('-'));
    let whole = sign + digits_from(sign);
    let fraction = if text[whole..].starts_with('.') { digits_from(whole + 1) } else { 0 };
    if fraction > 0 { Some(whole + 1 + fraction) } else { (whole > sign).then_some(whole) }
}

/// `q/text/` differs from a path in that no step follows its second slash.
fn perl_quote_length(text: &str) -> Option<usize> {
    let (_, after) = text.strip_prefix("q/").or_else(|| text.strip_prefix("qq/"))?.split_once('/')?;
    let next = after.trim_start_matches(chars::is_space).chars().next();
    matches!(next, None | Some(']' | ')' | '$')).then_some(text.len() - after.len())
}
