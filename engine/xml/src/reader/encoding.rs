//! From bytes to text, by the byte order mark or the XML declaration.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::Malformed;
use crate::chars;

/// encoding_rs follows browsers, which read these as windows-1252.
const LATIN_1: [&str; 8] = ["ISO-8859-1", "ISO_8859-1", "ISO8859-1", "latin1", "l1", "iso-ir-100", "IBM819", "CP819"];
/// The names of US-ASCII. Programs write them on UTF-8 too, which browsers would garble as windows-1252.
const ASCII: [&str; 14] = [
    "US-ASCII",
    "ASCII",
    "US_ASCII",
    "USASCII",
    "ASCII7",
    "ANSI_X3.4-1968",
    "ANSI_X3.4-1986",
    "ISO646-US",
    "ISO_646.irv:1991",
    "iso-ir-6",
    "us",
    "IBM367",
    "cp367",
    "csASCII",
];
/// What Windows, Java and Python call encodings that browsers know by another name.
const ALIASES: [(&str, &str); 7] = [
    ("cp932", "Shift_JIS"),
    ("cp936", "GBK"),
    ("cp949", "EUC-KR"),
    ("ms949", "EUC-KR"),
    ("cp950", "Big5"),
    ("latin-1", "latin1"),
    ("utf-8-sig", "UTF-8"),
];

enum Scheme {
    Latin1,
    Utf32(fn([u8; 4]) -> u32),
    Other(&'static Encoding),
}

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
    let label = ALIASES.iter().find(|(alias, _)| alias.eq_ignore_ascii_case(label)).map_or(label, |(_, name)| name);
    if LATIN_1.iter().any(|name| name.eq_ignore_ascii_case(label)) {
        return Ok(Scheme::Latin1);
    }
    if names_ascii(label) {
        return Ok(Scheme::Other(UTF_8));
    }
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        // The declaration was legible as ASCII, so a claim of UTF-16 is left over from an earlier saving.
        Some(known) => Ok(Scheme::Other(known.output_encoding())),
        None => Err(Malformed { line: 1, cause: format!("the encoding \"{label}\" is unknown") }),
    }
}

/// Whether `label` is a name of US-ASCII, which is read as UTF-8.
pub fn names_ascii(label: &str) -> bool {
    ASCII.iter().any(|name| name.eq_ignore_ascii_case(label.trim_ascii()))
}

/// Whether a file that starts with these bytes declares US-ASCII.
pub fn declares_ascii(start: &[u8]) -> bool {
    declared_label(start).is_some_and(names_ascii)
}

fn declared_label(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.strip_prefix(b"<?xml")?;
    let declaration = std::str::from_utf8(&declaration[..memchr::memchr(b'>', declaration)?]).ok()?;
    let (_, rest) = declaration.strip_prefix(char::is_whitespace)?.split_once("encoding")?;
    rest.split(['"', '\'']).nth(1)
}

pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Malformed> {
    match detect(bytes)? {
        (Scheme::Latin1, bytes) => Ok(encoding_rs::mem::decode_latin1(bytes)),
        (Scheme::Utf32(number), bytes) => match valid_utf32(bytes, number) {
            (text, []) => Ok(text.into()),
            (text, [byte, ..]) => Err(invalid(&text, *byte, "UTF-32")),
        },
        (Scheme::Other(encoding), bytes) => encoding
            .decode_without_bom_handling_and_without_replacement(bytes)
            .ok_or_else(|| first_invalid(encoding, bytes)),
    }
}

/// The text of a whole file as the parser takes it: legal characters, and line feeds for line ends.
pub fn text(bytes: &[u8]) -> Result<Cow<'_, str>, Malformed> {
    let text = normalize_line_ends(decode(bytes)?);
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
