//! The method json.

use std::fmt::Write;

use foldhash::HashSet;

use super::{Parameters, new_line, write_as};
use crate::atomic::Atomic;
use crate::memory::{check_length, check_stack};
use crate::value::{Callable, ItemRef, Sequence};
use crate::{Error, Result};

pub fn needs_json_escape(c: char) -> bool {
    matches!(c, '"' | '\\' | '/') || c.is_control()
}

pub fn escape_json(c: char, out: &mut String) {
    match "\"\\/\u{8}\u{C}\n\r\t".find(c) {
        Some(at) => out.extend(["\\", &"\"\\/bfnrt"[at..=at]]),
        None => c.encode_utf16(&mut [0; 2]).iter().for_each(|unit| _ = write!(out, "\\u{unit:04X}")),
    }
}

fn write_string(text: &str, parameters: &Parameters, out: &mut String) -> Result<()> {
    out.push('"');
    let is_plain = |byte: u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\' | b'/');
    if parameters.character_maps.is_empty() && text.bytes().all(is_plain) {
        out.extend([text, "\""]);
        return Ok(());
    }
    parameters.write_text(text, out, |c, out| {
        if needs_json_escape(c) || !parameters.can_encode(c) {
            escape_json(c, out)
        } else {
            out.push(c)
        }
        Ok(())
    })?;
    out.push('"');
    Ok(())
}

/// `level` is that of its indentation, if there is to be any.
pub fn write(value: &Sequence, parameters: &Parameters, level: Option<usize>, out: &mut String) -> Result<()> {
    check_stack()?;
    match value.only() {
        None if value.items().len() == 0 => out.push_str("null"),
        None => {
            return Err(Error::new("SERE0023", "JSON has no sequences; put the items in an array, as in array { .. }"));
        }
        Some(ItemRef::Atomic(number)) if number.as_f64().is_some_and(|number| !number.is_finite()) => {
            return Err(Error::new("SERE0020", format!("JSON has no number {number}")));
        }
        Some(ItemRef::Atomic(plain)) if plain.is_numeric() || matches!(plain, Atomic::Boolean(_)) => plain.write(out),
        Some(ItemRef::Atomic(other)) => write_string(&other.text(), parameters, out)?,
        Some(ItemRef::Node(_)) => {
            let (mut text, mut plain) = (String::new(), Parameters::new());
            plain.indent = parameters.indent;
            write_as(parameters.node_method, value, &plain, &mut text)?;
            write_string(&text, parameters, out)?;
        }
        Some(ItemRef::Function(function)) => {
            let (brackets, members): (_, Vec<_>) = match &function.callable {
                Callable::Array(array) => (['[', ']'], array.members().map(|member| (None, member)).collect()),
                Callable::Map(map) => {
                    (['{', '}'], map.entries().map(|(key, value)| (Some(key.text()), value)).collect())
                }
                _ => return Err(Error::new("SERE0021", "JSON has no functions")),
            };
            let (inner, mut names) = (level.map(|level| level + 1), HashSet::default());
            out.push(brackets[0]);
            for (at, (name, member)) in members.iter().enumerate() {
                out.push_str(if at > 0 { "," } else { "" });
                new_line(inner, out);
                if let Some(name) = name {
                    if members.len() > 1
                        && !names.insert(parameters.normalized(name))
                        && !parameters.allows_duplicate_names
                    {
                        return Err(Error::new("SERE0022", format!("two keys are written as {name:?}")));
                    }
                    write_string(name, parameters, out)?;
                    out.push_str(if level.is_some() { ": " } else { ":" });
                }
                write(member, parameters, inner, out)?;
            }
            new_line(level.filter(|_| !members.is_empty()), out);
            out.push(brackets[1]);
        }
    }
    check_length(out.len())
}
