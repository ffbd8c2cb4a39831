//! The one way in which special characters are written.

use crate::{Kind, chars};

const REFERENCES: [(u8, &str); 7] = [
    (b'&', "&amp;"),
    (b'<', "&lt;"),
    (b'>', "&gt;"),
    (b'\r', "&#xD;"),
    (b'"', "&quot;"),
    (b'\n', "&#xA;"),
    (b'\t', "&#x9;"),
];

#[inline(always)]
fn is_special_in_text(byte: u8) -> bool {
    (byte == b'&') | (byte == b'<') | (byte == b'>') | (byte == b'\r')
}

#[inline(always)]
fn is_special_in_attribute(byte: u8) -> bool {
    (byte == b'&') | (byte == b'<') | (byte == b'>') | (byte == b'"') | (byte <= b'\r')
}

/// A fold with no early exit vectorizes, and most values hold nothing special.
#[inline(always)]
fn has_any(value: &str, special: impl Fn(u8) -> bool) -> bool {
    value.bytes().fold(false, |any, byte| any | special(byte))
}

/// Appends character data.
#[inline]
pub fn text(value: &str, out: &mut String) {
    append(value, out, is_special_in_text);
}

/// Appends what stands between an attribute's double quotes.
#[inline]
pub fn attribute(value: &str, out: &mut String) {
    append(value, out, is_special_in_attribute);
}

/// Appends the value of an attribute or a text node.
#[inline]
pub(crate) fn value(kind: Kind, value: &str, out: &mut String) {
    if kind == Kind::Attribute { attribute(value, out) } else { text(value, out) }
}

/// Whether [`value`] could write something else than it is given.
pub(crate) fn is_needed(kind: Kind, value: &str) -> bool {
    if kind == Kind::Attribute { has_any(value, is_special_in_attribute) } else { has_any(value, is_special_in_text) }
}

#[inline]
fn append(value: &str, out: &mut String, special: impl Fn(u8) -> bool) {
    if !has_any(value, &special) {
        return out.push_str(value);
    }
    let mut done = 0;
    for (at, byte) in value.bytes().enumerate().filter(|&(_, byte)| special(byte)) {
        if let Some((_, reference)) = REFERENCES.iter().find(|(plain, _)| *plain == byte) {
            out.push_str(&value[done..at]);
            out.push_str(reference);
            done = at + 1;
        }
    }
    out.push_str(&value[done..]);
}

/// Replaces the control characters that only XML 1.1 has by references. `xml` has them in text and attributes only.
pub fn controls(xml: &str) -> String {
    let mut escaped = String::with_capacity(xml.len());
    for c in xml.chars() {
        if chars::is_char(c) {
            escaped.push(c);
        } else {
            escaped.push_str(&format!("&#x{:X};", u32::from(c)));
        }
    }
    escaped
}

pub(crate) fn declaration(prefix: &str, uri: &str, out: &mut String) {
    out.push_str(if prefix.is_empty() { " xmlns" } else { " xmlns:" });
    out.push_str(prefix);
    out.push_str("=\"");
    attribute(uri, out);
    out.push('"');
}

/// Reverses [`text`] and [`attribute`].
pub(crate) fn undo(mut escaped: &str) -> String {
    let mut value = String::with_capacity(escaped.len());
    while let Some(at) = memchr::memchr(b'&', escaped.as_bytes()) {
        let known = REFERENCES.iter().find(|(_, reference)| escaped[at..].starts_with(reference));
        let (plain, reference) = known.copied().unwrap_or((b'&', "&"));
        value.push_str(&escaped[..at]);
        value.push(plain as char);
        escaped = &escaped[at + reference.len()..];
    }
    value.push_str(escaped);
    value
}
