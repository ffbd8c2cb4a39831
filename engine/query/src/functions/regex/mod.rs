//! Regular expressions. Most run on an automaton, where one search takes time linear in its input. The others
//! backtrack, within a budget of steps.

mod analyze;
mod backtrack;
mod class;
mod compiled;
mod syntax;

use compiled::Compiled;
use xweir_xml::chars::words;

use super::call::{give, string};
use super::{Call, Entry, batch_function, function};
use crate::atomic::Atomic;
use crate::value::ColumnBuilder;
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:matches(xs:string?, xs:string; xs:string) as xs:boolean", |call, out| {
        give(out, Atomic::Boolean(Compiled::of(call, 2)?.matches(&call.text(0), call.evaluator)?))
    }),
    function("fn:replace(xs:string?, xs:string, xs:string; xs:string) as xs:string", replace),
    function("fn:tokenize(xs:string?; xs:string, xs:string) as xs:string*", tokenize),
    batch_function("fn:analyze-string(xs:string?, xs:string; xs:string) as element()", analyze::analyze).making_nodes(),
];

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
    let pieces = match compiled.flags.contains('q') {
        true => vec![Piece::Text(&replacement)],
        false => pieces(&replacement, compiled.translated.children.len() - 1)?,
    };
    let with_groups = pieces.iter().any(|piece| matches!(piece, Piece::Group(1..)));
    let mut search = compiled.search(&input, with_groups, call.evaluator)?;
    let replaced = call.compose(|text| {
        let mut done = 0;
        while let Some(found) = search.find()? {
            text.add(&input[done..found.start])?;
            pieces.iter().try_for_each(|piece| match *piece {
                Piece::Text(plain) => text.add(plain),
                Piece::Group(number) => text.add(&input[search.group(number).unwrap_or_default()]),
            })?;
            done = found.end;
        }
        text.add(&input[done..])
    });
    give(out, replaced?)
}

fn tokenize(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let input = call.text(0);
    let mut push = |token: &str| give(out, string(token));
    if call.arity() == 1 {
        return words(&input).try_for_each(|word| call.evaluator.check_interrupt().and_then(|()| push(word)));
    }
    let compiled = Compiled::of(call, 2)?;
    let (mut search, mut done) = (compiled.search(&input, false, call.evaluator)?, 0);
    while let Some(found) = search.find()? {
        push(&input[done..found.start])?;
        done = found.end;
    }
    if input.is_empty() { Ok(()) } else { push(&input[done..]) }
}
