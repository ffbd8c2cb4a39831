//! The text of `xs:hexBinary` and `xs:base64Binary`.

use std::fmt;
use std::sync::Arc;

use base64::Engine;
use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;
use xweir_xml::chars;

pub(super) fn parse_hex(text: &str) -> Option<Arc<[u8]>> {
    let (pairs, []) = chars::trim(text).as_bytes().as_chunks() else { return None };
    let nibble = |digit: u8| char::from(digit).to_digit(16);
    pairs.iter().map(|&[high, low]| Some((nibble(high)? << 4 | nibble(low)?) as u8)).collect()
}

pub(super) fn parse_base64(text: &str) -> Option<Arc<[u8]>> {
    STANDARD.decode(text.replace(chars::is_space, "")).ok().map(Arc::from)
}

pub(super) fn write_hex(f: &mut fmt::Formatter, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(f, "{byte:02X}"))
}

pub(super) fn write_base64(f: &mut fmt::Formatter, bytes: &[u8]) -> fmt::Result {
    write!(f, "{}", Base64Display::new(bytes, &STANDARD))
}

#[cfg(test)]
mod tests {
    use crate::atomic::testing::*;

    #[test]
    fn binary_forms() {
        assert_reads(&[
            ("hexBinary 0aFf", "0AFF"),
            ("hexBinary abc", "FORG0001"),
            ("hexBinary +1", "FORG0001"),
            ("base64Binary Y Q = =", "YQ=="),
            ("base64Binary YQ", "FORG0001"),
            ("base64Binary YR==", "FORG0001"),
        ]);
    }
}
