//! Finding one string in another, and comparing two, under a collation.

use std::borrow::Cow;
use std::ops::Range;

use foldhash::HashMap;
use xweir_xml::chars;
use xweir_xml::chars::words;

use super::call::{give, string};

use super::uca::Uca;
use super::{Call, Collation, Entry, function};
use crate::atomic::Atomic;
use crate::memory::{Charge, check_length};
use crate::value::ItemRef;
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:contains(xs:string?, xs:string?; xs:string) as xs:boolean", |call, out| {
        give(out, test(call, |text, part| text.contains(part))?)
    })
    .with_collation(),
    function("fn:starts-with(xs:string?, xs:string?; xs:string) as xs:boolean", |call, out| {
        give(out, test(call, |text, part| text.starts_with(part))?)
    })
    .with_collation(),
    function("fn:ends-with(xs:string?, xs:string?; xs:string) as xs:boolean", |call, out| {
        give(out, test(call, |text, part| text.ends_with(part))?)
    })
    .with_collation(),
    function("fn:substring-before(xs:string?, xs:string?; xs:string) as xs:string", |call, out| {
        let text = call.text(0);
        give(out, string(find(call, &text)?.map_or("", |found| &text[..found.start])))
    })
    .with_collation(),
    function("fn:substring-after(xs:string?, xs:string?; xs:string) as xs:string", |call, out| {
        let text = call.text(0);
        give(out, string(find(call, &text)?.map_or("", |found| &text[found.end..])))
    })
    .with_collation(),
    function("fn:contains-token(xs:string*, xs:string; xs:string) as xs:boolean", |call, out| {
        let (token, collation) = (call.text(1), call.collation(2)?);
        let token = chars::trim(&token);
        let has_token = |item: ItemRef| words(&item.text()).any(|word| collation.compare(word, token).is_eq());
        give(out, Atomic::Boolean(!token.is_empty() && call.items(0).any(has_token)))
    })
    .with_collation(),
    function("fn:compare(xs:string?, xs:string?; xs:string) as xs:integer?", |call, out| {
        let (collation, both) = (call.collation(2)?, call.item(0).zip(call.item(1)));
        give(out, both.map(|(a, b)| Atomic::Integer(collation.compare(&a.text(), &b.text()) as i64)))
    })
    .with_collation(),
    function("fn:collation-key(xs:string; xs:string) as xs:base64Binary", |call, out| {
        let key = match call.collation(1)? {
            Collation::Uca(uca) => uca.key(&call.text(0)),
            other => other.key(call.text(0)).into_owned().into_bytes(),
        };
        check_length(key.len())?;
        give(out, Atomic::Base64Binary(key.into()))
    })
    .with_collation(),
];

#[inline]
fn test(call: &Call, holds: impl Fn(&str, &str) -> bool) -> Result<Atomic> {
    let (text, part) = (call.text(0), call.text(1));
    if call.arity() == 2 {
        return Ok(Atomic::Boolean(holds(&text, &part)));
    }
    Spelled::new(call, &text, &part).map(|spelled| Atomic::Boolean(holds(&spelled.text, &spelled.part)))
}

/// The first and shortest stretch of `text` that matches the second argument.
#[inline]
fn find(call: &Call, text: &str) -> Result<Option<Range<usize>>> {
    let (part, first) = (call.text(1), |text: &str, part: &str| text.find(part).map(|at| at..at + part.len()));
    if call.arity() == 2 {
        return Ok(first(text, &part));
    }
    let spelled = Spelled::new(call, text, &part)?;
    Ok(first(&spelled.text, &spelled.part).map(|found| match &spelled.places {
        Some(places) if !found.is_empty() => {
            places[found.start / UNIT_BYTES].start..places[found.end / UNIT_BYTES - 1].end
        }
        _ => found,
    }))
}

/// Each collation unit is spelled as one character from here on.
const FIRST_UNIT: char = '\u{10000}';
const UNIT_BYTES: usize = FIRST_UNIT.len_utf8();

/// Two strings, spelled so that a search by code point finds what the collation would, and in linear time.
struct Spelled<'a> {
    text: Cow<'a, str>,
    part: Cow<'a, str>,
    /// Where each unit of the text came from, unless the offsets are unchanged.
    places: Option<Vec<Range<usize>>>,
}

impl<'a> Spelled<'a> {
    fn new(call: &Call, text: &'a str, part: &'a str) -> Result<Spelled<'a>> {
        match call.collation(2)? {
            Collation::Uca(uca) => Spelled::in_units(call, &uca, text, part),
            other => Ok(Spelled { text: other.key(text.into()), part: other.key(part.into()), places: None }),
        }
    }

    fn in_units(call: &Call, uca: &Uca, text: &str, part: &str) -> Result<Spelled<'a>> {
        let (mut letters, mut unused) = (HashMap::default(), (FIRST_UNIT..=char::MAX).skip(1));
        let (mut spelled_text, mut spelled_part, mut places) = (String::new(), String::new(), Vec::new());
        let too_many = || Error::new(Error::LIMIT, "a string to search for has over a million different characters");
        uca.units(part, |key, _| {
            spelled_part.push(letters.entry(key).or_insert_with(|| unused.next()).ok_or_else(too_many)?);
            check_length(spelled_part.len()).and_then(|()| call.evaluator.check_interrupt())
        })?;
        let mut charge = Charge::default();
        uca.units(text, |key, place| {
            // The units that the part lacks need not be told apart.
            spelled_text.push(letters.get(&key).copied().flatten().unwrap_or(FIRST_UNIT));
            places.push(place);
            charge.follow(spelled_text.len() + size_of_val(&places[..]))?;
            call.evaluator.check_interrupt()
        })?;
        Ok(Spelled { text: spelled_text.into(), part: spelled_part.into(), places: Some(places) })
    }
}
