//! Writing values into the text of a query.

/// An XQuery literal on one line, whose value is exactly `text` if XML has all its characters.
pub fn string_literal(text: &str) -> String {
    let mut literal = String::from('"');
    for c in text.chars() {
        match c {
            '"' => literal.push_str("\"\""),
            '&' => literal.push_str("&amp;"),
            _ if c.is_control() => literal.push_str(&format!("&#x{:X};", c as u32)),
            _ => literal.push(c),
        }
    }
    literal + "\""
}
