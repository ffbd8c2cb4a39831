//! Functions on strings. Lengths and offsets count code points.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;
use unicode_normalization::UnicodeNormalization;
use xweir_xml::chars;
use xweir_xml::chars::words;

use super::call::{give, string, window};
use super::memo::IndexedText;
use super::{Call, Entry, FromContext, function};
use crate::atomic::Atomic;
use crate::memory::check_length;
use crate::value::{ColumnBuilder, ItemRef};
use crate::{Error, Result};

/// To count up to so many characters costs less than an index.
const LONG_TEXT: usize = 128;

pub const FUNCTIONS: &[Entry] = &[
    function("fn:string(item()?) as xs:string", |call, out| match call.item(0) {
        Some(ItemRef::Atomic(shared @ Atomic::String(_))) => give(out, shared.clone()),
        Some(ItemRef::Function(it)) => Err(Error::new("FOTY0014", format!("{} has no string value", it.describe()))),
        _ => give(out, string(&call.text(0))),
    })
    .defaults_to(FromContext::Item),
    function("fn:concat(xs:anyAtomicType?, xs:anyAtomicType?...) as xs:string", |call, out| {
        give(out, call.compose(|text| (0..call.arity()).try_for_each(|index| text.add(&call.text(index))))?)
    }),
    function("fn:string-join(xs:anyAtomicType*; xs:string) as xs:string", |call, out| {
        give(out, join(call, call.items(0).map(ItemRef::text), &call.text(1))?)
    }),
    function("fn:substring(xs:string?, xs:double; xs:double) as xs:string", substring),
    function("fn:string-length(xs:string?) as xs:integer", |call, out| {
        let text = call.text(0);
        let indexed = if text.len() > LONG_TEXT { indexed(call) } else { None };
        give(out, Atomic::Integer(indexed.map_or_else(|| text.chars().count(), |it| it.characters) as i64))
    })
    .defaults_to(FromContext::String),
    function("fn:normalize-space(xs:string?) as xs:string", |call, out| {
        let text = call.text(0);
        give(
            out,
            if chars::is_collapsed(&text) { string(&text) } else { join(call, words(&text).map(Cow::Borrowed), " ")? },
        )
    })
    .defaults_to(FromContext::String),
    function("fn:normalize-unicode(xs:string?; xs:string) as xs:string", normalize_unicode),
    function("fn:upper-case(xs:string?) as xs:string", |call, out| {
        give(out, within_limit(&call.text(0).to_uppercase())?)
    }),
    function("fn:lower-case(xs:string?) as xs:string", |call, out| {
        give(out, within_limit(&chars::lower_case(&call.text(0)))?)
    }),
    function("fn:translate(xs:string?, xs:string, xs:string) as xs:string", translate),
    function("fn:codepoint-equal(xs:string?, xs:string?) as xs:boolean?", |call, out| {
        give(out, call.item(0).zip(call.item(1)).map(|(a, b)| Atomic::Boolean(a.text() == b.text())))
    }),
    function("fn:codepoints-to-string(xs:integer*) as xs:string", |call, out| {
        let mut codes = call.items(0).filter_map(|item| item.atomic()?.as_i64());
        give(out, call.compose(|text| codes.try_for_each(|code| text.add_chars([character(code)?])))?)
    }),
    function("fn:string-to-codepoints(xs:string?) as xs:integer*", |call, out| {
        let text = call.text(0);
        out.check_room(text.chars().count())?;
        text.chars().try_for_each(|c| give(out, Atomic::Integer(c as i64)))
    }),
];

fn indexed(call: &Call) -> Option<Arc<IndexedText>> {
    call.evaluator.memo().borrow_mut().indexed(call.item(0)?)
}

fn join<'a>(call: &Call, parts: impl Iterator<Item = Cow<'a, str>>, separator: &str) -> Result<Atomic> {
    call.compose(|text| {
        for (index, part) in parts.enumerate() {
            text.add(if index == 0 { "" } else { separator })?;
            text.add(&part)?;
        }
        Ok(())
    })
}

fn within_limit(text: &str) -> Result<Atomic> {
    check_length(text.len()).map(|()| string(text))
}

fn character(code: i64) -> Result<char> {
    let found = u32::try_from(code).ok().and_then(char::from_u32).filter(|&c| chars::is_char(c));
    found.ok_or_else(|| Error::new("FOCH0001", format!("{code} is not the code point of an XML character")))
}

fn substring(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let offset = |text: &str, count: usize| match count < text.len() {
        true => text.char_indices().nth(count).map_or(text.len(), |(at, _)| at),
        false => text.len(),
    };
    let kept = window(call);
    if kept.start > LONG_TEXT
        && let Some(indexed) = indexed(call)
    {
        return give(out, string(&indexed.text[indexed.offset(kept.start)..indexed.offset(kept.end)]));
    }
    let text = call.text(0);
    let rest = &text[offset(&text, kept.start)..];
    give(out, string(&rest[..offset(rest, kept.len())]))
}

fn normalize_unicode(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let form = if call.arity() == 2 { chars::trim(&call.text(1)).to_ascii_uppercase() } else { "NFC".into() };
    let input = call.text(0);
    let normalized = call.compose(|text| match form.as_str() {
        "" => text.add(&input),
        "NFC" | "NFD" | "NFKC" | "NFKD" if input.is_ascii() => text.add(&input),
        "NFC" => text.add_chars(input.nfc()),
        "NFD" => text.add_chars(input.nfd()),
        "NFKC" => text.add_chars(input.nfkc()),
        "NFKD" => text.add_chars(input.nfkd()),
        _ => Err(Error::new("FOCH0003", format!("the normalization form {form:?} is not NFC, NFD, NFKC or NFKD"))),
    });
    give(out, normalized?)
}

fn translate(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let (from, to) = (call.text(1), call.text(2));
    let (mut of_ascii, mut of_others, mut to) = ([None; 128], HashMap::default(), to.chars());
    for (c, replacement) in from.chars().map(|c| (c, to.next())) {
        match of_ascii.get_mut(c as usize) {
            Some(known) => known.get_or_insert(replacement),
            None => of_others.entry(c).or_insert(replacement),
        };
    }
    let replace = |c: char| {
        of_ascii.get(c as usize).map_or_else(|| of_others.get(&c), Option::as_ref).copied().unwrap_or(Some(c))
    };
    give(out, call.compose(|text| text.add_chars(call.text(0).chars().filter_map(replace)))?)
}
