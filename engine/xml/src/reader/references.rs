//! The syntax of references, and the five predefined entities.

use crate::chars;

const STRAY_AMPERSAND: &str = "`&` begins no reference; write `&amp;`";

pub enum Reference<'a> {
    Numbered(char),
    Predefined(char),
    Entity(&'a str),
}

impl Reference<'_> {
    /// What `&name;` stands for.
    pub fn of(name: &str) -> Result<Reference<'_>, String> {
        let numbered = |digits: &str, radix: u32| {
            let code = u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'));
            let legal = code.and_then(char::from_u32).filter(|&c| chars::is_char(c));
            legal.map(Reference::Numbered).ok_or_else(|| format!("`&{name};` is not a character that XML can hold"))
        };
        match name {
            "amp" => Ok(Reference::Predefined('&')),
            "lt" => Ok(Reference::Predefined('<')),
            "gt" => Ok(Reference::Predefined('>')),
            "quot" => Ok(Reference::Predefined('"')),
            "apos" => Ok(Reference::Predefined('\'')),
            _ if name.starts_with("#x") => numbered(&name[2..], 16),
            _ if name.starts_with('#') => numbered(&name[1..], 10),
            _ if chars::is_ncname(name) => Ok(Reference::Entity(name)),
            _ => Err(STRAY_AMPERSAND.into()),
        }
    }

    /// The reference whose `&` came just before `text`, and the text after it.
    pub fn split(text: &str) -> Result<(Reference<'_>, &str), String> {
        let (name, after) = text.split_once(';').ok_or(STRAY_AMPERSAND)?;
        Ok((Reference::of(name)?, after))
    }
}
