//! The syntax of references, the five predefined entities, and those of HTML.

use std::sync::LazyLock;

use foldhash::HashMap;

use crate::chars;

pub const STRAY_AMPERSAND: &str = "`&` begins no reference; write `&amp;`";

pub enum Reference<'a> {
    Numbered(char),
    Predefined(char),
    Entity(&'a str),
}

impl Reference<'_> {
    /// What `&name;` stands for.
    pub fn of(name: &str, is_version_1_1: bool) -> Result<Reference<'_>, String> {
        let is_control_of_1_1 = |c: char| is_version_1_1 && matches!(c, '\u{1}'..='\u{1F}');
        let numbered = |digits: &str, radix: u32| {
            let code = u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'));
            let legal = code.and_then(char::from_u32).filter(|&c| chars::is_char(c) || is_control_of_1_1(c));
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
    pub fn split(text: &str, is_version_1_1: bool) -> Result<(Reference<'_>, &str), String> {
        let (name, after) = text.split_once(';').ok_or(STRAY_AMPERSAND)?;
        Ok((Reference::of(name, is_version_1_1)?, after))
    }
}

pub fn html_entity(name: &str) -> Option<&'static str> {
    static BY_NAME: LazyLock<HashMap<&str, &str>> = LazyLock::new(|| {
        let named = |it: &entities::Entity| Some((it.entity.strip_prefix('&')?.strip_suffix(';')?, it.characters));
        entities::ENTITIES.iter().filter_map(named).collect()
    });
    BY_NAME.get(name).copied()
}
