//! What the parsers of XQuery and XQL have in common.

use xweir_xml::chars;

use crate::{Error, Result, Span};

/// How deep a syntax tree may nest. Later passes recurse over it.
pub const MAX_DEPTH: usize = 1000;

/// Refuses a text that a [`Span`] cannot cover, or that has a character which XML lacks.
pub fn check_text(text: &str) -> Result<()> {
    if u32::try_from(text.len()).is_err() {
        return Err(Error::new(Error::LIMIT, "a query must be smaller than 4 GiB"));
    }
    let Some((at, c)) = chars::find_illegal(text) else { return Ok(()) };
    let message = format!("the character U+{:04X} is not allowed in a query", u32::from(c));
    Err(syntax_error(message, Span::new(at, at + c.len_utf8())))
}

pub fn syntax_error(message: impl Into<String>, span: Span) -> Error {
    Error::new("XPST0003", message).at(span)
}

pub fn too_deep(span: Span) -> Error {
    Error::new(Error::LIMIT, format!("the query is nested too deeply: the limit is {MAX_DEPTH} levels")).at(span)
}

/// Says so if a syntax error lies at a character that the user cannot see.
pub fn blame_invisible(text: &str, error: Error) -> Error {
    let Some(span) = error.span().filter(|_| error.code() == "XPST0003") else { return error };
    let invisible_at = |offset: u32| {
        let found = text.get(offset as usize..)?.chars().next()?;
        let place = Span::new(offset as usize, offset as usize + found.len_utf8());
        Some(syntax_error(format!("this is {}", chars::describe_invisible(found)?), place))
    };
    invisible_at(span.start).or_else(|| invisible_at(span.end)).unwrap_or(error)
}
