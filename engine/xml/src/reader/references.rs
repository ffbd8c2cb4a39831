//! Character references and the five predefined entities.

use std::borrow::Cow;

use crate::chars;

/// The character that `&name;` stands for.
pub fn resolve(name: &str) -> Result<char, String> {
    let numbered = |digits: &str, radix: u32| {
        let code = u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'));
        let legal = code.and_then(char::from_u32).filter(|&c| chars::is_char(c));
        legal.ok_or_else(|| format!("`&{name};` is not a character that XML can hold"))
    };
    match name {
        "amp" => Ok('&'),
        "lt" => Ok('<'),
        "gt" => Ok('>'),
        "quot" => Ok('"'),
        "apos" => Ok('\''),
        _ if name.starts_with("#x") => numbered(&name[2..], 16),
        _ if name.starts_with('#') => numbered(&name[1..], 10),
        _ if chars::is_ncname(name) => {
            Err(format!("the entity `&{name};` is unknown; entities declared in a DTD are not supported yet"))
        }
        _ => Err(STRAY_AMPERSAND.into()),
    }
}

const STRAY_AMPERSAND: &str = "`&` begins no reference; write `&amp;`";

/// Resolves references, and turns tabs and line ends into spaces.
pub fn attribute_value(written: &str) -> Result<Cow<'_, str>, String> {
    if !written.bytes().fold(false, |any, byte| any | (byte == b'&') | (byte == b'<') | (byte < b' ')) {
        return Ok(Cow::Borrowed(written));
    }
    let mut value = String::with_capacity(written.len());
    let mut rest = written.chars();
    while let Some(c) = rest.next() {
        value.push(match c {
            '<' => return Err("an attribute's value holds `<`; write `&lt;`".into()),
            '\t' | '\n' => ' ',
            '&' => {
                let (name, after) = rest.as_str().split_once(';').ok_or(STRAY_AMPERSAND)?;
                rest = after.chars();
                resolve(name)?
            }
            c => c,
        });
    }
    Ok(Cow::Owned(value))
}
