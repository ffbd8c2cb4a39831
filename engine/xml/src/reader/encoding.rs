//! From bytes to text, by the byte order mark or the XML declaration.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::Malformed;

pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Malformed> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        (None, [b'<', 0, ..]) => (UTF_16LE, 0),
        (None, [0, b'<', ..]) => (UTF_16BE, 0),
        (None, _) => match declared_label(bytes) {
            // encoding_rs follows browsers, which read this label as windows-1252.
            Some(label) if label.eq_ignore_ascii_case("ISO-8859-1") => {
                return Ok(encoding_rs::mem::decode_latin1(bytes));
            }
            Some(label) => {
                let known = Encoding::for_label_no_replacement(label.as_bytes());
                let unknown = || Malformed { line: 1, cause: format!("the encoding \"{label}\" is unknown") };
                // The declaration was legible as ASCII, so a claim of UTF-16 is left over from an earlier saving.
                (known.ok_or_else(unknown)?.output_encoding(), 0)
            }
            None => (UTF_8, 0),
        },
    };
    let bytes = &bytes[mark..];
    encoding.decode_without_bom_handling_and_without_replacement(bytes).ok_or_else(|| first_invalid(encoding, bytes))
}

fn declared_label(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.strip_prefix(b"<?xml")?;
    let declaration = std::str::from_utf8(&declaration[..memchr::memchr(b'>', declaration)?]).ok()?;
    let (_, rest) = declaration.strip_prefix(char::is_whitespace)?.split_once("encoding")?;
    rest.split(['"', '\'']).nth(1)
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
    let cause = format!(
        "the byte 0x{:02X} is not valid {}; name the file's encoding in its XML declaration",
        byte.unwrap_or(&0),
        encoding.name()
    );
    Malformed::at(&valid, valid.len(), cause)
}
