//! The one way in which segments spell special characters.

const REFERENCES: [(u8, &str); 7] = [
    (b'&', "&amp;"),
    (b'<', "&lt;"),
    (b'>', "&gt;"),
    (b'\r', "&#xD;"),
    (b'"', "&quot;"),
    (b'\n', "&#xA;"),
    (b'\t', "&#x9;"),
];

/// Appends character data, and tells whether any of it had to be escaped.
pub fn text(value: &str, out: &mut String) -> bool {
    append(value, out, |byte| (byte == b'&') | (byte == b'<') | (byte == b'>') | (byte == b'\r'))
}

/// Appends what stands between an attribute's double quotes, and tells whether any of it had to be escaped.
pub fn attribute(value: &str, out: &mut String) -> bool {
    append(value, out, |byte| (byte == b'&') | (byte == b'<') | (byte == b'>') | (byte == b'"') | (byte <= b'\r'))
}

#[inline]
fn append(value: &str, out: &mut String, special: impl Fn(u8) -> bool) -> bool {
    // A fold with no early exit vectorizes, and most values hold nothing special.
    if !value.bytes().fold(false, |any, byte| any | special(byte)) {
        out.push_str(value);
        return false;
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
    true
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
