//! From bytes to text, by the byte order mark or the XML declaration.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::labels::{Scheme, names_ascii, scheme_named};
use super::{Malformed, Strictness};
use crate::chars;

const LINE_ENDS_OF_1_1: [char; 2] = ['\u{85}', '\u{2028}'];

/// The encoding, and the bytes after any byte order mark.
fn detect(bytes: &[u8]) -> Result<(Scheme, &[u8]), Malformed> {
    Ok(match bytes {
        [0xFF, 0xFE, 0, 0, rest @ ..] | rest @ [b'<', 0, 0, 0, ..] => (Scheme::Utf32(u32::from_le_bytes), rest),
        [0, 0, 0xFE, 0xFF, rest @ ..] | rest @ [0, 0, 0, b'<', ..] => (Scheme::Utf32(u32::from_be_bytes), rest),
        [0xFF, 0xFE, rest @ ..] | rest @ [b'<', 0, ..] => (Scheme::Other(UTF_16LE), rest),
        [0xFE, 0xFF, rest @ ..] | rest @ [0, b'<', ..] => (Scheme::Other(UTF_16BE), rest),
        [0xEF, 0xBB, 0xBF, rest @ ..] => (Scheme::Other(UTF_8), rest),
        _ => (declared_label(bytes).map_or(Ok(Scheme::Other(UTF_8)), named)?, bytes),
    })
}

fn named(label: &str) -> Result<Scheme, Malformed> {
    scheme_named(label).ok_or_else(|| Malformed { line: 1, cause: format!("the encoding \"{label}\" is unknown") })
}

/// Whether a file that starts with these bytes was read otherwise by earlier releases. They took US-ASCII for
/// windows-1252, and gave XML 1.1 the line ends of 1.0.
pub fn was_read_otherwise(start: &[u8]) -> bool {
    declared_label(start).is_some_and(names_ascii) || head(start).is_ok_and(|text| declares_version_1_1(&text))
}

fn declares_version_1_1(text: &str) -> bool {
    declared(text.as_bytes(), "version") == Some("1.1")
}

fn declared_label(bytes: &[u8]) -> Option<&str> {
    declared(bytes, "encoding")
}

/// The value of a field of the XML declaration. Whether white space may come before that is for the prolog to say.
fn declared<'a>(bytes: &'a [u8], field: &str) -> Option<&'a str> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let declaration = std::str::from_utf8(&declaration[..memchr::memchr(b'>', declaration)?]).ok()?;
    let (_, rest) = declaration.strip_prefix(char::is_whitespace)?.split_once(field)?;
    rest.split(['"', '\'']).nth(1)
}

pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Malformed> {
    match detect(bytes)? {
        (Scheme::Latin1, bytes) => Ok(encoding_rs::mem::decode_latin1(bytes)),
        (Scheme::Utf32(number), bytes) => match valid_utf32(bytes, number) {
            (text, []) => Ok(text.into()),
            (text, [byte, ..]) => Err(invalid(&text, *byte, "UTF-32")),
        },
        (Scheme::Dos(number, table), bytes) => table.decode_string_checked(bytes).map(Cow::Owned).ok_or_else(|| {
            let at = bytes.iter().position(|&byte| table.decode_char_checked(byte).is_none()).unwrap_or(0);
            invalid(&table.decode_string_lossy(&bytes[..at]), bytes[at], &format!("IBM{number}"))
        }),
        (Scheme::Other(encoding), bytes) => encoding
            .decode_without_bom_handling_and_without_replacement(bytes)
            .ok_or_else(|| first_invalid(encoding, bytes)),
    }
}

/// The text of a whole file as the parser takes it: legal characters, and line feeds for line ends.
pub fn text(bytes: &[u8], strictness: Strictness) -> Result<Cow<'_, str>, Malformed> {
    let mut text = decode(bytes)?;
    if strictness == Strictness::Lenient && declares_version_1_1(&text) && text.contains(LINE_ENDS_OF_1_1) {
        text = text.replace("\r\u{85}", "\n").replace(LINE_ENDS_OF_1_1, "\n").into();
    }
    let text = normalize_line_ends(text);
    match chars::find_illegal(&text) {
        Some((at, illegal)) => {
            Err(Malformed::at(&text, at, format!("XML cannot hold the character U+{:04X}", illegal as u32)))
        }
        None => Ok(text),
    }
}

/// As [`text`], with no checks, for the start of a file, which may end inside a character.
pub fn head(bytes: &[u8]) -> Result<Cow<'_, str>, Malformed> {
    Ok(normalize_line_ends(match detect(bytes)? {
        (Scheme::Latin1, bytes) => encoding_rs::mem::decode_latin1(bytes),
        (Scheme::Utf32(number), bytes) => valid_utf32(bytes, number).0.into(),
        (Scheme::Dos(_, table), bytes) => table.decode_string_lossy(bytes).into(),
        (Scheme::Other(encoding), bytes) => encoding.decode_without_bom_handling(bytes).0,
    }))
}

fn normalize_line_ends(text: Cow<'_, str>) -> Cow<'_, str> {
    let (mut normal, mut done) = (String::new(), 0);
    for at in memchr::memchr_iter(b'\r', text.as_bytes()) {
        normal.reserve(text.len() - done);
        normal.push_str(&text[done..at]);
        done = at + 1;
        if !text[done..].starts_with('\n') {
            normal.push('\n');
        }
    }
    if done == 0 { text } else { Cow::Owned(normal + &text[done..]) }
}

/// The text up to the first invalid character, and the bytes from there on.
fn valid_utf32(bytes: &[u8], number: fn([u8; 4]) -> u32) -> (String, &[u8]) {
    let text: String = bytes.as_chunks().0.iter().map_while(|&unit| char::from_u32(number(unit))).collect();
    let rest = &bytes[4 * text.chars().count()..];
    (text, rest)
}

fn first_invalid(encoding: &'static Encoding, bytes: &[u8]) -> Malformed {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut valid = String::with_capacity(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or(0));
    let byte = match decoder.decode_to_string_without_replacement(bytes, &mut valid, true) {
        (DecoderResult::Malformed(length, consumed_after), read) => {
            bytes.get(read.saturating_sub(length as usize + consumed_after as usize))
        }
        _ => None,
    };
    invalid(&valid, byte.copied().unwrap_or(0), encoding.name())
}

fn invalid(before: &str, byte: u8, encoding: &str) -> Malformed {
    let cause =
        format!("the byte 0x{byte:02X} is not valid {encoding}; name the file's encoding in its XML declaration");
    Malformed::at(before, before.len(), cause)
}
