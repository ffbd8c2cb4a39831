//! What comes before the root element: the XML declaration, and the place of the DOCTYPE.

use std::ops::Range;

use super::dtd::{self, Dtd};
use super::expand::Expander;
use super::{Malformed, Strictness};
use crate::chars;

pub struct Prolog {
    pub dtd: Dtd,
    /// Comments, processing instructions and white space.
    pub before_doctype: Range<usize>,
    pub end: usize,
    /// Whether the same would be found if the text went on.
    pub is_complete: bool,
}

pub fn read(text: &str, expander: &mut Expander) -> Result<Prolog, Malformed> {
    let declared = Declaration::read(text, true, expander.strictness)?;
    expander.version = declared.version.into();
    let (mut dtd, start) = (Dtd::new(declared.is_standalone), declared.end);
    let rest = after_comments(&text[start..]);
    let at = text.len() - rest.len();
    if rest.starts_with("<!DOCTYPE") {
        let end = dtd::read(text, at, &mut dtd, expander)?;
        return Ok(Prolog { dtd, before_doctype: start..at, end, is_complete: true });
    }
    let is_complete = rest.len() > "<!DOCTYPE".len() + 4 && !rest.starts_with("<!--") && !rest.starts_with("<?");
    Ok(Prolog { dtd, before_doctype: start..start, end: start, is_complete })
}

/// Skips processing instructions and white space too. All are checked later, when they become nodes.
fn after_comments(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches(chars::is_space);
        let skip = |(open, close)| text.strip_prefix::<&str>(open)?.split_once::<&str>(close);
        match [("<!--", "-->"), ("<?", "?>")].into_iter().find_map(skip) {
            Some((_, after)) => text = after,
            None => return text,
        }
    }
}

pub fn check_target(target: &str) -> Result<(), String> {
    match target {
        "xml" => Err(MISPLACED.into()),
        _ if chars::is_ncname(target) && !target.eq_ignore_ascii_case("xml") => Ok(()),
        _ => Err(format!("`{target}` cannot name a processing instruction")),
    }
}

pub const MISPLACED: &str = "the XML declaration must come first in the file";

/// `<?xml ..?>`, or what holds without one.
pub struct Declaration<'a> {
    pub version: &'a str,
    pub is_standalone: bool,
    pub end: usize,
}

impl Declaration<'_> {
    /// A document's must have a version. That of any other file must have an encoding, and cannot say `standalone`.
    pub fn read(text: &str, of_document: bool, strictness: Strictness) -> Result<Declaration<'_>, Malformed> {
        let start = if strictness == Strictness::Lenient { text.trim_start_matches(chars::is_space) } else { text };
        let Some(mut rest) = start.strip_prefix("<?xml").filter(|rest| !rest.starts_with(chars::is_name_char)) else {
            return Ok(Declaration { version: "1.0", is_standalone: false, end: 0 });
        };
        let [version, encoding, standalone] = ["version", "encoding", "standalone"].map(|name| field(&mut rest, name));
        let is_version = |text: &str| {
            text.strip_prefix("1.").is_some_and(|minor| !minor.is_empty() && minor.bytes().all(|b| b.is_ascii_digit()))
        };
        let is_encoding = |text: &str| {
            text.starts_with(|c: char| c.is_ascii_alphabetic())
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        };
        let is_right = version.map_or(!of_document, is_version)
            && encoding.map_or(of_document, is_encoding)
            && standalone.is_none_or(|said| of_document && matches!(said, "yes" | "no"));
        match rest.trim_start_matches(chars::is_space).strip_prefix("?>") {
            Some(after) if is_right => Ok(Declaration {
                version: version.unwrap_or("1.0"),
                is_standalone: standalone == Some("yes"),
                end: text.len() - after.len(),
            }),
            _ => Err(Malformed::at(text, text.len() - start.len(), WRONG)),
        }
    }
}

const WRONG: &str = r#"the XML declaration is wrong; write it as <?xml version="1.0" encoding="UTF-8"?>"#;

/// Takes ` name="value"` off the front of `text`.
fn field<'a>(text: &mut &'a str, name: &str) -> Option<&'a str> {
    let skip = |text: &'a str| text.trim_start_matches(chars::is_space);
    let rest = skip(text.strip_prefix(chars::is_space)?).strip_prefix(name)?;
    let rest = skip(skip(rest).strip_prefix('=')?);
    let quote = rest.chars().next().filter(|quote| matches!(quote, '"' | '\''))?;
    let value;
    (value, *text) = rest[1..].split_once(quote)?;
    Some(value)
}
