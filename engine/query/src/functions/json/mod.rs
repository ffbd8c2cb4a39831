//! JSON: to maps and arrays, and to and from its form as XML.

mod from_xml;
mod parser;
mod to_xml;

use std::sync::Arc;

use super::call::{give, give_all, give_tree, string};
use super::options::Options;
use super::{Call, Entry, function, texts};
use crate::atomic::{Atomic, AtomicType};
use crate::memory::check_stack;
use crate::value::{Array, ColumnBuilder, FunctionItem, ItemRef, Map, Sequence};
use crate::{Error, Result};
use parser::{Json, Reading};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:parse-json(xs:string?; map(*)) as item()?", |call, out| {
        to_items(call, call.item(0).map(ItemRef::text).as_deref(), out)
    })
    .calling(),
    function("fn:json-doc(xs:string?; map(*)) as item()?", |call, out| {
        to_items(call, texts::read(call, None)?.as_deref(), out)
    })
    .calling()
    .opening_by_name(),
    function("fn:json-to-xml(xs:string?; map(*)) as document-node()?", |call, out| {
        if Options::of(call, 1).flag("validate")? == Some(true) {
            return Err(Error::new("FOJS0004", "xweir does not validate against schemas"));
        }
        let reading = reading(call, &["retain", "use-first", "reject"])?;
        let Some(text) = call.item(0).map(ItemRef::text) else { return Ok(()) };
        give_tree(out, to_xml::document(&reading.parse(&text)?, reading.escapes)?)
    })
    .calling(),
    function("fn:xml-to-json(node()?; map(*)) as xs:string?", |call, out| {
        let indents = Options::of(call, 1).flag("indent")?.unwrap_or(false);
        give(out, call.node(0).map(|node| from_xml::json(node, indents)).transpose()?.map(|json| string(&json)))
    }),
];

/// The first of the rules for duplicates is the default.
fn reading<'a>(call: &'a Call, rules: &[&'static str]) -> Result<Reading<'a>> {
    let options = Options::of(call, 1);
    // Only its type is checked, since the parser need not be any more liberal for it.
    options.flag("liberal")?;
    let escapes = options.flag("escape")?.unwrap_or(false);
    let fallback = options.typed("fallback", "function(xs:string) as xs:string")?;
    let fallback: Option<Arc<FunctionItem>> = fallback.and_then(|it| it.only()?.function().cloned());
    if escapes && fallback.is_some() {
        return Err(Error::new("FOJS0005", "the options `escape` and `fallback` exclude each other"));
    }
    let stand_in = move |written: &str| match &fallback {
        Some(function) => Ok(call.apply(function, &[string(written).into()])?.items().map(ItemRef::text).collect()),
        None => Ok(char::REPLACEMENT_CHARACTER.into()),
    };
    Ok(Reading {
        escapes,
        duplicates: options.choice("duplicates", rules)?.unwrap_or(rules[0]),
        stand_in: Box::new(stand_in),
    })
}

fn to_items(call: &Call, text: Option<&str>, out: &mut ColumnBuilder) -> Result<()> {
    let reading = reading(call, &["use-first", "use-last", "reject"])?;
    text.map_or(Ok(()), |text| give_all(out, &value_of(reading.parse(text)?)?))
}

fn value_of(json: Json) -> Result<Sequence> {
    check_stack()?;
    Ok(match json {
        Json::Null => Sequence::default(),
        Json::Boolean(value) => Atomic::Boolean(value).into(),
        Json::Number(text) => Atomic::parse(text, AtomicType::Double)?.into(),
        Json::String(text) => string(&text).into(),
        Json::Array(members) => {
            let mut array = Array::default();
            members.into_iter().try_for_each(|member| array.push(value_of(member)?))?;
            FunctionItem::of_array(array)?.into()
        }
        Json::Object(entries) => {
            let mut map = Map::default();
            entries.into_iter().try_for_each(|(key, value)| map.put(string(&key), value_of(value)?))?;
            FunctionItem::of_map(map)?.into()
        }
    })
}
