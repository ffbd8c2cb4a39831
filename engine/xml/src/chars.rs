//! The character classes of XML 1.0, fifth edition.

pub fn is_char(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{D7FF}' | '\u{E000}'..='\u{FFFD}' | '\u{10000}'..)
}

pub fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\n' | '\r')
}

/// Whether `c` can begin a name that has no colon.
pub fn is_name_start(c: char) -> bool {
    matches!(c,
        'a'..='z' | 'A'..='Z' | '_' | '\u{C0}'..='\u{D6}' | '\u{D8}'..='\u{F6}' | '\u{F8}'..='\u{2FF}'
        | '\u{370}'..='\u{37D}' | '\u{37F}'..='\u{1FFF}' | '\u{200C}'..='\u{200D}' | '\u{2070}'..='\u{218F}'
        | '\u{2C00}'..='\u{2FEF}' | '\u{3001}'..='\u{D7FF}' | '\u{F900}'..='\u{FDCF}' | '\u{FDF0}'..='\u{FFFD}'
        | '\u{10000}'..='\u{EFFFF}')
}

/// Whether `c` can continue a name that has no colon.
pub fn is_name_char(c: char) -> bool {
    is_name_start(c) || matches!(c, '-' | '.' | '0'..='9' | '\u{B7}' | '\u{300}'..='\u{36F}' | '\u{203F}'..='\u{2040}')
}

/// Whether `text` is a name with no colon.
pub fn is_ncname(text: &str) -> bool {
    let mut chars = text.chars();
    chars.next().is_some_and(is_name_start) && chars.all(is_name_char)
}

/// Splits `prefix:local` or `local`; `None` if `text` is neither.
pub fn split_qname(text: &str) -> Option<(&str, &str)> {
    match text.split_once(':') {
        Some((prefix, local)) => (is_ncname(prefix) && is_ncname(local)).then_some((prefix, local)),
        None => is_ncname(text).then_some(("", text)),
    }
}

/// What to tell of a character that looks like a space or like nothing, and is neither. Copying from a web page brings them.
pub fn describe_invisible(c: char) -> Option<String> {
    let what = match c {
        '\u{A0}' | '\u{2007}' | '\u{202F}' => "a no-break space",
        '\u{AD}' | '\u{200B}'..='\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}' | '\u{FEFF}' => {
            "an invisible character"
        }
        _ if c.is_whitespace() && !c.is_ascii() => "a special space",
        _ => return None,
    };
    Some(format!("{what} (U+{:04X}); remove it, or type a plain space", u32::from(c)))
}

pub fn trim(text: &str) -> &str {
    text.trim_matches(is_space)
}

/// Trims `text` and turns each run of white space into one space.
pub fn collapse(text: &str) -> String {
    let mut collapsed = String::with_capacity(text.len());
    for word in words(text) {
        if !collapsed.is_empty() {
            collapsed.push(' ');
        }
        collapsed.push_str(word);
    }
    collapsed
}

/// The parts between runs of white space.
pub fn words(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = text;
    std::iter::from_fn(move || {
        let start = rest.bytes().position(|byte| !is_space(byte.into()))?;
        let length = rest[start..].bytes().position(|byte| is_space(byte.into())).unwrap_or(rest.len() - start);
        let word;
        (word, rest) = rest[start..].split_at(length);
        Some(word)
    })
}

/// Whether [`collapse`] would change nothing.
pub fn is_collapsed(text: &str) -> bool {
    let bytes = text.as_bytes();
    // The fold has no branch, so it vectorizes.
    let pairs = bytes.iter().zip(bytes.iter().skip(1));
    let has_odd_space =
        pairs.fold(false, |found, (&byte, &next)| found | (byte < b' ') | ((byte == b' ') & (next == b' ')));
    !has_odd_space && [bytes.first(), bytes.last()].into_iter().flatten().all(|&byte| byte > b' ')
}

/// As [`str::to_lowercase`], which slows down for good at the first letter that is not ASCII.
pub fn lower_case(text: &str) -> String {
    const BLOCK: usize = 64;
    // Only a sigma depends on its neighbours.
    if text.len() <= BLOCK || text.contains('\u{3A3}') {
        return text.to_lowercase();
    }
    let (mut lower, mut rest) = (String::with_capacity(text.len()), text);
    while !rest.is_empty() {
        let block;
        (block, rest) = rest.split_at(rest.ceil_char_boundary(BLOCK));
        if block.is_ascii() {
            let start = lower.len();
            lower.push_str(block);
            lower[start..].make_ascii_lowercase();
        } else {
            lower.push_str(&block.to_lowercase());
        }
    }
    lower
}

/// The first character that XML cannot hold, with its byte offset.
pub fn find_illegal(text: &str) -> Option<(usize, char)> {
    // Every illegal character is a control or begins with 0xEF. The fold has no branch, so it vectorizes.
    let suspect = |byte: u8| (byte < 0x20) & (byte != b'\t') & (byte != b'\n') & (byte != b'\r') | (byte == 0xEF);
    const BLOCK: usize = 64;
    let blocks = (0..).step_by(BLOCK).zip(text.as_bytes().chunks(BLOCK));
    let suspects = blocks.filter(|(_, block)| block.iter().fold(false, |any, &byte| any | suspect(byte)));
    let starts = suspects.flat_map(|(first, block)| (first..).zip(block).filter(|(_, byte)| suspect(**byte)));
    starts.filter_map(|(at, _)| Some((at, text[at..].chars().next()?))).find(|&(_, c)| !is_char(c))
}

/// Reads `text` as an `xs:double`.
#[inline]
pub fn parse_double(text: &str) -> Option<f64> {
    parse_short_decimal(text.as_bytes()).or_else(|| parse_any_double(text))
}

/// Up to 15 digits and a power of ten are both exact as doubles, so their quotient is rounded correctly.
#[inline]
fn parse_short_decimal(text: &[u8]) -> Option<f64> {
    let (mut digits, mut scale) = (0_u64, 0_u64);
    for &byte in text.first().filter(|first| first.is_ascii_digit() && text.len() <= 15).map(|_| text)? {
        match byte {
            b'0'..=b'9' => (digits, scale) = (digits * 10 + u64::from(byte - b'0'), scale * 10),
            b'.' if scale == 0 => scale = 1,
            _ => return None,
        }
    }
    Some(digits as f64 / scale.max(1) as f64)
}

fn parse_any_double(text: &str) -> Option<f64> {
    match trim(text) {
        "INF" | "+INF" => Some(f64::INFINITY),
        "-INF" => Some(f64::NEG_INFINITY),
        "NaN" => Some(f64::NAN),
        // Rust also takes "inf", "infinity" and "nan"; every other spelling ends in a digit or a point.
        digits if digits.ends_with(|c: char| c.is_ascii_digit() || c == '.') => digits.parse().ok(),
        _ => None,
    }
}

/// A number that sorts as the text does, except that texts that begin alike share one.
#[inline]
pub fn first_bytes(text: &[u8]) -> u64 {
    u64::from_be_bytes(
        text.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| *text.get(at).unwrap_or(&0))),
    )
}
