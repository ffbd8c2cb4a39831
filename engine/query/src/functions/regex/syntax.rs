//! Translates XPath's regular expressions for the `regex` crate.
//!
//! The two look alike but differ in `.`, `\w`, `\s`, class subtraction and what is an error, so nothing is passed
//! through unread: `[a-z-[aeiou]]` becomes `[[a-z]--[[aeiou]]]`.

use std::sync::LazyLock;

use foldhash::HashMap;
use regex::{Regex, RegexBuilder};
use xweir_xml::chars;

use crate::{Error, Result};

/// The crate limits the compiled size, but only after it has expanded every class.
const MAX_PATTERN_BYTES: usize = 64 << 10;
const CATEGORIES: &str =
    "L Lu Ll Lt Lm Lo M Mn Mc Me N Nd Nl No P Pc Pd Ps Pe Pi Pf Po Z Zs Zl Zp S Sm Sc Sk So C Cc Cf Co Cn";
const NAME_START: &str = concat!(
    r":A-Z_a-z\xC0-\xD6\xD8-\xF6\xF8-\u02FF\u0370-\u037D\u037F-\u1FFF\u200C\u200D\u2070-\u218F\u2C00-\u2FEF",
    r"\u3001-\uD7FF\uF900-\uFDCF\uFDF0-\uFFFD\x{10000}-\x{EFFFF}"
);
const NAME_REST: &str = r"\-.0-9\xB7\u0300-\u036F\u203F\u2040";

/// The contents of a class for each Unicode block, by its name without spaces.
static BLOCKS: LazyLock<HashMap<String, String>> = LazyLock::new(|| {
    let mut blocks = HashMap::default();
    for block in ('\0'..=char::MAX).step_by(16).filter_map(unicode_blocks::find_unicode_block) {
        let range = || format!(r"\x{{{:X}}}-\x{{{:X}}}", block.start(), block.end());
        blocks.entry(block.name().replace(' ', "")).or_insert_with(range);
    }
    // XML Schema keeps the names of Unicode 3.1, and no string holds a surrogate.
    let others = [
        ("Greek", r"\u0370-\u03FF"),
        ("CombiningMarksforSymbols", r"\u20D0-\u20FF"),
        ("PrivateUse", r"\uE000-\uF8FF\x{F0000}-\x{10FFFD}"),
        ("HighSurrogates", r"\P{Any}"),
        ("HighPrivateUseSurrogates", r"\P{Any}"),
        ("LowSurrogates", r"\P{Any}"),
    ];
    blocks.extend(others.map(|(name, class)| (name.into(), class.into())));
    blocks
});

pub fn compile(pattern: &str, flags: &str) -> Result<Regex> {
    let too_large = || Error::new(Error::LIMIT, "the regular expression is too large or nests too deep");
    if let Some(flag) = flags.chars().find(|&flag| !"smixq".contains(flag)) {
        return Err(Error::new("FORX0001", format!("`{flag}` is not one of the flags s, m, i, x and q")));
    } else if pattern.len() > MAX_PATTERN_BYTES {
        return Err(too_large());
    }
    let translated = match (flags.contains('q'), flags.contains('x')) {
        (true, _) => regex::escape(pattern),
        (_, true) => Translator::translate(&without_spaces(pattern), flags)?,
        _ => Translator::translate(pattern, flags)?,
    };
    let mut builder = RegexBuilder::new(&translated);
    builder.case_insensitive(flags.contains('i')).multi_line(flags.contains('m')).build().map_err(|_| too_large())
}

/// White space stays inside classes.
fn without_spaces(pattern: &str) -> String {
    let (mut depth, mut is_escaped) = (0, false);
    let is_kept = |&c: &char| {
        match c {
            _ if depth == 0 && chars::is_space(c) => return false,
            '[' if !is_escaped => depth += 1,
            ']' if !is_escaped => depth -= 1,
            _ => {}
        }
        is_escaped = c == '\\' && !is_escaped;
        true
    };
    pattern.chars().filter(is_kept).collect()
}

enum Atom {
    Char(char),
    Class(String),
}

struct Translator<'a> {
    pattern: &'a str,
    rest: &'a str,
    out: String,
    /// The groups not yet closed, with the numbers of those that capture.
    open: Vec<Option<usize>>,
    captures: usize,
}

impl<'a> Translator<'a> {
    fn translate(pattern: &str, flags: &str) -> Result<String> {
        let mut this = Translator { pattern, rest: pattern, out: String::new(), open: Vec::new(), captures: 0 };
        let mut follows_atom = false;
        while let Some(c) = this.next() {
            match c {
                '?' | '*' | '+' | '{' if follows_atom => this.quantifier(c)?,
                '?' | '*' | '+' | '{' => return this.invalid(&format!("`{c}` has nothing to repeat")),
                '(' => this.open_group(),
                ')' if this.open.pop().is_some() => this.out.push(c),
                ')' | ']' | '}' => return this.invalid(&format!("`{c}` closes nothing")),
                '|' | '^' | '$' => this.out.push(c),
                '.' => this.out.push_str(if flags.contains('s') { "(?s:.)" } else { r"[^\n\r]" }),
                '[' => this.class()?,
                '\\' if this.at_back_reference() => return Err(Error::unsupported("a back-reference in a pattern")),
                '\\' => match this.escape()? {
                    Atom::Char(c) => this.literal(c),
                    // The flag `i` leaves `\p{Lu}` as it is.
                    Atom::Class(class) => this.out.extend(["(?-i:", &class, ")"]),
                },
                _ => this.literal(c),
            }
            follows_atom = !"?*+{(|".contains(c);
        }
        if this.open.is_empty() { Ok(this.out) } else { this.invalid("`(` is not closed") }
    }

    fn next(&mut self) -> Option<char> {
        self.rest.chars().next().inspect(|c| self.rest = &self.rest[c.len_utf8()..])
    }

    fn take(&mut self, expected: &str) -> bool {
        self.rest.strip_prefix(expected).map(|rest| self.rest = rest).is_some()
    }

    fn up_to_brace(&mut self) -> Result<&'a str> {
        let Some((inside, rest)) = self.rest.split_once('}') else { return self.invalid("`{` is not closed") };
        self.rest = rest;
        Ok(inside)
    }

    fn invalid<T>(&self, reason: &str) -> Result<T> {
        Err(Error::new("FORX0002", format!("in the pattern `{}`, {reason}", self.pattern)))
    }

    fn literal(&mut self, c: char) {
        self.out.push_str(&regex::escape(c.encode_utf8(&mut [0; 4])));
    }

    fn open_group(&mut self) {
        let captures = !self.take("?:");
        self.captures += usize::from(captures);
        self.open.push(captures.then_some(self.captures));
        self.out.push_str(if captures { "(" } else { "(?:" });
    }

    fn at_back_reference(&self) -> bool {
        let number = self.rest.chars().next().and_then(|c| c.to_digit(10)).map(|digit| digit as usize);
        number.is_some_and(|number| (1..=self.captures).contains(&number)) && !self.open.contains(&number)
    }

    fn quantifier(&mut self, first: char) -> Result<()> {
        self.out.push(first);
        if first == '{' {
            let inside = self.up_to_brace()?;
            let count = |text: &str| text.parse::<u64>().ok().filter(|_| !text.starts_with('+'));
            let (least, most) = inside.split_once(',').unwrap_or((inside, ""));
            if !count(least).is_some_and(|least| most.is_empty() || count(most) >= Some(least)) {
                return self.invalid(&format!("`{{{inside}}}` is not a range of counts"));
            }
            self.out.extend([inside, "}"]);
        }
        if self.take("?") {
            self.out.push('?');
        }
        Ok(())
    }

    /// Reads what follows a `[`.
    fn class(&mut self) -> Result<()> {
        let mut depth = 0;
        loop {
            depth += 1;
            let opening = if self.take("^") { "[[^" } else { "[[" };
            self.out.push_str(opening);
            self.class_member()?;
            while !self.rest.starts_with(']') && !self.rest.starts_with("-[") {
                self.class_member()?;
            }
            self.out.push(']');
            if !self.take("-[") {
                break;
            }
            self.out.push_str("--");
        }
        self.out.push_str(&"]".repeat(depth));
        if self.take(&"]".repeat(depth)) { Ok(()) } else { self.invalid("a subtraction must end its class") }
    }

    fn class_member(&mut self) -> Result<()> {
        let starts_with_hyphen = self.rest.starts_with('-');
        let first = self.class_atom()?;
        let is_range = self.rest.starts_with('-') && !["-]", "-[", "--["].iter().any(|end| self.rest.starts_with(end));
        match first {
            Atom::Class(class) => self.out.push_str(&class),
            Atom::Char(first) if is_range && self.take("-") => {
                let has_bare_hyphen = starts_with_hyphen || self.rest.starts_with('-');
                match self.class_atom()? {
                    Atom::Char(last) if first <= last && !has_bare_hyphen => {
                        self.literal(first);
                        self.out.push('-');
                        self.literal(last);
                    }
                    _ => return self.invalid(&format!("the range from `{first}` is not valid")),
                }
            }
            Atom::Char(c) => self.literal(c),
        }
        Ok(())
    }

    fn class_atom(&mut self) -> Result<Atom> {
        match self.next() {
            None => self.invalid("`[` is not closed"),
            Some(c @ ('[' | ']')) => self.invalid(&format!("`{c}` must be escaped")),
            Some('\\') => self.escape(),
            Some(c) => Ok(Atom::Char(c)),
        }
    }

    /// Reads what follows a `\`.
    fn escape(&mut self) -> Result<Atom> {
        let Some(c) = self.next() else { return self.invalid(r"`\` escapes nothing") };
        let members = match c {
            'n' => return Ok(Atom::Char('\n')),
            'r' => return Ok(Atom::Char('\r')),
            't' => return Ok(Atom::Char('\t')),
            _ if r"\|.?*+(){}-[]^$".contains(c) => return Ok(Atom::Char(c)),
            's' | 'S' => r" \t\n\r".into(),
            'd' | 'D' => r"\p{Nd}".into(),
            'w' | 'W' => r"[^\p{P}\p{Z}\p{C}]".into(),
            'i' | 'I' => NAME_START.into(),
            'c' | 'C' => [NAME_START, NAME_REST].concat(),
            'p' | 'P' if self.take("{") => self.property()?,
            _ => return self.invalid(&format!(r"`\{c}` is not an escape")),
        };
        Ok(Atom::Class(format!("[{}{members}]", if c.is_ascii_uppercase() { "^" } else { "" })))
    }

    fn property(&mut self) -> Result<String> {
        let name = self.up_to_brace()?;
        match name.strip_prefix("Is").and_then(|block| BLOCKS.get(block)) {
            Some(range) => Ok(range.clone()),
            None if CATEGORIES.split(' ').any(|category| category == name) => Ok(format!(r"\p{{gc={name}}}")),
            None => self.invalid(&format!("`{name}` is neither a category nor a block")),
        }
    }
}
