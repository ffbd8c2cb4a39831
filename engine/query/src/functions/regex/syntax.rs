//! Translates XPath's regular expressions for the `regex` crate.
//!
//! The two look alike but differ in `.`, `\w`, `\s`, class subtraction and what is an error, so nothing is passed
//! through unread: `[a-z-[aeiou]]` becomes in effect `[[a-z]--[aeiou]]`.

use std::sync::LazyLock;

use foldhash::HashMap;
use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};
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

/// What a capturing group of the translation stands for.
#[derive(Clone, Copy)]
pub enum Bracket {
    Group(usize),
    /// The crate's syntax has no back-reference, so a group holds its place.
    Reference(usize),
}

#[derive(Default)]
pub struct Translated {
    pub text: String,
    pub brackets: Vec<Bracket>,
    /// The groups directly inside each group. Group 0 is the whole match.
    pub children: Vec<Vec<usize>>,
    pub ignores_case: bool,
    pub has_line_anchors: bool,
}

impl Translated {
    pub fn refers_back(&self) -> bool {
        self.brackets.iter().any(|bracket| matches!(bracket, Bracket::Reference(_)))
    }
}

pub fn too_large() -> Error {
    Error::new(Error::LIMIT, "the regular expression passes the limit of 64 KiB or of 250 levels of nesting")
}

pub fn translate(pattern: &str, flags: &str) -> Result<Translated> {
    if let Some(flag) = flags.chars().find(|&flag| !"smixq".contains(flag)) {
        return Err(Error::new("FORX0001", format!("`{flag}` is not one of the flags s, m, i, x and q")));
    } else if pattern.len() > MAX_PATTERN_BYTES {
        return Err(too_large());
    }
    let compact = flags.contains('x').then(|| without_spaces(pattern));
    let out = Translated { children: vec![Vec::new()], ignores_case: flags.contains('i'), ..Translated::default() };
    let mut translator = Translator { pattern, rest: compact.as_deref().unwrap_or(pattern), out, open: Vec::new() };
    match flags.contains('q') {
        true => pattern.chars().for_each(|c| translator.range(c, c)),
        false => translator.branches(flags)?,
    }
    Ok(translator.out)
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
    out: Translated,
    /// The groups not yet closed, with the numbers of those that capture.
    open: Vec<Option<usize>>,
}

impl<'a> Translator<'a> {
    fn branches(&mut self, flags: &str) -> Result<()> {
        let mut follows_atom = false;
        while let Some(c) = self.next() {
            match c {
                '?' | '*' | '+' | '{' if follows_atom => self.quantifier(c)?,
                '?' | '*' | '+' | '{' => return self.invalid(&format!("`{c}` has nothing to repeat")),
                '(' => self.open_group(),
                ')' if self.open.pop().is_some() => self.out.text.push(c),
                ')' | ']' | '}' => return self.invalid(&format!("`{c}` closes nothing")),
                '^' | '$' if flags.contains('m') => {
                    self.out.has_line_anchors = true;
                    self.out.text.push_str(if c == '^' { "(?m:^)" } else { "(?m:$)" });
                }
                '|' | '^' | '$' => self.out.text.push(c),
                '.' => self.out.text.push_str(if flags.contains('s') { "(?s:.)" } else { r"[^\n\r]" }),
                '[' => self.class()?,
                '\\' if self.rest.starts_with(|c| matches!(c, '1'..='9')) => self.back_reference()?,
                '\\' => match self.escape()? {
                    Atom::Char(c) => self.range(c, c),
                    Atom::Class(class) => self.out.text.push_str(&class),
                },
                _ => self.range(c, c),
            }
            follows_atom = !"?*+{(|".contains(c);
        }
        if self.open.is_empty() { Ok(()) } else { self.invalid("`(` is not closed") }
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

    /// Writes what may stand inside a class or outside. Case is folded here, since the flag `i` must leave `\p{Lu}` alone.
    fn range(&mut self, first: char, last: char) {
        let mut class = ClassUnicode::new([ClassUnicodeRange::new(first, last)]);
        if self.out.ignores_case {
            class.case_fold_simple();
        }
        let text = &mut self.out.text;
        text.push('[');
        for range in class.iter() {
            text.push_str(&format!(r"\x{{{:X}}}-\x{{{:X}}}", range.start() as u32, range.end() as u32));
        }
        text.push(']');
    }

    fn open_group(&mut self) {
        let number = (!self.take("?:")).then_some(self.out.children.len());
        if let Some(number) = number {
            let parent = self.open.iter().rev().find_map(|&open| open).unwrap_or(0);
            self.out.children[parent].push(number);
            self.out.children.push(Vec::new());
            self.out.brackets.push(Bracket::Group(number));
        }
        self.open.push(number);
        self.out.text.push_str(if number.is_some() { "(" } else { "(?:" });
    }

    /// A further digit belongs to the number only if so many groups have been opened.
    fn back_reference(&mut self) -> Result<()> {
        let (mut number, opened) = (0, self.out.children.len() - 1);
        while let Some(digit) = self.rest.chars().next().and_then(|c| c.to_digit(10)) {
            let longer = number * 10 + digit as usize;
            if number > 0 && longer > opened {
                break;
            }
            (number, self.rest) = (longer, &self.rest[1..]);
        }
        if number > opened || self.open.contains(&Some(number)) {
            return self.invalid(&format!(r"`\{number}` comes before the end of any group {number}"));
        }
        self.out.brackets.push(Bracket::Reference(number));
        // The parser would drop the count from a group that it knew to be empty.
        self.out.text.push_str("(.)");
        Ok(())
    }

    fn quantifier(&mut self, first: char) -> Result<()> {
        self.out.text.push(first);
        if first == '{' {
            let inside = self.up_to_brace()?;
            let count = |text: &str| text.parse::<u64>().ok().filter(|_| !text.starts_with('+'));
            let (least, most) = inside.split_once(',').unwrap_or((inside, ""));
            if !count(least).is_some_and(|least| most.is_empty() || count(most) >= Some(least)) {
                return self.invalid(&format!("`{{{inside}}}` is not a range of counts"));
            }
            // No string is long enough to tell the largest counts apart.
            let capped = inside.split(',').map(|text| count(text).map(|count| count.min(u32::MAX.into()).to_string()));
            self.out.text.extend([&capped.map(Option::unwrap_or_default).collect::<Vec<_>>().join(","), "}"]);
        }
        if self.take("?") {
            self.out.text.push('?');
        }
        Ok(())
    }

    /// Reads what follows a `[`.
    fn class(&mut self) -> Result<()> {
        let mut depth = 0;
        loop {
            depth += 1;
            let opening = if self.take("^") { "[[^" } else { "[[" };
            self.out.text.push_str(opening);
            self.class_member()?;
            while !self.rest.starts_with(']') && !self.rest.starts_with("-[") {
                self.class_member()?;
            }
            self.out.text.push(']');
            if !self.take("-[") {
                break;
            }
            self.out.text.push_str("--");
        }
        self.out.text.push_str(&"]".repeat(depth));
        if self.take(&"]".repeat(depth)) { Ok(()) } else { self.invalid("a subtraction must end its class") }
    }

    fn class_member(&mut self) -> Result<()> {
        let starts_with_hyphen = self.rest.starts_with('-');
        let first = self.class_atom()?;
        let is_range = self.rest.starts_with('-') && !["-]", "-[", "--["].iter().any(|end| self.rest.starts_with(end));
        match first {
            Atom::Class(class) => self.out.text.push_str(&class),
            Atom::Char(first) if is_range && self.take("-") => {
                let has_bare_hyphen = starts_with_hyphen || self.rest.starts_with('-');
                match self.class_atom()? {
                    Atom::Char(last) if first <= last && !has_bare_hyphen => {
                        self.range(first, last);
                    }
                    _ => return self.invalid(&format!("the range from `{first}` is not valid")),
                }
            }
            Atom::Char(c) => self.range(c, c),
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
