//! Regular expressions. One search takes time linear in its input, which rules out back-references.

mod syntax;

use std::cell::RefCell;
use std::rc::Rc;

use regex::Regex;

use super::call::{give, string};
use super::strings::words;
use super::{Call, Entry, function};
use crate::atomic::Atomic;
use crate::value::ColumnBuilder;
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:matches(xs:string?, xs:string; xs:string) as xs:boolean", |call, out| {
        give(out, Atomic::Boolean(Compiled::of(call, 2)?.matches(&call.text(0))))
    }),
    function("fn:replace(xs:string?, xs:string, xs:string; xs:string) as xs:string", replace),
    function("fn:tokenize(xs:string?; xs:string, xs:string) as xs:string*", tokenize),
];

/// How many compiled patterns a thread keeps.
const KEPT: usize = 16;

thread_local! {
    /// The most recently used comes first.
    static RECENT: RefCell<Vec<Rc<Compiled>>> = RefCell::default();
}

struct Compiled {
    pattern: String,
    flags: String,
    regex: Regex,
    matches_empty: bool,
}

impl Compiled {
    /// The pattern is the second argument.
    fn of(call: &Call, flags_index: usize) -> Result<Rc<Compiled>> {
        let (pattern, flags) = (call.text(1), call.text(flags_index));
        RECENT.with_borrow_mut(|recent| {
            match recent.iter().position(|known| known.pattern == pattern && known.flags == flags) {
                Some(at) => recent[..=at].rotate_right(1),
                None => {
                    call.evaluator.check_interrupt()?;
                    let regex = syntax::compile(&pattern, &flags)?;
                    let (pattern, flags, matches_empty) = (pattern.into(), flags.into(), regex.is_match(""));
                    recent.truncate(KEPT - 1);
                    recent.insert(0, Rc::new(Compiled { pattern, flags, regex, matches_empty }));
                }
            }
            Ok(recent[0].clone())
        })
    }

    fn matches(&self, text: &str) -> bool {
        match self.flags.contains('m') && text.ends_with('\n') {
            // In XPath no line begins after a final newline.
            true => self.regex.find(text).is_some_and(|found| found.start() < text.len()),
            false => self.regex.is_match(text),
        }
    }

    fn consuming(&self) -> Result<&Regex> {
        match self.matches_empty {
            true => Err(Error::new("FORX0003", format!("the pattern {:?} matches the empty string", self.pattern))),
            false => Ok(&self.regex),
        }
    }
}

enum Piece<'a> {
    Text(&'a str),
    Group(usize),
}

fn pieces(mut rest: &str, groups: usize) -> Result<Vec<Piece<'_>>> {
    let mut pieces = Vec::new();
    while let Some(at) = rest.find(['\\', '$']) {
        pieces.push(Piece::Text(&rest[..at]));
        let after = &rest[at + 1..];
        let (piece, length) = match rest.as_bytes()[at..] {
            [b'\\', b'\\' | b'$', ..] => (Piece::Text(&after[..1]), 1),
            [b'$', b'0'..=b'9', ..] => {
                // A digit that would make the number pass both 9 and the last group is plain text.
                let numbers = after.bytes().take_while(u8::is_ascii_digit).scan(0, |number, digit| {
                    *number = *number * 10 + usize::from(digit - b'0');
                    (*number <= groups.max(9)).then_some(*number)
                });
                numbers.fold((Piece::Group(0), 0), |(_, length), number| (Piece::Group(number), length + 1))
            }
            _ => return Err(Error::new("FORX0004", r"in a replacement, write `\\` for `\` and `\$` for `$`")),
        };
        pieces.push(piece);
        rest = &after[length..];
    }
    pieces.push(Piece::Text(rest));
    Ok(pieces)
}

fn replace(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let (input, replacement, compiled) = (call.text(0), call.text(2), Compiled::of(call, 3)?);
    let regex = compiled.consuming()?;
    let pieces = match compiled.flags.contains('q') {
        true => vec![Piece::Text(&replacement)],
        false => pieces(&replacement, regex.captures_len() - 1)?,
    };
    let mut groups = pieces.iter().any(|piece| matches!(piece, Piece::Group(_))).then(|| regex.capture_locations());
    let replaced = call.compose(|text| {
        let mut done = 0;
        for found in regex.find_iter(&input) {
            // Each search may read to the end of the input, so all of them together are not linear.
            call.evaluator.check_interrupt()?;
            if let Some(groups) = &mut groups {
                regex.captures_read_at(groups, &input, found.start());
            }
            let group = |number| groups.as_ref()?.get(number).map(|(start, end)| &input[start..end]);
            text.add(&input[done..found.start()])?;
            pieces.iter().try_for_each(|piece| match *piece {
                Piece::Text(plain) => text.add(plain),
                Piece::Group(number) => text.add(group(number).unwrap_or("")),
            })?;
            done = found.end();
        }
        text.add(&input[done..])
    });
    give(out, replaced?)
}

fn tokenize(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let input = call.text(0);
    let push = |token: &str| {
        call.evaluator.check_interrupt()?;
        out.check_room(1)?;
        give(out, string(token))
    };
    match call.arity() {
        1 => words(&input).try_for_each(push),
        _ => Compiled::of(call, 2)?.consuming()?.split(&input).filter(|_| !input.is_empty()).try_for_each(push),
    }
}
