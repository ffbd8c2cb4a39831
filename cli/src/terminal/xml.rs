//! An item for people: XML is indented and coloured. An element with text in it stays as it is.

use std::io::{self, Write};

use xweir_xml::chars;

use super::{Screen, Style};

const DEEPEST_INDENT: usize = 40;

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Open { has_text: bool },
    Close,
    Empty,
    Remark,
    Text,
}

fn first_token(text: &str) -> Option<(Token, usize)> {
    let up_to = |end: &str| text.find(end).map(|at| (Token::Remark, at + end.len()));
    match text.as_bytes() {
        [b'<', b'!', ..] => up_to("-->"),
        [b'<', b'?', ..] => up_to("?>"),
        [b'<', second, ..] => {
            let mut is_quoted = false;
            let end = text.find(|c| {
                is_quoted ^= c == '"';
                c == '>' && !is_quoted
            })?;
            let opening = if text[..end].ends_with('/') { Token::Empty } else { Token::Open { has_text: false } };
            Some((if *second == b'/' { Token::Close } else { opening }, end + 1))
        }
        [b'<'] => None,
        _ => Some((Token::Text, text.find('<').unwrap_or(text.len()))),
    }
}

/// `None` for text that is no XML.
fn tokens(mut rest: &str) -> Option<Vec<(Token, &str)>> {
    let (mut found, mut open) = (Vec::<(Token, &str)>::new(), Vec::new());
    while !rest.is_empty() {
        let (token, length) = first_token(rest)?;
        let text = &rest[..length];
        rest = &rest[length..];
        match token {
            Token::Open { .. } => open.push(found.len()),
            Token::Close => drop(open.pop()?),
            Token::Text => {
                let parent = *open.last()?;
                if !chars::trim(text).is_empty() || (parent + 1 == found.len() && rest.starts_with("</")) {
                    found[parent].0 = Token::Open { has_text: true };
                }
            }
            _ => {}
        }
        found.push((token, text));
    }
    open.is_empty().then_some(found)
}

fn write_tag(tag: &str, out: &mut Screen) -> io::Result<()> {
    let (name, rest) = tag.split_at(tag.find(' ').unwrap_or(tag.len()));
    let attributes = rest.trim_end_matches(['/', '>']);
    out.paint(Style::Name, name)?;
    for (at, part) in attributes.split_terminator('"').enumerate() {
        if at % 2 == 0 { out.paint(Style::Attribute, part) } else { out.paint(Style::Value, &format!("\"{part}\"")) }?;
    }
    out.paint(Style::Name, &rest[attributes.len()..])
}

pub fn write(item: &str, out: &mut Screen) -> io::Result<()> {
    let Some(tokens) = tokens(item) else { return writeln!(out, "{item}") };
    // For each open element, whether its content stays as it is.
    let mut open: Vec<bool> = Vec::new();
    for (at, (token, text)) in tokens.into_iter().enumerate() {
        let is_kept = open.last() == Some(&true);
        open.pop_if(|_| token == Token::Close);
        if !is_kept && at > 0 && token != Token::Text {
            write!(out, "\n{}", "  ".repeat(open.len().min(DEEPEST_INDENT)))?;
        }
        match token {
            Token::Text => out.paint(Style::Plain, if is_kept { text } else { "" }),
            Token::Remark => out.paint(Style::Faint, text),
            _ => write_tag(text, out),
        }?;
        if let Token::Open { has_text } = token {
            open.push(has_text || is_kept);
        }
    }
    writeln!(out)
}
